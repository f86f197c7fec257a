"""The metrics of a watched guest, on series whose answer is known."""

import pytest

from pagecommons.base.errors import InputError
from pagecommons.experiments import loader, metrics, watch
from pagecommons.experiments.sampler import Series
from pagecommons.experiments.schema import SCALES
from pagecommons.results.store import Point
from pagecommons.systems.system import InvalidTrialError
from pagecommons.workloads.workload import Outcome

# A value a second, from 0.  The lender works from 1.5 s to 6.5 s.
WORK = (1.5, 6.5)
LENDER = {
    "vmstat.nr_active_file": [768, 256, 256, 512, 768, 768, 768, 768, 768, 512],
    "vmstat.nr_inactive_file": [256, 2304, 2304, 2048, 1792, 1792, 1792, 1792, 1792, 1536],
    "vmstat.workingset_refault_file": [5, 9, 9, 20, 90, 99, 99, 99, 99, 99],
    "vmstat.pswpout": [3, 3, 3, 3, 3, 7, 7, 7, 7, 7],
    "vmstat.oom_kill": [0] * 10,
    "puma.lent_pages": [0, 2048, 1500, 900, 500, 300, 256, 256, 512, 1024],
    "puma.lend_accepted": [0, 2048, 2100, 2200, 2300, 2350, 2350, 2350, 2606, 3118],
    "puma.lend_busy": [0, 0, 0, 0, 0, 1, 1, 1, 0, 0],
    "puma.lend_pauses": [2, 2, 2, 2, 2, 3, 3, 3, 3, 3],
}
FILE = """\
guests.lender.watch = ["lent_pct", "detect_s"]
workloads.fio = {file_size = "1G", duration = "9 s", steady_after = "2 s"}
"""


def points(counters, vm="lender"):
    return [
        Point(float(second), vm, name, value)
        for name, values in counters.items()
        for second, value in enumerate(values)
    ]


def measure(work=WORK, **changes):
    counters = LENDER | {name.replace("_", ".", 1): values for name, values in changes.items()}
    others = [*points(LENDER | {"puma.lent_pages": [1] * 10}, "borrower")]
    others.append(Point(1.2, "lender", "disk.reads", 5))
    return watch.metrics([*reversed(points(counters)), *others], "lender", work)


def test_a_lender_that_works_for_a_time():
    found = measure()
    assert found.keys() == watch.METRICS.keys()
    assert found == {
        **{"lent_pct": 80, "lent_mib": 8, "cache_mib": 10, "active_pct": 75},
        **{"swap_out_pages": 7, "oom_kills": 0},
        **{"detected": 1, "detect_s": 2, "detect_from_start_s": 3.5},
        **{"paused_pct": 40, "idle_paused_pct": 0, "resume_s": 1.5, "relent_mib": 3},
    }


def test_a_lender_with_no_work_is_taken_at_the_end():
    found = measure(None)
    assert (found["lent_pct"], found["active_pct"], found["idle_paused_pct"]) == (50, 75, 30)
    assert not {"detected", "relent_mib"} & found.keys()


def test_work_from_before_the_first_snapshot_takes_that_one():
    assert measure((-0.1, 6.5))["cache_mib"] == 4


@pytest.mark.parametrize("refaults", [[9] * 10, [9] * 6 + [50] * 4])
def test_noticed_before_any_refault(refaults):
    found = measure(vmstat_workingset_refault_file=refaults)
    assert (found["detect_s"], found["detect_from_start_s"]) == (0, 3.5)


def test_a_pause_between_two_snapshots_counts():
    found = measure(puma_lend_busy=[0] * 10)
    assert (found["detect_s"], found["paused_pct"]) == (2, 0)


def test_a_pause_after_the_work_is_no_detection():
    late = [0] * 7 + [1] * 3
    found = measure(puma_lend_busy=late, puma_lend_pauses=late)
    assert found["detected"] == 0
    assert "detect_s" not in found


def test_lending_that_never_resumes():
    found = measure(puma_lend_accepted=[7] * 10, puma_lent_pages=[7] * 10)
    assert found["relent_mib"] == 0
    assert "resume_s" not in found


def test_a_guest_without_puma_lends_nothing():
    plain = {name: values for name, values in LENDER.items() if name.startswith("vmstat.")}
    found = watch.metrics(points(plain), "lender", WORK)
    assert (found["lent_pct"], found["cache_mib"], "detected" in found) == (0, 10, False)


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "mine.toml").write_text(text)
        return loader.load(tmp_path / "mine.toml", "quick").setups[0]

    return load


def test_a_guest_with_no_workload_has_only_what_is_watched(load):
    setup = load(FILE)
    assert setup.measured == ["borrower", "lender"]
    assert list(setup.metrics("lender")) == ["lent_pct", "detect_s"]
    assert metrics.of_guest(setup, "lender", {}, Series(points(LENDER))) == {"lent_pct": 50}


def test_the_steady_rate_leaves_out_the_start(load):
    disk = {f"disk.{name}": [0, 0] for name in ("reads", "read_bytes", "writes")}
    setup, series = load(FILE), Series(points(disk, "borrower"))

    def rates(*progress):
        outcome = Outcome(900, {"ops_per_s": 100}, progress)
        found = metrics.of_guest(setup, "borrower", {"fio": outcome}, series)
        return found["ops_per_s"], found["overall_ops_per_s"]

    assert rates((1, 5), (3, 60), (5, 300), (9, 900)) == (140, 100)
    with pytest.raises(InvalidTrialError, match="too little progress after steady_after"):
        rates((1, 5), (9, 900))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lent_pct", "lend_pct", "watch[1]: unknown metric to watch 'lend_pct'. Did you mean"),
        ('"2 s"', '"9 s"', "workloads.fio.steady_after: must be less than its duration"),
    ],
)
def test_a_mistake_names_its_key(load, old, new, message):
    with pytest.raises(InputError) as caught:
        load(FILE.replace(old, new))
    assert message in str(caught.value)


@pytest.mark.parametrize("scale", SCALES)
def test_contention_pauses_by_hand_for_all_of_the_lender_s_work(scale):
    setups = loader.load(loader.find("puma-contention"), scale).setups
    manual = next(setup for setup in setups if setup.variant == "manual")
    (borrowing, own), (pause, resume) = manual.workloads, manual.events
    assert pause.at == own.start_at
    assert own.start_at + own.settings.duration <= resume.at < borrowing.settings.duration
    assert all(setup.workloads == manual.workloads for setup in setups)
    assert all(setup.guests == manual.guests for setup in setups)
