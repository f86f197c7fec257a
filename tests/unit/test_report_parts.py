"""Which cases are a sweep, and what a trial's counters become."""

import random
from itertools import pairwise

import pandas
import pytest

from pagecommons.base.units import MIB
from pagecommons.experiments import loader
from pagecommons.results.report import curves, sweeps
from pagecommons.results.store import Point


def swept(setups):
    return [(s.setting, [s.label(case) for case in s.values]) for s in sweeps.find(setups)]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("puma-latency", [("systems.link.delay", ["0 ms", "2 ms", "10 ms", "50 ms"])]),
        ("puma-sizes", [("guests.lender.memory", ["112 MiB", "160 MiB", "208 MiB", "304 MiB"])]),
        ("puma-peers", [("workloads.load.readers", ["1", "4", "16"])]),
        ("unmapped-control", []),
    ],
)
def test_the_built_in_sweeps(name, expected):
    setups = loader.load(loader.find(name), "quick").record()["experiment"]["setups"]
    assert swept(setups) == expected


@pytest.mark.parametrize(
    ("cases", "expected"),
    [
        ([(4, 8), (1, 2), (2, 4)], [("a", ["1", "2", "4"])]),
        ([(1, 2), (2, 4)], []),
        ([(1, 5), (1, 5)], []),
        ([(1, "x"), (2, "y"), (3, "y")], [("a", ["2", "3"])]),
        ([(1, True), (1, False)], []),
        ([(1, 5), (2, 5), (1, 6), (2, 6)], [("a", ["1", "2"])] * 2 + [("b", ["5", "6"])] * 2),
    ],
)
def test_which_cases_are_a_sweep(cases, expected):
    setups = [
        {"case": str(number), "variant": "off", "workloads": {}, "a": a, "b": b}
        for number, (a, b) in enumerate(cases)
    ]
    assert swept(setups) == expected


def plots(*points):
    return {plot.title: plot for plot in curves.plots([("on", pandas.DataFrame(points))])}


def test_counters_become_rates_and_mebibytes():
    found = plots(
        *(Point(t, "a", "workload.w.ops", ops) for t, ops in [(1, 0), (2, 10), (4, 40), (4, 50)]),
        Point(0, "a", "vmstat.balloon_inflate", 768),
        Point(0, "a", "vmstat.balloon_deflate", 256),
        Point(0, "b", "puma.lent_pages", 1024),
        Point(0, "a", "puma.lent_pages", 0),
        Point(3, "a", "cgroup.w.memory.current", 5 * MIB),
        Point(2.5, "a", "event.squeeze", 1),
    )
    assert {title: plot.lines for title, plot in found.items()} == {
        "Throughput of w": {"on": [[(1, 10), (2, 20), (4, 20)]]},
        "Balloon in a": {"on": [[(0, 2)]]},
        "Memory lent in b": {"on": [[(0, 4)]]},
        "Memory of each cgroup, under on": {"w": [[(3, 5)]]},
    }
    assert found["Memory lent in b"].events == {"squeeze": 2.5}


def test_a_long_series_keeps_its_spike():
    points = (Point(t, "a", "puma.lent_pages", 2560 if t == 1234 else 256) for t in range(5000))
    [line] = plots(*points)["Memory lent in a"].lines["on"]
    assert len(line) <= 2 * curves.MAX_POINTS + 2
    assert {(0, 1), (1234, 10), (4999, 1)} <= set(line)


def test_rates_add_up_to_the_operations():
    rng = random.Random(4)
    for _ in range(50):
        totals = [(0, 0)]
        for _ in range(rng.choice([1, 2, 30, 2000])):
            totals.append((totals[-1][0] + rng.uniform(0.01, 2), totals[-1][1] + rng.randrange(99)))
        line = curves.rates(totals)
        assert len(line) <= curves.MAX_POINTS + 1
        area = sum(rate * (end - start) for (start, rate), (end, _) in pairwise(line))
        assert area == pytest.approx(totals[-1][1])
