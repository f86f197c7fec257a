"""Throughput and memory over time, from the raw counters of a case's trials."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import pandas

from pagecommons.base.units import KIB, MIB

# More than a chart has room for.
MAX_POINTS = 150
_PAGE = 4 * KIB / MIB
_MANY_GUESTS = 3

# A chart for each guest, with a line for each variant.  Each is a sum of counters of pages.
_OF_GUESTS = {
    "Page cache": {"vmstat.nr_active_file": 1, "vmstat.nr_inactive_file": 1},
    "Free memory": {"vmstat.nr_free_pages": 1},
    "Balloon": {"vmstat.balloon_inflate": 1, "vmstat.balloon_deflate": -1},
    "Memory lent": {"puma.lent_pages": 1},
    "DoubleDecker's memory store": {"doubledecker.memory.used": 1},
    "DoubleDecker's SSD store": {"doubledecker.ssd.used": 1},
}
# A chart for each variant, with a line for each workload.  These count bytes.
_OF_WORKLOADS = {
    "Memory of each cgroup": re.compile(r"cgroup\.(.+)\.memory\.current"),
    "Host's cache held by each pool": re.compile(r"pool\.(.+)\.used"),
}
_OPS = re.compile(r"workload\.(.+)\.ops")
_EVENT = re.compile(r"event\.(.+)")

Line = list[tuple[float, float]]


@dataclass
class Plot:
    """A chart.  A name in `lines` is a variant's or a workload's, and has a line a repeat."""

    title: str
    unit: str
    of_variants: bool = True
    stepped: bool = False  # each value holds until the next
    lines: dict[str, list[Line]] = field(default_factory=lambda: defaultdict(list))
    events: dict[str, float] = field(default_factory=dict)


def plots(trials: Sequence[tuple[str, pandas.DataFrame]]) -> list[Plot]:
    """Return the charts of one case, given each trial's variant and series."""
    found: dict[str, Plot] = {}
    for variant, points in trials:
        guests = {
            str(vm): own.pivot_table("value", "time_s", "counter", "last").astype(float)
            for vm, own in points.groupby("vm", sort=False)
        }
        events = {
            name: float(times.index[0])
            for counters in guests.values()
            for name, times in _matching(_EVENT, counters)
        }
        for plot, name, line in _lines(variant, guests):
            plot = found.setdefault(plot.title, plot)
            plot.lines[name].append(line)
            plot.events = events | plot.events
    drawn = (plot for plot in found.values() if _shows_something(plot))
    return sorted(drawn, key=lambda plot: (not plot.stepped, not plot.of_variants))


def _lines(
    variant: str, guests: Mapping[str, pandas.DataFrame]
) -> Iterator[tuple[Plot, str, Line]]:
    for vm, counters in guests.items():
        for name, done in _matching(_OPS, counters):
            yield Plot(f"Throughput of {name}", "ops/s", stepped=True), variant, rates(_line(done))
        for title, terms in _OF_GUESTS.items():
            crowded = title == "Free memory" and len(guests) >= _MANY_GUESTS
            if set(terms) <= set(counters) and not crowded:
                pages = counters[list(terms)].dropna().dot(pandas.Series(terms))
                yield Plot(f"{title} in {vm}", "MiB"), variant, _thinned(_line(pages * _PAGE))
        for title, pattern in _OF_WORKLOADS.items():
            for name, size in _matching(pattern, counters):
                plot = Plot(f"{title}, under {variant}", "MiB", of_variants=False)
                yield plot, name, _thinned(_line(size / MIB))


def _matching(
    pattern: re.Pattern[str], counters: pandas.DataFrame
) -> Iterator[tuple[str, "pandas.Series[float]"]]:
    for counter in counters.columns:
        if match := pattern.fullmatch(counter):
            yield match[1], counters[counter].dropna()


def _line(values: "pandas.Series[float]") -> Line:
    return list(zip(values.index.tolist(), values.tolist(), strict=True))


def _thinned(line: Line) -> Line:
    """Keep the ends, and the lowest and highest point of each stretch, so that no spike is lost."""
    if len(line) <= 2 * MAX_POINTS:
        return line
    step = -(-len(line) // MAX_POINTS)
    stretches = (line[start : start + step] for start in range(0, len(line), step))
    kept = {pick(part, key=lambda point: point[1]) for part in stretches for pick in (min, max)}
    return sorted({line[0], *kept, line[-1]})


def rates(totals: Line) -> Line:
    """Return the rate from each time to the next, and then the last time with the last rate."""
    shortest = (totals[-1][0] - totals[0][0]) / MAX_POINTS
    kept = totals[:1]
    for point in totals[1:-1]:
        # A sliver at the end would have a wild rate.
        if min(point[0] - kept[-1][0], totals[-1][0] - point[0]) >= shortest:
            kept.append(point)
    edges = pairwise([*kept, totals[-1]] if len(totals) > 1 else [])
    line = [
        (began, (after - before) / (ended - began)) for (began, before), (ended, after) in edges
    ]
    return [*line, (totals[-1][0], line[-1][1])] if line else []


def _shows_something(plot: Plot) -> bool:
    return any(value for lines in plot.lines.values() for line in lines for _, value in line)
