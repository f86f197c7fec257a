"""What a night runs, and what it makes of each step's end."""

import re
import signal

import pytest

from pagecommons.base import host, junit
from pagecommons.base.errors import PagecommonsError
from pagecommons.machine import accelerator
from pagecommons.nightly import blame, judge
from pagecommons.results.comparison import ALPHA
from pagecommons.tasks.program import Stopped
from support import runs
from support.nights import Act, Nights

BROKEN, FAILURE, REGRESSION, NO_VERDICT = 1, 2, 3, 4
SLOW = Act(speed=800)


@pytest.fixture
def nights(tmp_path, monkeypatch, capsys):
    return Nights(tmp_path, monkeypatch, capsys)


def test_a_first_night_runs_everything_and_makes_the_baseline(nights):
    assert nights.night() == 0
    assert nights.ran == [
        *("build perf", "build debug", "test", "soak pair", "soak pool", "soak host", "mutants"),
        *("three:a", "three:b", "three:c"),
    ]
    assert "--thorough" in nights.commands["test"].words
    assert nights.commands["three:a"].given["--repeat"] == "5"
    assert nights.summary.startswith("# Night 1: passed\n")
    assert nights.summary in nights.output
    assert "What did not run" not in nights.summary
    assert {case.result for case in nights.xml.values()} == {"passed"}
    assert {"test_it", "three:c", "pool"} <= nights.xml.keys()

    assert nights.measure() == 0
    assert nights.entries["three:b"].message == "no worse than night 1"


def test_a_smoke_night_is_small_and_says_what_it_leaves_out(nights):
    assert nights.night("--scale", "smoke", "--accel", "tcg", "--experiment", "three:b") == 0
    assert nights.ran[2:] == ["test", "soak pair", "mutants", "three:b"]
    assert nights.commands["test"].environment == {"PAGECOMMONS_TEST_ACCEL": "tcg"}
    assert nights.commands["soak pair"].given["--minutes"] == "1"
    assert "--guard" in nights.commands["mutants"].words
    left_out = nights.summary.partition("## What did not run")[2]
    for words in ("marked thorough", "soaks on XFS", "every mutant but", "experiment but three:b"):
        assert words in left_out


@pytest.mark.parametrize("step", ["test", "soak pool", "mutants", "three:a"])
def test_a_failure_stops_no_other_step(nights, step):
    nights.script[step] = [Act(says="guest: the kernel reported: WARNING\n    at mm/vmscan.c")]
    assert nights.night() == FAILURE
    assert sorted(nights.statuses.values()) == ["failed", *["passed"] * 9]
    assert "at mm/vmscan.c" in nights.summary
    (failed,) = (case for case in nights.xml.values() if case.failed)
    assert "the kernel reported" in failed.message


def test_each_failed_test_is_named(nights):
    cases = [junit.Case("tests.vm.test_puma", "test_hits", "failure", "assert 0 > 1")]
    nights.script["test"] = [Act(says="failed: pytest", cases=cases)]
    assert nights.night("--only", "tests") == FAILURE
    assert "tests.vm.test_puma: test_hits: assert 0 > 1" in nights.summary
    assert nights.xml["test_hits"].result == "failure"


def test_a_kernel_that_does_not_build_fails_and_costs_only_the_steps_that_need_it(nights):
    nights.script["build debug"] = [Act(says="the build failed:\nmm/x.c:1: error: no")]
    assert nights.night() == FAILURE
    assert nights.ran[2:] == ["unit", "three:a", "three:b", "three:c"]
    assert nights.entries["soak pair"].message == "there is no debug kernel"
    assert nights.xml["thorough"].result == "skipped"


def test_a_built_in_experiment_that_no_longer_loads_fails_alone(nights, tmp_path):
    nights.built_in["bad"] = tmp_path / "bad.toml"
    nights.built_in["bad"].write_text("format = ")
    nights.script["bad:None"] = [Act(says="bad.toml:1: not valid")]
    assert nights.measure() == FAILURE
    assert (nights.statuses["bad"], nights.measured) == ("failed", "abc")


@pytest.mark.parametrize(
    ("step", "act", "status"),
    [
        ("build perf", Act(says="the build failed:\nld: No space left on device"), BROKEN),
        ("build perf", Act(says="cannot download https://example.org/linux: timed out"), BROKEN),
        ("build perf", Act(says="0004-mm.patch does not apply"), FAILURE),
        ("three:a", Act(says="[Errno 28] No space left on device"), BROKEN),
        ("three:a", Act(says="fio failed:\n    [Errno 28] No space left on device"), FAILURE),
        ("three:a", Act(says="KVM cannot be used: nested virtualisation is off"), BROKEN),
        ("three:a", Act(says="KVM cannot be used: but a guest's boot stopped at 'x'"), FAILURE),
        ("three:a", Act(status=128 + signal.SIGKILL), BROKEN),
        ("three:a", Act(status=128 + signal.SIGSEGV), FAILURE),
        ("three:a", Act(minutes=7 * 60), FAILURE),
    ],
)
def test_the_machines_faults_are_told_from_the_codes(nights, step, act, status):
    nights.script[step] = [act]
    assert nights.measure("--experiment", "three:a") == status


@pytest.mark.parametrize(("result", "status"), [("error", BROKEN), ("failure", FAILURE)])
def test_tests_that_could_not_be_set_up_for_want_of_kvm_blame_the_runner(nights, result, status):
    cases = [junit.Case("vm", "test_a", result, 'failed on setup with "KVM cannot be used: no"')]
    nights.script["test"] = [Act(says="failed: pytest", cases=cases)]
    assert nights.night("--only", "tests") == status


def test_the_signs_of_a_broken_runner_are_what_the_harness_says(tmp_path, monkeypatch):
    from pagecommons import machine
    from pagecommons.base import process
    from pagecommons.results import store

    monkeypatch.setattr(accelerator, "DEVICE", tmp_path / "kvm")
    (tmp_path / "file").touch()
    for provoke in (
        lambda: process.run(["no-such-program"]),
        lambda: machine.choose_accelerator("kvm", None),
        lambda: machine.check_resources([machine.GuestSpec("guest", 1 << 50)]),
        lambda: store.create_at(tmp_path / "file/run"),
    ):
        with pytest.raises(PagecommonsError) as raised:
            provoke()
        assert blame.is_the_runners("experiments", 1, str(raised.value), []), raised.value


@pytest.mark.parametrize("lack", ["KVM cannot be used", "is full", "packages are missing"])
def test_a_runner_that_is_plainly_broken_runs_nothing_and_still_reports(
    nights, monkeypatch, tmp_path, lack
):
    monkeypatch.setattr(accelerator, "DEVICE", tmp_path / "kvm")
    if lack == "is full":
        monkeypatch.setattr(blame, "_LEAST_SPACE", 1 << 70)
    elif lack == "packages are missing":
        monkeypatch.setattr(host, "missing", lambda: [host.Package("nbdkit", "nbdkit", False)])
    assert nights.night("--accel", "kvm" if "KVM" in lack else "auto") == BROKEN
    assert nights.ran == []
    assert lack in nights.summary
    assert {case.result for case in nights.xml.values()} == {"error", "skipped"}


def test_a_kvm_that_opens_and_runs_nothing_ends_the_night_after_the_builds(nights, monkeypatch):
    monkeypatch.setattr(accelerator, "DEVICE", nights.file)
    monkeypatch.setattr(accelerator, "_boot_problem", lambda *_, **__: "a guest printed nothing")
    monkeypatch.setattr(blame, "build_kernel", str)
    assert nights.night("--accel", "kvm") == BROKEN
    assert nights.ran == ["build perf", "build debug"]
    assert "KVM cannot be used: a guest printed nothing" in nights.summary


def test_a_slowdown_is_flagged_until_it_is_accepted(nights):
    nights.measure()
    nights.usual["three:b"] = SLOW
    for _ in range(2):
        assert nights.measure() == REGRESSION
        assert nights.measured == "abbc"
    assert re.search(
        r"\| three:b \| puma \|.* ops_per_s .*\| 0\.800× .*\| worse \|", nights.summary
    )
    assert nights.xml["three:b"].result == "failure"
    assert "from 1,000 to 800" in nights.xml["three:b"].details

    assert nights.accept("--experiment", "three:b") == 0
    assert nights.measure() == 0
    assert [nights.entries[f"three:{case}"].baseline for case in "abc"] == [1, 3, 1]


def test_a_slow_run_that_a_second_does_not_bear_out_is_only_noted(nights):
    nights.measure()
    nights.script["three:a"], nights.script["three:b"] = [SLOW], [Act(speed=1300)]
    assert nights.measure() == 0
    assert "three:a: worse in one run, but not in a second: ops_per_s" in nights.summary
    assert [shift.verdict for shift in nights.entries["three:b"].shifts] == ["better"]


def test_a_slow_host_is_no_regression_and_no_pass(nights):
    usual, busy = Act(edit=runs.paced(40)), Act(speed=800, edit=runs.paced(50))
    nights.usual.default_factory = lambda: usual
    nights.measure()
    nights.script["three:a"], nights.script["three:b"] = [busy, busy], [busy]
    nights.script["three:c"] = [Act(speed=1250, edit=runs.paced(32))]
    assert nights.measure() == NO_VERDICT
    statuses = [nights.statuses[f"three:{case}"] for case in "abc"]
    assert statuses == ["incomparable", "passed", "passed"]
    assert "the host ran at 0.80x its speed" in nights.summary
    nights.script["three:a"] = [Act(speed=800, edit=runs.paced(40)), busy]
    assert nights.measure() == REGRESSION


def test_a_slow_run_with_no_time_for_a_second_is_flagged(nights):
    nights.measure("--experiment", "three:a")
    nights.script["three:a"] = [Act(speed=800, minutes=40)]
    assert nights.measure("--experiment", "three:a", "--budget", "1") == REGRESSION
    assert "no second run could confirm it" in nights.summary


def test_a_fault_in_the_second_run_is_a_failure(nights):
    nights.measure()
    nights.script["three:a"] = [SLOW, Act(says="wrong bytes in /data/f")]
    assert nights.measure() == FAILURE
    assert nights.entries["three:a"].message == "in its second run: wrong bytes in /data/f"
    assert nights.accept("--experiment", "three:a") == 1


def test_the_cases_divide_the_chance_of_a_false_alarm(nights, monkeypatch):
    nights.measure()
    alphas, compare = [], judge.compare
    monkeypatch.setattr(judge, "compare", lambda *given: alphas.append(given[2]) or compare(*given))
    nights.measure()
    assert sum(alphas) == pytest.approx(ALPHA)


def test_the_gravest_trouble_gives_the_status_and_all_are_reported(nights):
    nights.measure()
    nights.usual["three:a"], nights.usual["three:b"] = SLOW, Act(says="wrong bytes")
    assert nights.measure() == FAILURE
    nights.usual["three:c"] = Act(says="[Errno 5] Input/output error")
    assert nights.measure() == BROKEN
    headings = re.findall("^## (.*): three", nights.summary, re.MULTILINE)
    assert headings == ["Broken", "Failed", "Regressed"]


def _more_memory(record):
    for setup in record["experiment"]["setups"]:
        setup["guests"]["borrower"]["memory"] *= 2


@pytest.mark.parametrize(
    ("edit", "why"),
    [(_more_memory, "memory"), (lambda record: record.update(accelerator="kvm"), "accelerator")],
)
def test_a_baseline_that_no_longer_fits_is_no_pass(nights, edit, why):
    nights.measure()
    nights.usual["three:a"] = Act(edit=edit)
    assert nights.measure() == NO_VERDICT
    assert why in nights.entries["three:a"].details
    assert nights.xml["three:a"].result == "error"
    assert nights.accept() == 0
    assert nights.measure() == 0


def test_a_run_that_missed_a_target_is_no_baseline_and_each_scale_has_its_own(nights):
    nights.script["three:a"] = [Act(says="missed: ops_per_s at least 10", edit=id)]
    assert nights.measure() == FAILURE
    assert nights.entries["three:a"].figures
    assert nights.accept() == 0
    assert "warning: three:a is not accepted: missed" in nights.output
    assert nights.measure() == 0
    assert [nights.entries[f"three:{case}"].baseline for case in "ab"] == [None, 1]
    nights.usual["three:b"] = SLOW
    assert nights.measure("--scale", "smoke") == 0


@pytest.mark.parametrize(
    ("speeds", "status"),
    [({"a": 1, "b": 3}, "passed"), ({"a": 1, "b": 1}, "failed"), ({"b": 3}, "not run")],
)
def test_a_target_that_relates_two_cases_is_judged(tmp_path, speeds, status):
    target = runs.RECORD["targets"][0] | {"case": "b", "relative_to_case": "a", "binds": True}
    target |= {"relative_to": None, "at_least": 2}
    made = []
    for case, speed in speeds.items():
        run = runs.made_up(tmp_path, {"ops_per_s": [speed] * 2})
        run.record["targets"] = [target] if case == "b" else []
        run.samples[:] = [sample._replace(case=case) for sample in run.samples]
        made.append(run)
    assert [entry.status for entry in judge.across_cases(made)] == [status]


def test_a_budget_rotates_the_cases_and_passes_none_that_it_left_out(nights):
    for case in "abc":
        nights.usual[f"three:{case}"] = Act(minutes=25)
    seen = []
    for _ in range(4):
        began = nights.clock
        assert nights.measure("--budget", "1") == 0
        assert nights.clock - began <= 3600
        seen.append(
            "".join(n[-1] for n, s in nights.statuses.items() if ":" in n and s == "passed")
        )
    assert seen == ["ab", "ac", "bc", "ab"]
    assert nights.measured == "ab", "one that is known not to fit is not begun"
    assert nights.xml["three:c"].result == "skipped"
    assert "Not run, as the budget had no time for it: three:c" in nights.summary


def test_a_case_that_never_fits_or_always_fails_does_not_starve_the_others(nights):
    nights.usual["three:a"], nights.usual["three:b"] = Act(minutes=90), Act(55, says="crashed")
    nights.usual["three:c"] = Act(minutes=50)
    assert [nights.measure("--budget", "1") for _ in range(3)] == [NO_VERDICT, FAILURE, NO_VERDICT]
    assert nights.statuses["three:c"] == "passed"


def test_a_case_in_trouble_comes_back_early_and_no_night_passes_without_it(nights):
    for case in "abc":
        nights.usual[f"three:{case}"] = Act(minutes=25)
    nights.script["three:c"] = [Act(25, says="crashed")] * 2
    assert nights.measure() == FAILURE
    assert (nights.measure("--budget", "1"), nights.measured) == (FAILURE, "ac")
    for first in "bac":
        assert (nights.measure("--budget", "0.1"), nights.measured) == (NO_VERDICT, first)
    assert (nights.measure("--budget", "0.5"), nights.measured) == (NO_VERDICT, "b")
    assert "Still to be run again: three:c (failed in night 2)" in nights.summary
    assert nights.xml["the night"].failed
    assert (nights.measure("--budget", "1"), nights.measured) == (0, "ac")


def test_a_stage_that_overruns_takes_no_time_from_the_next(nights):
    nights.usual["test"] = Act(minutes=300)
    assert nights.night("--budget", "2") == NO_VERDICT
    assert nights.entries["tests thorough"].seconds == pytest.approx(0.3 * 118 * 60)
    assert sorted(nights.statuses.values()) == ["cut short", *["passed"] * 9]
    assert 1 < float(nights.commands["soak pair"].given["--minutes"]) < 3
    assert "Nothing was finished of the tests" in nights.summary
    assert nights.xml["the night"].result == "error"


@pytest.mark.parametrize(
    ("stage", "step", "found"),
    [
        ("mutants", "mutants", {"cases": [junit.Case("mutants", "bar", "failure", "it lives")]}),
        ("soak", "soak pair", {"soak_failures": ["it lives"]}),
    ],
)
def test_a_failure_counts_though_the_budget_then_ends_its_step(nights, stage, step, found):
    nights.script[step] = [Act(minutes=90, **found)]
    assert nights.night("--only", stage, "--budget", "1") == FAILURE
    assert "it lives" in nights.summary


def test_a_night_that_is_stopped_keeps_what_it_had(nights):
    nights.script["three:b"] = [Act(raises=Stopped(signal.SIGTERM))]
    assert nights.measure() == 128 + signal.SIGTERM
    assert list(nights.statuses.values()) == ["passed", "passed", "cut short", "not run"]
    assert nights.summary.startswith("# Night 1: interrupted")
    assert nights.xml["the night"].failed


def test_names_and_messages_stay_text(nights, tmp_path):
    file = tmp_path / "a:b" / "$(mine).toml"
    file.parent.mkdir()
    file.write_text(nights.file.read_text().replace("a = {}", '"../<b>|c:d" = {}'))
    nights.script["$(mine):../<b>|c:d"] = [Act(says="<img> \x1b[31m\0\n```\n# Night 9")]
    assert nights.measure("--experiment", f"{file}:../<b>|c:d") == FAILURE
    assert r"| \$(mine):../\<b\>\|c:d | failed |" in nights.summary
    assert "\n````\n" in nights.summary
    assert nights.xml["$(mine):../<b>|c:d"].failed
    assert nights.measure("--experiment", f"{file}:../<b>|c:d") == 0
    assert nights.accept("--experiment", f"{file}:../<b>|c:d") == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--keep 0", "at least 1"),
        ("--keep 1.5", "needs a whole number"),
        ("--budget 0", "above 0"),
        ("--budget nan", "finite"),
        ("--budget 2h", "needs a number"),
        ("--repeat 1", "from 2"),
        ("--scale smok", "Did you mean 'smoke'?"),
        ("--accel kmv", "Did you mean 'kvm'?"),
        ("--only test,soak", "Did you mean 'tests'?"),
        ("--only soak --experiment three", "no effect"),
        ("--experiment thre:a", "Did you mean 'three'?"),
        ("--experiment three:z", "unknown case 'z'"),
    ],
)
def test_a_mistake_gets_one_line_and_makes_no_history(nights, options, message):
    assert nights.night(*options.split()) == 1
    assert message in nights.output
    assert len(nights.output.splitlines()) == 1
    assert not nights.path.exists()
