"""fscheck itself, on this machine's own file system."""

import os
import shlex
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from pagecommons.proof import checker
from pagecommons.proof.checker import Check
from support.tools import compile_tool

# What any host gets right.  The rest is for guests.
PLAIN = {"read", "write", "mmap_read", "mmap_write", "truncate", "rename", "recreate"}
WAIT_S = 60


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return compile_tool("fscheck", tmp_path_factory)


@pytest.fixture
def folder(tmp_path, program, monkeypatch):
    monkeypatch.setenv("PATH", f"{program.parent}:{os.environ['PATH']}")
    path = tmp_path / "it's a $(folder)"
    path.mkdir()
    return path


def run(*argv):
    return subprocess.run(argv, capture_output=True, text=True, timeout=WAIT_S, check=False)


def report_of(result):
    return checker.parse(result.stdout, result.stderr, result.returncode)


def command(folder, *options, **fields):
    names = run("fscheck", "--skip=?", folder).stderr.partition("Valid:")[2].split()
    skip = tuple(name for name in names if name not in PLAIN)
    check = Check(seed=5, folder=str(folder), cgroup=None, skip=skip, file_size=2**17, **fields)
    return ["fscheck", *options, *check.argv()[1:]]


@contextmanager
def running(folder, *options):
    """Yield a run that has no limit and two processes, their ids, and a way to get its report."""
    argv = command(folder, *options, processes=2)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(argv, **pipes) as parent:

        def finish():
            return checker.parse(*parent.communicate(timeout=WAIT_S), parent.returncode)

        try:
            deadline = time.monotonic() + WAIT_S
            while len(workers := children_of(parent.pid)) < 2 or not has_data(folder):
                assert time.monotonic() < deadline and parent.poll() is None
            yield parent, workers, finish
        finally:
            parent.kill()


def children_of(pid):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if path.read_bytes().rpartition(b")")[2].split()[1] == b"%d" % pid:
                found.append(int(path.parent.name))
    return found


def has_data(folder):
    with suppress(OSError):
        return any(path.stat().st_size for path in folder.glob("*/3"))


def test_any_number_of_processes_performs_the_same_operations(folder):
    (folder / "mine").write_text("kept")
    results = [run(*command(folder, "--trace", operations=600, processes=n)) for n in (1, 4)]
    one, four = map(report_of, results)
    assert not one.failure, one.failure
    assert one == four
    assert one.operations == sum(one.by_operation.values()) == 600
    assert {name for name, count in one.by_operation.items() if count} == PLAIN
    traces = [[line.partition(" (process")[0] for line in r.stdout.splitlines()] for r in results]
    assert traces[0] == traces[1]
    assert [path.name for path in folder.iterdir()] == ["mine"]


def test_time_limit_ends_a_run_on_a_whole_prefix_of_the_plan(folder):
    timed = report_of(run(*command(folder, seconds=0.2, processes=3)))
    assert not timed.failure, timed.failure
    assert report_of(run(*command(folder, operations=timed.operations))) == timed


def test_signal_ends_a_run_with_its_report(folder):
    with running(folder) as (parent, _, finish):
        parent.terminate()
        report = finish()
    assert not report.failure, report.failure
    assert report.bytes_compared


def test_bytes_changed_behind_its_back_are_found(folder):
    with running(folder) as (parent, _, finish):
        deadline = time.monotonic() + WAIT_S
        while parent.poll() is None and time.monotonic() < deadline:
            for path in folder.glob("*/[0-3]"):
                with suppress(FileNotFoundError), path.open("r+b") as file:
                    file.write(b"\xff" * 2**16)
        report = finish()
    assert report.mismatches == 1, report.failure
    assert "seed 5" in report.failure
    assert "The last operations:" in report.failure
    assert shlex.split(report.replay)[-1] == str(folder)
    replayed = report_of(run("sh", "-c", report.replay))
    assert not replayed.failure, replayed.failure
    assert replayed.operations >= report.operations


@pytest.mark.parametrize(
    ("sent", "complaint"), [(signal.SIGKILL, "was killed"), (signal.SIGSTOP, "has not ended")]
)
def test_process_that_dies_or_hangs_fails_the_run(folder, sent, complaint):
    with running(folder, "--patience=1") as (_, workers, finish):
        os.kill(workers[1], sent)
        report = finish()
    assert complaint in report.failure
    assert report.replay
    assert not report.mismatches
    assert not any(Path(f"/proc/{pid}").exists() for pid in workers)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("", "name one folder"),
        (". .", "name one folder"),
        ("missing", "missing: No such file"),
        ("/dev/null", "cannot make a folder in /dev/null"),
        ("--sede=1 .", "--sede"),
        ("--seed=-1 .", "--seed takes a whole number"),
        ("--seed=18446744073709551616 .", "--seed takes a whole number"),
        ("--operations=1e3 .", "--operations takes a whole number"),
        ("--seconds=nan .", "--seconds takes a number above 0"),
        ("--seconds= .", "--seconds takes a number above 0"),
        ("--processes=17 .", "from 1 to 16"),
        ("--files=1 .", "from 2 to 16"),
        ("--file-size=1M .", "--file-size takes a whole number"),
        ("--skip=punch,clon .", "no operation is called 'clon'"),
        ("--skip=read .", "cannot be left out"),
        ("--remount= .", "--remount is empty"),
        ("--cgroup=group .", "not in a cgroup v2 hierarchy"),
    ],
)
def test_bad_arguments_are_named_and_touch_nothing(folder, monkeypatch, arguments, complaint):
    monkeypatch.chdir(folder)
    result = run("fscheck", *arguments.split())
    assert result.returncode == 2
    assert complaint in report_of(result).failure
    assert not list(folder.iterdir())
