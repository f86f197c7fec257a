"""No process outlives a step, however the step or the night ends."""

import os
import select
import subprocess
import sys

import pytest

from pagecommons.base import project
from pagecommons.nightly import child

# The stray is like a guest of `boot`: in a session of its own, with a child, and no parent.
# All that live hold the FIFO open.
STEP = """
exec 3>"$1"
(setsid sh -c 'sleep 600 & echo up >&3; : >"$0.up"; wait' "$1" &)
until [ -e "$1.up" ]; do sleep 0.01; done
"""
NIGHT = """
import pathlib, sys
from pagecommons.base import project
from pagecommons.nightly import child
project.command = lambda: ["/bin/sh", "-c", sys.argv[1], "sh"]
child.run([sys.argv[2]], {}, pathlib.Path(sys.argv[2] + ".log"), 600)
"""
PATIENCE_S = 120


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    descriptor = os.open(tmp_path / "fifo", os.O_RDONLY | os.O_NONBLOCK)
    yield descriptor
    os.close(descriptor)


def next_read(fifo):
    assert select.select([fifo], [], [], PATIENCE_S)[0]
    return os.read(fifo, 3)


def use_shell(monkeypatch, script):
    monkeypatch.setattr(project, "command", lambda: ["/bin/sh", "-c", script, "sh"])


@pytest.mark.parametrize(("end", "status"), [("exit $CODE", 7), ("kill -s KILL $$", 137)])
def test_a_step_that_ends_leaves_nothing(tmp_path, monkeypatch, fifo, end, status):
    use_shell(monkeypatch, STEP + end)
    assert child.run([str(tmp_path / "fifo")], {"CODE": "7"}, tmp_path / "log", 600) == status
    assert (os.read(fifo, 3), os.read(fifo, 3)) == (b"up\n", b"")


@pytest.mark.parametrize(("trap", "grace"), [("echo tidied; exit", PATIENCE_S), ("", 0.1)])
def test_a_step_out_of_time_is_asked_to_end_and_then_made_to(
    tmp_path, monkeypatch, fifo, trap, grace
):
    wait = subprocess.Popen.wait

    def once_it_is_up(self, timeout=None):
        assert timeout is None or next_read(fifo) == b"up\n"
        return wait(self, timeout)

    use_shell(monkeypatch, f"trap '{trap}' TERM {STEP} sleep 600 & wait")
    monkeypatch.setattr(child, "GRACE_S", grace)
    monkeypatch.setattr(subprocess.Popen, "wait", once_it_is_up)
    assert child.run([str(tmp_path / "fifo")], {}, tmp_path / "log", 0) is None
    assert os.read(fifo, 3) == b""
    assert ("tidied" in (tmp_path / "log").read_text()) == bool(trap)


def test_a_night_that_is_killed_leaves_nothing(tmp_path, fifo):
    argv = [sys.executable, "-c", NIGHT, f"{STEP} sleep 600", tmp_path / "fifo"]
    with subprocess.Popen(argv) as night:
        try:
            assert next_read(fifo) == b"up\n"
        finally:
            night.kill()
    assert next_read(fifo) == b""


@pytest.mark.parametrize(
    ("output", "first_line"),
    [
        (b"error: earlier\nmore\nerror: it broke\n    here\n", "it broke"),
        (b"\xff" * 100_000 + b"\nTraceback:\n  x\nKeyError: 1\n", "KeyError: 1"),
        (b"", "it printed nothing"),
    ],
    ids=["message", "traceback", "silence"],
)
def test_a_failure_is_quoted_by_its_point(tmp_path, output, first_line):
    (tmp_path / "log").write_bytes(output)
    assert child.last_words(tmp_path / "log").splitlines()[0] == first_line
