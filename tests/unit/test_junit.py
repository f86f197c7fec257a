"""JUnit XML, and the commands that write it."""

import os
import signal
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from invoke.context import Context

from pagecommons.base import junit
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.junit import Case
from pagecommons.proof.mutants import Outcome, Verdict
from pagecommons.tasks import mutants as mutants_task
from pagecommons.tasks import test as test_task
from support import tiny_kernel

TESTS = """
import os, signal, time, pytest
def test_good(): pass
def test_bad(): assert 1 == 2
def test_unready(no_such_fixture): pass
def test_stopper():
    if parent := os.environ.get("STOP"):
        os.kill(int(parent), signal.SIGINT)
        time.sleep(600)
"""
TEXTS = st.text(st.characters(exclude_categories=()), max_size=20)
RESULTS = st.sampled_from(["passed", "failure", "error", "skipped"])


@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(st.lists(st.builds(Case, TEXTS, TEXTS, RESULTS, TEXTS, TEXTS), max_size=4))
def test_any_text_gives_a_file_that_reads_back(tmp_path_factory, cases):
    path = tmp_path_factory.getbasetemp() / "any.xml"
    junit.write(path, {"suite": cases})
    found = junit.read(path)
    assert [(c.result, len(c.name)) for c in found] == [(c.result, len(c.name)) for c in cases]
    totals = ElementTree.parse(path).getroot().attrib
    assert int(totals["failures"]) + int(totals["errors"]) == sum(case.failed for case in cases)


@pytest.mark.parametrize("text", ["", "<testsuites>", '<a><testcase name="x" time="soon"/></a>'])
def test_a_damaged_file_gets_a_message(tmp_path, text):
    (tmp_path / "x.xml").write_text(text)
    with pytest.raises(InputError, match="is not JUnit XML"):
        junit.read(tmp_path / "x.xml")


@pytest.mark.parametrize("name", ["", ".", "nowhere/x.xml"])
def test_a_file_that_could_not_be_written_is_refused_first(name):
    with pytest.raises(InputError, match="--junit needs"):
        test_task._check(junit=name)


@pytest.mark.parametrize("stopped", [False, True])
def test_each_test_and_linter_is_in_the_file_even_after_a_stop(tmp_path, monkeypatch, stopped):
    tiny = tiny_kernel.set_up(tmp_path, monkeypatch)
    tiny_kernel.write(tiny.root, {"tests/unit/test_it.py": TESTS})
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setenv("STOP", str(os.getpid()) if stopped else "")
    monkeypatch.setattr(test_task, "_LINTERS", {"strict": ("python", "-c", "exit('too lax')")})
    monkeypatch.setattr(test_task.checkpatch, "check", list)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt if stopped else PagecommonsError):
            test_task.test(Context(), unit=True, kernel="perf", junit=str(tmp_path / "x.xml"))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert {case.name: case.result for case in junit.read(tmp_path / "x.xml")} == {
        "strict": "failure",
        "checkpatch": "passed",
        "test_good": "passed",
        "test_bad": "failure",
        "test_unready": "error",
        **({"the rest": "skipped"} if stopped else {"test_stopper": "passed"}),
    }


def test_a_command_that_fails_before_any_test_does_not_look_passed(tmp_path):
    with pytest.raises(PagecommonsError), junit.recording(str(tmp_path / "x.xml"), "test"):
        raise PagecommonsError("the build failed:\nmm/x.c")
    (case,) = junit.read(tmp_path / "x.xml")
    assert (case.result, case.message) == ("error", "the build failed:")


def test_a_mutant_that_survives_is_a_failure():
    verdicts = [Verdict("bar", "test_it", Outcome.HANG), Verdict("purge")]
    assert [mutants_task._case(verdict).result for verdict in verdicts] == ["passed", "failure"]
