"""The workload `mixed`, with its tool on this machine."""

import subprocess
import time
from contextlib import contextmanager, suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from pagecommons.base.units import MIB
from pagecommons.workloads.mixed import FILE, Mixed
from pagecommons.workloads.workload import WorkloadError
from support.tools import compile_tool

KEYS = {"anonymous": "1M", "mapped": "1M", "unmapped": "1M", "stale": "1M", "duration": "2 s"}
OUTPUT = "at 1000100 400\nat 2000000 1000\ndone\n"


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return compile_tool("mixed", tmp_path_factory)


@pytest.fixture
def command(program, tmp_path):
    Mixed(**KEYS).supply(tmp_path, 1)
    return [program, tmp_path / FILE, *["1"] * 5, "7", tmp_path]


@contextmanager
def serving(command, folder):
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            while not (folder / "request").exists():
                assert server.poll() is None, server.stderr.read()
                time.sleep(0.01)
            yield server
        finally:
            server.kill()


def ask(folder, milliseconds):
    (folder / "request").write_text(f"{milliseconds}\n")
    return (folder / "answer").read_text()


def spoil(folder, mebibyte):
    with (folder / FILE).open("r+b") as stream:
        stream.seek((mebibyte + 1) * MIB - 1)
        stream.write(b"\1")


def test_figures():
    outcome = Mixed(**KEYS).parse(OUTPUT)
    assert (outcome.ops, outcome.metrics) == (1000, {"ops_per_s": 500})
    assert outcome.progress == [(1.0001, 400), (2, 1000)]


def test_the_tool_answers_each_request(command, tmp_path):
    with serving(command, tmp_path):
        for _ in range(2):
            assert Mixed(**KEYS | {"duration": "0.1 s"}).parse(ask(tmp_path, 100)).ops > 0
        assert ask(tmp_path, 0) == "done\n"


@pytest.mark.parametrize(("mebibyte", "page"), [(0, "mapped page 255"), (1, "read page 511")])
def test_the_tool_notices_a_wrong_byte_as_it_works(command, tmp_path, mebibyte, page):
    with serving(command, tmp_path) as server:
        spoil(tmp_path, mebibyte)
        assert "done" not in ask(tmp_path, 10_000)
        assert f"{page} has wrong contents" in server.stderr.read()


def test_the_stale_part_is_checked_too(command, tmp_path):
    spoil(tmp_path, 2)
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "read page 767 has wrong contents" in done.stderr


@pytest.mark.parametrize("words", ["", "f 1 0 1 1 1 1 .", "f 1 1 1M 1 1 1 .", "f -1 1 1 1 1 1 ."])
def test_the_tool_refuses_bad_arguments(program, words):
    assert subprocess.run([program, *words.split()], capture_output=True).returncode == 2


@pytest.mark.parametrize("keys", [{"anonymous": "4 KiB"}, {"mapped": "0 B"}, {"warmup": "0 s"}])
def test_bad_keys(keys):
    with pytest.raises(ValidationError, match=next(iter(keys))):
        Mixed(**KEYS | keys)


def test_work_that_is_cut_short_is_refused():
    for output in ("at 1000100 400\ndone\n", *(OUTPUT[:length] for length in range(len(OUTPUT)))):
        with pytest.raises(WorkloadError):
            Mixed(**KEYS).parse(output)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.integers(0, len(OUTPUT)), st.integers(0, 9), st.text("09 -\natdone", max_size=30))
def test_damaged_output_parses_or_gets_a_message(at, length, text):
    with suppress(WorkloadError):
        outcome = Mixed(**KEYS).parse(OUTPUT[:at] + text + OUTPUT[at + length :])
        assert outcome.metrics["ops_per_s"] > 0
