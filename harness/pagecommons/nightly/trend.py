"""The trend page: how each night ended, and each case's figures from night to night."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

from markupsafe import Markup

from pagecommons.nightly import judge, summary
from pagecommons.nightly.night import STAGES, TROUBLES, Entry, Figure, Night, tally
from pagecommons.results import page

NIGHTS = 60

_CHARTS = 6
_LEAST_SPAN = 0.1
_WORSE = "#c4262e"

# A case's entry in each night that has one, by the night's number.
Entries = Mapping[int, Entry]


@dataclass(frozen=True)
class Chart:
    """One metric of one guest, with a colour for each variant."""

    caption: str
    svg: Markup
    colours: Mapping[str, str]


@dataclass(frozen=True)
class Case:
    """A case at one scale.  `latest` is the last night that took it to an end."""

    name: str
    scale: str
    baseline: int | None
    latest: int
    entry: Entry
    charts: Sequence[Chart]


def render(nights: Sequence[Night], baselines: Mapping[str, Mapping[str, int]]) -> str:
    """Return the page of some nights, given the oldest first."""
    by_case: dict[tuple[str, str], dict[int, Entry]] = defaultdict(dict)
    for night in nights:
        for entry in night.of("experiments"):
            if entry.figures or entry.status in TROUBLES:
                by_case[entry.name, night.scale][night.number] = entry
    cases = []
    for (name, scale), entries in sorted(by_case.items()):
        baseline, latest = baselines.get(scale, {}).get(name), max(entries)
        charts = list(_charts(name, entries, baseline))
        cases.append(Case(name, scale, baseline, latest, entries[latest], charts))
    return page.render(
        "pagecommons.nightly",
        "trend.html.j2",
        nights=nights,
        cases=cases,
        stages=("build", *STAGES),
        troubles=TROUBLES,
        tally=tally,
        summary=summary,
        describe=judge.describe,
    )


def _charts(name: str, entries: Entries, baseline: int | None) -> Iterator[Chart]:
    """Draw what has regressed, the latest first, then the headlines."""
    newest_first = list(entries.values())[::-1]
    worse = [(s.vm, s.metric) for e in newest_first for s in e.shifts if s.verdict == "worse"]
    figures = next((entry.figures for entry in newest_first if entry.figures), [])
    headlines = [(figure.vm, figure.metric) for figure in figures if figure.headline]
    for vm, metric in list(dict.fromkeys([*worse, *headlines]))[:_CHARTS]:
        lines: dict[str, dict[int, Figure]] = defaultdict(dict)
        for number, entry in entries.items():
            for figure in entry.figures:
                if (figure.vm, figure.metric) == (vm, metric):
                    lines[figure.variant][number] = last = figure
        if lines:
            caption = f"{metric} in {vm}: {last.better} is better"
            colours = dict(zip(lines, cycle(page.COLOURS), strict=False))
            with page.chart(f"{name}: {metric} in {vm}") as drawn:
                _draw(drawn, lines, colours, entries, baseline, last.unit)
            yield Chart(caption, drawn.svg, colours)


def _draw(
    chart: page.Chart,
    lines: Mapping[str, Mapping[int, Figure]],
    colours: Mapping[str, str],
    entries: Entries,
    baseline: int | None,
    unit: str,
) -> None:
    from matplotlib.ticker import MaxNLocator

    axes = chart.figure.subplots()
    for variant, points in lines.items():
        # A change of unit starts the line afresh.
        shown = {number: figure for number, figure in points.items() if figure.unit == unit}
        means = [figure.mean for figure in shown.values()]
        margins = [figure.margin or 0 for figure in shown.values()]
        axes.errorbar(list(shown), means, margins, color=colours[variant], marker="o", elinewidth=1)
        for number, figure in shown.items():
            worse = (s for s in entries[number].shifts if s.verdict == "worse")
            if any(
                (s.vm, s.metric, s.variant) == (figure.vm, figure.metric, variant) for s in worse
            ):
                axes.plot(number, figure.mean, "o", color=_WORSE, markersize=11, fillstyle="none")
    if baseline in entries:
        axes.axvline(baseline or 0, color=page.GREY, linestyle="--", linewidth=1, zorder=0)
    axes.set(xlabel="night", ylabel=unit, xlim=(min(entries) - 0.5, max(entries) + 0.5))
    axes.margins(y=0.12)
    # Or the least scatter would fill the chart, and look like a change.
    low, high = axes.get_ylim()
    if (spare := _LEAST_SPAN * abs(high) - (high - low)) > 0:
        axes.set_ylim(low - spare / 2, high + spare / 2)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(axis="y")
