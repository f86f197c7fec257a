"""What counts as catching a mutant, and how the tests are run on one."""

import subprocess
import sys
import textwrap

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.machine import GuestError
from pagecommons.proof import mutants
from pagecommons.proof.mutants import Outcome, Verdict
from pagecommons.proof.mutants_pytest import classify
from support.cached_files import assert_same


class Scripted:
    """A suite whose tests pass, except as `outcomes` lists for (test, guard), in turn."""

    def __init__(self, marks, outcomes):
        self.marks, self.outcomes = marks, outcomes
        self.reboots = 0

    def attempt(self, test, guard):
        waiting = self.outcomes.get((test, guard))
        return waiting.pop(0) if waiting else Outcome.PASSED

    def reboot(self):
        self.reboots += 1


MARKS = {"other": (), "marked": ("bar",)}


def test_a_marked_test_is_tried_first():
    outcomes = {("other", "bar"): [Outcome.HANG] * 2, ("marked", "bar"): [Outcome.WRONG_BYTES]}
    suite = Scripted(MARKS, outcomes)
    assert mutants.hunt(suite, "bar") == Verdict("bar", "marked", Outcome.WRONG_BYTES)
    assert suite.reboots == 0


def test_another_test_may_catch_what_the_marked_one_misses():
    verdict = mutants.hunt(Scripted(MARKS, {("other", "bar"): [Outcome.HANG] * 2}), "bar")
    assert (verdict.test, verdict.how) == ("other", Outcome.HANG)
    assert "marked is marked for it, and passes" in verdict.notes[0]


@pytest.mark.parametrize(
    "outcomes",
    [
        {},
        {("marked", "bar"): [Outcome.ERROR]},
        {("marked", "bar"): [Outcome.ASSERTION], ("marked", None): [Outcome.ASSERTION] * 2},
        {("other", "bar"): [Outcome.ASSERTION]},
    ],
    ids=["passes", "set-up-fails", "fails-unmutated", "fails-by-chance"],
)
def test_a_survivor_is_reported(outcomes):
    verdicts = [Verdict("claim", "a_test", Outcome.WRONG_BYTES)]
    verdicts.append(mutants.hunt(Scripted(MARKS, outcomes), "bar"))

    assert mutants.table(verdicts).splitlines() == [
        "guard  how          caught by",
        "claim  wrong bytes  a_test",
        "bar    SURVIVED",
        "1 of 2 mutants caught",
    ]
    with pytest.raises(PagecommonsError, match="no test fails without bar:"):
        mutants.check_survivors(verdicts)


def test_an_interrupted_run_does_not_look_complete():
    found = mutants.table([Verdict("bar", "a_test", Outcome.HANG)], untried=2)
    assert found.endswith("1 of 3 mutants caught, and 2 not tried")


def test_damage_from_an_earlier_mutant_costs_a_reboot():
    outcomes = {("marked", None): [Outcome.ERROR], ("marked", "bar"): [Outcome.ASSERTION]}
    suite = Scripted(MARKS, outcomes)
    assert mutants.hunt(suite, "bar").test == "marked"
    assert suite.reboots == 1


def test_marks_are_checked_against_the_kernel():
    assert mutants.unmarked(MARKS, ["bar", "claim"]) == ["claim"]
    with pytest.raises(PagecommonsError, match=r"marked .* 'bar', .* Did you mean 'bars'"):
        mutants.check_marks(MARKS, ["bars"])


@pytest.mark.parametrize("text", ["", ",", "a,,b", "../a", "a b", "$(a)", "é"])
def test_a_bad_list_of_guards_is_refused(text):
    with pytest.raises(InputError, match="--guard"):
        mutants.parse_names(text)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.sampled_from(["bar", "put_digest", "ext4_donor"]), min_size=1))
def test_a_list_names_each_guard_once_in_order(names):
    assert mutants.parse_names(" , ".join(names)) == sorted(set(names), key=names.index)


def test_failures_are_told_apart():
    with pytest.raises(AssertionError) as wrong:
        assert_same(b"old", b"new", "a file")
    reported = AssertionError("assert 1 == 2")
    reported.add_note("guest: the kernel reported: WARNING: CPU: 0")
    hang = GuestError("guest: `x` did not end within 9 s\nThe guest was ended. Its console's")

    assert classify(wrong.value) is Outcome.WRONG_BYTES
    assert classify(reported) is Outcome.KERNEL_REPORT
    assert classify(hang) is Outcome.HANG
    assert classify(AssertionError("assert 1 == 2")) is Outcome.ASSERTION
    assert classify(GuestError("guest: `mkfs` failed with status 1")) is Outcome.ERROR
    assert classify(KeyError("a mistake in the test")) is Outcome.ERROR


# A guest that is only its guards, and tests that look at them.
INNER = """
import os
from types import SimpleNamespace

import pytest

from pagecommons.machine import GuestError

class Guest:
    def __init__(self):
        self.off = set()
    def run(self, command):
        if isinstance(command, str):
            self.off.add(command.rpartition("/")[2])
        return SimpleNamespace(stdout="needed idle early")

@pytest.fixture(scope="session")
def shared_guest():
    open("boots", "a").write("boot")
    return SimpleNamespace(end=lambda: None)

@pytest.fixture
def hostile_guest(shared_guest):
    if os.path.exists("broken"):
        raise GuestError("still not up")
    return Guest()

@pytest.fixture
def prepared(hostile_guest):
    assert "early" not in hostile_guest.off

@pytest.mark.catches("needed", "early")
def test_it(hostile_guest, prepared):
    assert "needed" not in hostile_guest.off
"""
DRIVER = """
from pathlib import Path
from pagecommons.proof import mutants, mutants_pytest

def work(suite):
    found.extend(mutants.hunt(suite, guard) for guard in suite.guards())

found = []
mutants_pytest.with_suite(Path.cwd(), work)
print(mutants.table(found))
"""


def drive(folder, tests=INNER):
    (folder / "test_inner.py").write_text(tests)
    argv = [sys.executable, "-c", DRIVER]
    return subprocess.run(argv, cwd=folder, capture_output=True, text=True, check=False)


def test_pytest_runs_a_test_again_and_again_in_one_guest(tmp_path):
    assert drive(tmp_path).stdout == textwrap.dedent("""\
        guard   how              caught by
        needed  other assertion  test_inner.py::test_it
        idle    SURVIVED
        early   SURVIVED
        1 of 3 mutants caught
        """)
    assert (tmp_path / "boots").read_text() == "boot"


def test_a_broken_boot_catches_nothing(tmp_path):
    (tmp_path / "broken").touch()
    assert "GuestError: no guest for the tests: still not up" in drive(tmp_path).stderr


@pytest.mark.parametrize(
    ("addition", "complaint"),
    [
        ("@pytest.mark.catches('idle')\ndef test_alone(): pass", "must use hostile_guest"),
        ("import nothing_of_the_kind", "pytest ended with status"),
    ],
)
def test_tests_that_cannot_run_are_an_error(tmp_path, addition, complaint):
    assert complaint in drive(tmp_path, INNER + addition).stderr
