"""`compare`: its verdicts, its false alarms, and what it refuses."""

import json
import math
import random
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

from pagecommons.base.errors import InputError
from pagecommons.base.metric import Metric
from pagecommons.results import comparison_table, interval, store
from pagecommons.results.comparison import IncomparableError, compare
from support import runs

BASE, NEW = Path("run/base"), Path("run")
STEADY = {"ops_per_s": [100.5, 101.5, 99.5], "disk_reads_per_op": [0.501, 0.5, 0.499]}
TIMED = Metric("ops/s", "higher", timed=True)


def interleaved(record):
    record["against"] = {"revision": "HEAD", "commit": "0" * 40, "folder": "base"}


def compared(before, after, edit=lambda record: None):
    return compare(runs.made_up(BASE, before), runs.made_up(NEW, after, edit))


def verdicts(found):
    return {change.key.metric: change.verdict for change in found.changes}


def times(figures, factor):
    return {metric: [value * factor for value in values] for metric, values in figures.items()}


def test_which_way_is_better_depends_on_the_metric():
    found = compared(STEADY, times(STEADY, 0.8))
    assert verdicts(found) == {"ops_per_s": "worse", "disk_reads_per_op": "better"}
    assert all(each.low < each.ratio == pytest.approx(0.8) for each in found.changes)
    assert all(0.8 < each.high < 0.9 for each in found.changes)


def test_the_interval_is_welchs_on_logarithms():
    base, new = [90.5, 100.5, 115.5, 97.5], [60.5, 95.5, 70.5, 81.5]
    found = interval.between(base, new, TIMED, 0.05, 0)
    logs = ([math.log(value) for value in side] for side in (new, base))
    expected = stats.ttest_ind(*logs, equal_var=False).confidence_interval(0.95)
    assert (found.low, found.high) == pytest.approx([math.exp(bound) for bound in expected])


def test_more_metrics_widen_each_interval():
    alone = compared(*[{"ops_per_s": STEADY["ops_per_s"]}] * 2).changes[0]
    assert compared(STEADY, STEADY).changes[0].high > alone.high


def test_separate_runs_are_allowed_to_drift():
    before = {"ops_per_s": [100.5] * 10}
    assert not compared(before, times(before, 0.96)).worse
    assert compared(before, times(before, 0.96), interleaved).worse


@pytest.mark.parametrize(
    ("pace", "factor", "verdict", "seems"),
    [
        (40, 0.8, "worse", None),
        (42, 0.8, "worse", None),
        (50, 0.8, "not judged", "worse"),
        (32, 1.25, "not judged", "better"),
        (50, 0.5, "worse", None),
        # As for work that waits for a disk.
        (50, 1, "not distinguishable", None),
    ],
)
def test_a_change_that_the_hosts_speed_may_explain_is_not_judged(pace, factor, verdict, seems):
    base = runs.made_up(BASE, STEADY, runs.paced(40))
    found = compare(base, runs.made_up(NEW, times(STEADY, factor), runs.paced(pace)))
    speed, count = found.changes
    assert (speed.verdict, speed.seems, speed.ratio) == (verdict, seems, pytest.approx(factor))
    assert bool(count.seems) == bool(seems)
    text = comparison_table.render(found, "a", "b")
    assert ("bench --against" in text) == bool(seems)
    assert ("speed in case default: 0.80x" in text) == (pace == 50)


def test_a_faster_host_excuses_no_slower_time_but_any_count():
    base = runs.made_up(BASE, STEADY, runs.paced(50))
    found = compare(base, runs.made_up(NEW, times(STEADY, 0.8), runs.paced(40)))
    assert verdicts(found) == {"ops_per_s": "worse", "disk_reads_per_op": "not judged"}


def test_the_hosts_speed_is_left_out_if_the_runs_took_turns_or_one_lacks_it():
    slow = runs.made_up(NEW, times(STEADY, 0.8), runs.paced(50))
    assert compare(runs.made_up(BASE, STEADY), slow).worse
    interleaved(slow.record)
    assert compare(runs.made_up(BASE, STEADY, runs.paced(40)), slow).worse


@pytest.mark.parametrize("ms", [0, -1, "40", None])
def test_a_damaged_pace_is_a_clear_error(tmp_path, ms):
    path = runs.write(runs.made_up(tmp_path / "run", STEADY, runs.paced(ms)))
    with pytest.raises(InputError, match=r"trials\.0\.pace_ms"):
        store.load(path)


@pytest.mark.parametrize(
    ("before", "after", "verdict"),
    [
        ([0, 0, 0], [0, 0, 0], "not distinguishable"),
        ([0, 0, 0], [0.00005, 0.00005, 0.00005], "not distinguishable"),
        ([0, 0, 0], [0.8, 0.81, 0.79], "worse"),
        ([0, 0, 0], [1, 1, 1], "worse"),
        ([0.8, 0.81, 0.79], [0, 0, 0], "better"),
        ([-1, -1.01, -0.99], [1, 1.01, 0.99], "worse"),
        ([1e-300, 1e300], [1e-300, 1e300], "not distinguishable"),
    ],
)
def test_zeros_and_other_awkward_values(before, after, verdict):
    found = compared({"disk_reads_per_op": before}, {"disk_reads_per_op": after})
    assert verdicts(found) == {"disk_reads_per_op": verdict}
    assert verdict in comparison_table.render(found, "a", "b")
    json.dumps(found.record(), allow_nan=False)


NOISE = {
    "normal": lambda rng: rng.gauss(1000, 100),
    "skewed": lambda rng: rng.lognormvariate(0, 0.5),
    "stalls": lambda rng: rng.gauss(1000, 20) / (3 if rng.random() < 0.1 else 1),
    "buckets": lambda rng: 1.016 ** round(rng.gauss(400, 0.5)),
    "rare events": lambda rng: float(sum(rng.random() < 0.1 for _ in range(5))),
}


def alarm_rate(noise, counts, comparisons, metrics=20, slowdown=1.0):
    """Return the part of simulated comparisons in which any metric is called changed."""
    rng, names = random.Random(1), [f"m{number}" for number in range(metrics)]
    declared = dict.fromkeys(names, runs.RECORD["metrics"]["ops_per_s"])
    record = runs.RECORD | {"metrics": declared}
    interleaved(record)
    alarms = 0
    for _ in range(comparisons):
        sides = []
        for path, count, factor in zip((BASE, NEW), counts, (1, slowdown), strict=True):
            factors = dict.fromkeys(names, 1) | {"m0": factor}
            samples = [
                store.Sample("e", "default", "puma", n, "vm", name, noise(rng) * factors[name], "")
                for name in names
                for n in range(count)
            ]
            sides.append(store.Run(path, record, samples))
        found = compare(*sides)
        alarms += bool(found.worse or found.better)
    return alarms / comparisons


@pytest.mark.parametrize("noise", NOISE)
def test_same_against_same_seldom_raises_an_alarm(noise):
    # Without the correction, 20 metrics would give 64%.
    assert alarm_rate(NOISE[noise], (3, 3), 100) <= 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("counts", [(3, 3), (5, 5), (10, 10), (2, 10)], ids=str)
@pytest.mark.parametrize("noise", NOISE)
def test_false_alarm_rate(noise, counts, record_property):
    rate = alarm_rate(NOISE[noise], counts, 2000)
    record_property("false_alarms", rate)
    assert rate <= 0.05


def test_a_fifth_slower_is_caught_through_noise():
    assert alarm_rate(lambda rng: rng.gauss(1000, 30), (5, 5), 100, slowdown=0.8) >= 0.95


def change(*path, to):
    def edit(record):
        *tables, key = path
        for name in tables:
            record = record[name]
        record[key] = to

    return edit


@pytest.mark.parametrize(
    ("edit", "line"),
    [
        (change("kernel", "release", to="6.13"), "-> 6.13"),
        (change("packages", to={"redis": "7"}), "packages.redis: none -> 7"),
        (change("host", "name", to="other"), "host.name: "),
        (change("qemu", to="10"), "qemu: "),
        (change("status", to="interrupted"), "the new run is interrupted"),
        (change("warnings", to=["the host is busy"]), "the new run warns: the host is busy"),
        (change("experiment", "setups", 1, "systems", "puma", "seal", to=True), "seal: none"),
    ],
)
def test_what_else_differs_is_named(edit, line):
    found = compared(STEADY, STEADY, edit)
    assert [line in each for each in found.differences] == [True]
    assert set(verdicts(found).values()) == {"not distinguishable"}


@pytest.mark.parametrize(
    "edit",
    [
        change("accelerator", to="kvm"),
        change("host", "cpu", to="other"),
        change("trace", to=True),
        change("workers", to={"default": {"accelerator": "kvm"}}),
    ],
)
def test_times_from_unlike_machines_are_not_judged(edit):
    found = compared(STEADY, times(STEADY, 2), edit)
    assert verdicts(found) == {"ops_per_s": "not judged", "disk_reads_per_op": "worse"}
    assert len(found.differences) == 1


def limited(record):
    record["experiment"]["text"] += "memory_limit = 5\n"
    record["experiment"]["setups"][1]["workloads"]["fio"]["memory_limit"] = 5


@pytest.mark.parametrize(
    ("after", "edit", "message"),
    [
        (STEADY, change("experiment", "scale", to="paper"), "scales are"),
        (
            STEADY,
            change("experiment", "setups", 1, "guests", "borrower", "memory", to=1),
            "guests.borrower.memory: 134217728 -> 1",
        ),
        (STEADY, limited, "workloads.fio.memory_limit: none -> 5"),
        ({"latency_us": [1, 2]}, change("error", to=None), "share no figure"),
        ({"ops_per_s": [1]}, change("error", to=None), "at least two repeats"),
    ],
)
def test_runs_that_measured_different_things_are_refused(after, edit, message):
    with pytest.raises(IncomparableError, match=message):
        compared(STEADY, after, edit)


def test_a_figure_that_one_run_lacks_is_named():
    found = compared(STEADY, {"ops_per_s": STEADY["ops_per_s"]})
    assert found.differences == ["only the base run has disk_reads_per_op"]


def test_the_command(tmp_path):
    for name, factor in (("a", 1), ("b", 1.001), ("slow", 0.8)):
        runs.write(runs.made_up(tmp_path / name, times(STEADY, factor)))

    def run(new, *options):
        words = [sys.executable, "-m", "pagecommons", "compare", "--base", "a", "--new", new]
        return subprocess.run([*words, *options], cwd=tmp_path, capture_output=True, text=True)

    same, slow, itself = run("b", "--json"), run("slow"), run("a")
    assert (same.returncode, slow.returncode, itself.returncode) == (0, 3, 1)
    assert {each["verdict"] for each in json.loads(same.stdout)["changes"]} == {
        "not distinguishable"
    }
    assert "worse: puma, borrower: ops_per_s 0.800x (0.7" in slow.stdout
    assert itself.stderr == "error: cannot compare a with a: they are the same run\n"
