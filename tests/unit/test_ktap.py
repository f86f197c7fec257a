"""KUnit's results, as saved from real guests."""

from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.proof import kunit
from pagecommons.proof.kunit import KUnitError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)


def saved(suite):
    return (Path(__file__).with_name("ktap") / f"{suite}.ktap").read_text()


def test_a_suite_that_passes():
    cases = kunit.verify("puma_wire", saved("puma_wire"))
    assert len(cases) == 9
    assert cases[0].name == "hello_has_known_bytes"


def test_failures_and_skips_come_with_kunits_message():
    _, cases = kunit.parse(saved("mixed"))
    assert {case.name: case.outcome for case in cases} == {
        "passes": "passed",
        "fails": "failed",
        "skips": "skipped",
        "fails_for_one": "failed",
        "skips_for_one": "skipped",
    }
    message = r"(?s)mixed: fails failed.*Expected 1 \+ 1 == 3.*skips skipped.*SKIP not today"
    with pytest.raises(KUnitError, match=message):
        kunit.verify("mixed", saved("mixed"))


def test_a_suite_that_runs_nothing_fails():
    with pytest.raises(KUnitError, match=r"(?s)unready ran 0 of 1 .*failed to initialize"):
        kunit.verify("unready", saved("unready"))
    with pytest.raises(KUnitError, match="empty ran 0 of 0"):
        kunit.verify("empty", "KTAP version 1\n1..1\n    1..0\nok 1 empty\n")


def test_a_missing_suite_fails():
    output = SimpleNamespace(stdout=f"puma_wire\0{saved('puma_wire')}\0")
    guest = SimpleNamespace(run=lambda *_, **__: output)
    assert kunit.check(guest, "puma_kunit", "puma_wire")
    with pytest.raises(KUnitError, match="no suite puma_ledger; it has puma_wire"):
        kunit.check(guest, "puma_kunit", "puma_wire", "puma_ledger")


@seeded
@given(st.data())
def test_results_that_are_cut_short_never_pass(data):
    text = saved("puma_wire")
    with pytest.raises(KUnitError):
        kunit.verify("puma_wire", text[: data.draw(st.integers(0, len(text) - 1))])


@seeded
@given(
    st.lists(
        st.tuples(
            st.from_regex(r"[a-z_]{1,9}", fullmatch=True),
            st.sampled_from(["passed", "failed", "skipped"]),
            st.text().map(lambda text: text.replace("\n", " ")),
        )
    )
)
def test_what_a_case_logs_does_not_change_its_outcome(cases):
    forms = {"passed": "ok {} {}", "failed": "not ok {} {}", "skipped": "ok {} {} # SKIP why"}
    lines = ["KTAP version 1", "1..1", "    KTAP version 1", f"    1..{len(cases)}"]
    for number, (name, outcome, log) in enumerate(cases, start=1):
        lines += [f"    # {name}: {log}", f"    {forms[outcome].format(number, name)}"]
    planned, found = kunit.parse("\n".join([*lines, "ok 1 suite", ""]))
    assert planned == len(cases)
    assert [(case.name, case.outcome) for case in found] == [case[:2] for case in cases]
