"""The allocation workload, with its tool on this machine."""

import subprocess
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from pagecommons.workloads.allocate import Allocate
from pagecommons.workloads.workload import WorkloadError
from support.tools import compile_tool

OUTPUT = "chunk 1000000 1000000\nchunk 503000000 3000000\nchunk 1008000000 8000000\nchecked 3\n"
# Gives the tool a page that is not blank, as a kernel that leaked a lent page would.
LEAK = """
#include <stdlib.h>
void *__wrap_mmap(void *at, size_t size)
{
    char *chunk = calloc(1, size);
    chunk[size - 1] = 1;
    return chunk;
}
"""


def build(tmp_path_factory, *options):
    path = compile_tool("allocate", tmp_path_factory, *options)
    return lambda *words: subprocess.run([path, *words], capture_output=True, text=True)


@pytest.fixture(scope="module")
def tool(tmp_path_factory):
    return build(tmp_path_factory)


def test_figures():
    outcome = Allocate(chunk_size="2 MiB").parse(OUTPUT)
    assert outcome.metrics == {
        "ops_per_s": 250,
        "alloc_latency_us": 4000,
        "alloc_latency_p99_us": 8000,
        "allocated_mib": 6,
    }
    assert (outcome.ops, outcome.progress) == (3, [(0.503, 2), (1.008, 3)])


def test_the_tool_s_output_parses(tool):
    outcome = Allocate(chunk_size="64 KiB").parse(tool("32", "65536", "20", "7").stdout)
    assert (outcome.ops, outcome.metrics["allocated_mib"]) == (32, 2)


def test_the_tool_notices_wrong_contents(tmp_path, tmp_path_factory):
    (tmp_path / "leak.c").write_text(LEAK)
    leaky = build(tmp_path_factory, tmp_path / "leak.c", "-Wl,--wrap=mmap")
    done = leaky("2", "8192", "0", "1")
    assert (done.returncode, done.stdout) == (1, "")
    assert "page 1 of chunk 0 has wrong contents" in done.stderr


@pytest.mark.parametrize("words", ["", "0 4096 0 1", "1 4097 0 1", "1 4096 -1 1", "1 4K 0 1"])
def test_the_tool_refuses_bad_arguments(tool, words):
    assert tool(*words.split()).returncode == 2


@pytest.mark.parametrize("keys", [{"percent": 0}, {"chunk_size": "6 KiB"}, {"swap": "8 KiB"}])
def test_bad_keys(keys):
    with pytest.raises(ValidationError, match=next(iter(keys))):
        Allocate(**keys)


def test_output_that_is_cut_short_is_refused():
    for length in range(len(OUTPUT)):
        with pytest.raises(WorkloadError):
            Allocate().parse(OUTPUT[:length])


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.integers(0, len(OUTPUT)), st.integers(0, 9), st.text("09 -\nchunk", max_size=30))
def test_damaged_output_parses_or_gets_a_message(at, length, text):
    with suppress(WorkloadError):
        assert Allocate().parse(OUTPUT[:at] + text + OUTPUT[at + length :]).metrics["ops_per_s"] > 0
