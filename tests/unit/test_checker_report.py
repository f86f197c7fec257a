"""The parser of fscheck's report, on output saved from guests."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError
from pagecommons.proof import checker
from pagecommons.proof.checker import Check, parse

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def saved(name):
    return (Path(__file__).parent / "fscheck" / name).read_text()


PASSED = saved("passed.out")


def test_passed_run():
    report = parse(PASSED, "", 0)
    assert (report.failure, report.replay, report.mismatches) == ("", "", 0)
    assert report.operations == sum(report.by_operation.values()) == 150
    assert f"bytes_compared {report.bytes_compared}\n" in PASSED
    assert report.by_operation["remount"] == 1
    assert "clone" in report.unsupported
    assert not set(report.unsupported) & set(report.by_operation)


def test_mismatch_gives_its_seed_last_operations_and_replay():
    report = parse(saved("mismatch.out"), saved("mismatch.err"), 1)
    assert report.mismatches == 1
    assert report.failure.startswith("fscheck: seed 1 failed in operation")
    assert "The last operations:" in report.failure
    assert report.replay.startswith(f"fscheck --seed=1 --operations={report.operations + 1} ")
    assert report.replay.endswith("'/data'")


def test_error_is_a_failure_but_no_mismatch():
    report = parse(saved("error.out"), saved("error.err"), 1)
    assert report.mismatches == 0
    assert "did not mount /data again" in report.failure
    assert "remount" in report.by_operation
    assert "reclaim" not in report.by_operation


def test_killed_run_still_names_its_seed():
    report = parse(PASSED.splitlines(keepends=True)[0], "Killed\n", 137)
    assert "seed 3" in report.failure
    assert "status 137" in report.failure
    assert "Killed" in report.failure


@pytest.mark.parametrize(("name", "status"), [("passed.out", 1), ("mismatch.out", 0)])
def test_status_and_verdict_must_both_be_good(name, status):
    assert parse(saved(name), "", status).failure


def test_truncated_report_never_passes():
    assert all(parse(PASSED[:length], "", 0).failure for length in range(len(PASSED)))


@seeded
@given(st.integers(0, 999), st.text(max_size=30), st.integers(-1, 255))
def test_damaged_report_of_a_mismatch_never_passes(position, text, status):
    lines = saved("mismatch.out").splitlines(keepends=True)
    lines[position % len(lines)] = f"{text}\n"
    assert parse("".join(lines), text, status).failure


@pytest.mark.parametrize(
    "fields",
    [
        {"seed": -1},
        {"seed": 2**64},
        {"processes": 0},
        {"processes": 17},
        {"operations": 0},
        {"seconds": float("nan")},
        {"seconds": float("inf")},
    ],
)
def test_bad_check_is_refused(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Check(**{"seed": 1, **fields})


def test_run_without_a_limit_is_refused():
    with pytest.raises(InputError, match="operations or of seconds"):
        checker.run(None, Check(seed=1))
