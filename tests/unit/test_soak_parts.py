"""A soak's arguments, schedule, parsers and verdict, with make-believe guests."""

import json
import time
from contextlib import contextmanager, nullcontext
from itertools import count, islice
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons import tasks
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.machine import Completed, Fault, GuestError
from pagecommons.proof import faults, soak, soak_tools
from pagecommons.proof.soak_plan import LRUS, Plan
from pagecommons.proof.soak_report import Report
from pagecommons.systems.puma import STRATEGIES
from pagecommons.tasks.program import Executor, Program

SAMPLES = Path(__file__).parent
FIO = (SAMPLES / "fio" / "complete.txt").read_text()
FIO_MISMATCH = """\
fio: got pattern '21', wanted '30'. Bad bits 2
fio: bad pattern block offset 4464
pattern: verify failed at file /data/fio.steady offset 65536, length 0
"""
STRESS = """\
stress-ng: info:  [26536] dispatching hogs: 1 hdd
stress-ng: metrc: [26536] stressor       bogo ops real time  usr time  sys time   bogo ops/s
stress-ng: metrc: [26536]                           (secs)    (secs)    (secs)   (real time)
stress-ng: metrc: [26536] hdd                7424      1.01      0.39      0.16      7383.17
stress-ng: metrc: [26536] miscellaneous metrics:
stress-ng: metrc: [26536] hdd                 5429.43 MB/sec read rate
stress-ng: info:  [26536] successful run completed in 1.01s
"""
STRESS_MISMATCH = "stress-ng: fail:  [26537] hdd: incorrect data found 3 times\n"
FSCHECK = "seed 1\noperations 50\nbytes_compared 9\nmismatches 0\nresult passed\n"
FSCHECK_MISMATCH = FSCHECK.replace("mismatches 0", "mismatches 1").replace("passed", "failed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "as in --minutes 30"),
        ("--minutes long", "--minutes needs a number"),
        ("--minutes 0", "must be above 0"),
        ("--minutes nan", "must be above 0"),
        ("--minutes 1 --filesystem ext4,xsf", "Did you mean 'xfs'?"),
        ("--minutes 1 --filesystem xfs,xfs", "names xfs twice"),
        ("--minutes 1 --seed 1.5", "--seed needs a whole number"),
        ("--minutes 1 --seed 4294967296", "--seed must be from 0"),
        ("--minutes 1 --kernel stock", "debug or perf"),
        ("--minutes 1 --out used", "used already holds soak.json"),
    ],
)
def test_a_mistake_is_named_before_any_build(tmp_path, monkeypatch, capsys, options, message):
    (tmp_path / "used").mkdir()
    (tmp_path / "used" / "soak.json").write_text("{}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))

    with pytest.raises(SystemExit, match="1"):
        Program(namespace=tasks.collection(), executor_class=Executor).run(f"invoke soak {options}")

    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list((tmp_path / "cache").glob("kernel*"))


def steps(seed, file_system="ext4", number=30):
    return list(islice(Plan(30, (file_system,), seed).steps(file_system), number))


def test_the_schedule_follows_from_the_seed_and_the_file_system():
    assert steps(1) == steps(1)
    assert steps(1) != steps(2)
    assert steps(1) != steps(1, "xfs")


@settings(max_examples=30, derandomize=True, database=None, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_every_fault_and_setting_comes_before_any_fault_comes_again(seed):
    first = steps(seed, number=len(faults.FAULTS))
    assert {step.fault for step in first} == set(faults.FAULTS)
    assert {step.strategy for step in first} == set(STRATEGIES)
    assert {step.lru for step in first} == set(LRUS)


def test_fio_counts_its_operations_and_its_longest_read():
    (job,) = json.loads(FIO[FIO.index("{") :])["jobs"]
    outcome = soak_tools.parse_fio(Completed(0, FIO, ""))
    assert outcome == soak_tools.Outcome(
        job["read"]["total_ios"], longest_read_s=job["read"]["clat_ns"]["max"] / 1e9
    )


def test_stress_ng_counts_its_operations_on_either_stream():
    for done in (Completed(0, STRESS, ""), Completed(0, "", STRESS)):
        assert soak_tools.parse_stress(done) == soak_tools.Outcome(7424)


def test_a_stressor_whose_time_ran_out_before_it_started_is_no_failure():
    late = (
        "stress-ng: warn:  [472] process [480] (vm) aborted early, out of system resources\n"
        "stress-ng: info:  [472] successful run completed in 25.61s\n"
    )
    starved = f"stress-ng: error: [480] vm: no memory\n{late}"

    assert soak_tools.parse_stress(Completed(3, "", late)) == soak_tools.Outcome(0)
    assert soak_tools.parse_stress(Completed(3, "", starved)).failure
    assert soak_tools.parse_stress(Completed(2, "", late)).failure


@pytest.mark.parametrize("status", [0, 1])
def test_a_wrong_byte_is_a_mismatch_whatever_the_status(status):
    for outcome, quoted in (
        (soak_tools.parse_fio(Completed(status, FIO, FIO_MISMATCH)), "offset 65536"),
        (soak_tools.parse_stress(Completed(status, "", STRESS + STRESS_MISMATCH)), "incorrect"),
    ):
        assert outcome.mismatches == 1
        assert quoted in outcome.failure


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(st.integers(0, len(FIO.rstrip()) - 1), st.text(max_size=30), st.integers(1, 255))
def test_output_that_is_cut_short_or_comes_with_a_bad_status_is_a_failure(length, noise, status):
    assert soak_tools.parse_fio(Completed(0, FIO[:length], noise)).failure
    assert soak_tools.parse_fio(Completed(status, FIO, noise)).failure
    assert soak_tools.parse_stress(Completed(0, noise, noise)).failure
    assert soak_tools.parse_stress(Completed(status, STRESS, noise)).failure


class FakeGuest:
    """Answers as a healthy guest does, but for what a test changes."""

    def __init__(self, name):
        self.name = name
        self.running = True
        self.health = self
        self.hits = count(step=100)
        self.counters = {"pool_hits": 0, "corrupt": 0}
        self.warnings = []
        self.answers = {
            "fscheck": FSCHECK,
            "fio --": FIO,
            "stress-ng": STRESS,
            "/state": self.status,
        }

    def status(self):
        values = {"state": "connected", "hits": next(self.hits), **self.counters}
        return "".join(f"/sys/{name}:{value}\n" for name, value in values.items())

    def run(self, command, **_):
        if not self.running:
            raise GuestError(f"{self.name} has been ended")
        time.sleep(0.001)
        answer = next((text for word, text in self.answers.items() if word in command), "")
        return Completed(0, answer() if callable(answer) else answer, "")

    def take_faults(self):
        taken, self.warnings = self.warnings, []
        return taken

    def describe(self, warnings):
        return warnings[0].headline


@pytest.fixture
def borrower():
    return FakeGuest("borrower")


@pytest.fixture
def run_soak(borrower, tmp_path, monkeypatch):
    """Return a function that soaks, and gives the error and soak.json."""
    monkeypatch.setattr(soak.puma, "connect", lambda cluster: None)
    monkeypatch.setattr(soak, "FAULTS", dict.fromkeys(faults.FAULTS, nullcontext))
    monkeypatch.setattr(soak, "_WATCH_S", 0.01)
    monkeypatch.setattr(faults, "_POLL_S", 0.001)

    @contextmanager
    def start(specs, logs):
        logs.mkdir()
        borrower.running = True
        try:
            yield {"borrower": borrower, "lender": FakeGuest("lender")}
        finally:
            borrower.running = False

    def run_soak(*file_systems):
        plan = Plan(0.002, file_systems or ("ext4",), 7)
        error = None
        try:
            soak.run(plan, start, Report(tmp_path, plan, {}))
        except (PagecommonsError, KeyboardInterrupt) as raised:
            error = raised
        return error, json.loads((tmp_path / "soak.json").read_text())

    return run_soak


def test_a_healthy_soak_passes_on_each_file_system(run_soak):
    error, report = run_soak("ext4", "xfs")

    assert error is None
    assert (report["format"], report["status"], report["seed"]) == (1, "passed", 7)
    assert [result["file_system"] for result in report["results"]] == ["ext4", "xfs"]
    for result in report["results"]:
        assert result["status"] == "passed"
        assert sum(result["faults"].values()) == len(result["steps"]) > 0
        assert set(result["operations"]) == {"fscheck", "fio", "stress-ng"}


def test_a_mismatch_fails_the_soak(run_soak, borrower):
    borrower.answers["fscheck"] = FSCHECK_MISMATCH
    error, report = run_soak()
    assert "seed 7 failed" in str(error)
    assert (report["status"], report["results"][0]["mismatches"]) == ("failed", 1)


def test_a_kernel_warning_fails_one_file_system_and_the_next_is_still_soaked(run_soak, borrower):
    borrower.warnings = [Fault("kasan", "BUG: KASAN: use-after-free", "")]
    error, report = run_soak("ext4", "xfs")
    assert "on ext4: BUG: KASAN" in str(error)
    assert [(r["status"], r["warnings"]) for r in report["results"]] == [
        ("failed", 1),
        ("passed", 0),
    ]


def test_a_page_that_fails_its_digest_fails_the_soak(run_soak, borrower):
    borrower.counters["corrupt"] = 2
    assert "2 pages came back with the wrong contents" in str(run_soak()[0])


def test_a_borrower_that_gets_no_hits_fails_the_soak(run_soak, borrower, monkeypatch):
    monkeypatch.setattr(faults, "PATIENCE_S", 0.05)
    borrower.hits = count(step=0)
    assert "borrower got no pages from lender" in str(run_soak()[0])


def test_an_interrupted_soak_reports_what_it_had(run_soak, borrower):
    def interrupt():
        borrower.take_faults = list
        raise KeyboardInterrupt

    borrower.take_faults = interrupt
    error, report = run_soak("ext4", "xfs")

    assert isinstance(error, KeyboardInterrupt)
    (result,) = report["results"]
    assert report["status"] == result["status"] == "interrupted"
    assert result["hits"] > 0
    assert result["operations"]["fio"] > 0


def test_two_soaks_cannot_share_a_folder(tmp_path):
    plan = Plan(1, ("ext4",), 1)
    Report(tmp_path, plan, {})
    with pytest.raises(InputError, match="already holds"):
        Report(tmp_path, plan, {})
