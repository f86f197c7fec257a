"""Draws a report's charts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, pairwise
from typing import TYPE_CHECKING

from markupsafe import Markup

from pagecommons.results import page
from pagecommons.results.comparison import Change
from pagecommons.results.report.curves import Plot
from pagecommons.results.report.figures import Figure
from pagecommons.results.report.sweeps import Sweep
from pagecommons.results.statistics import Estimate
from pagecommons.results.table import number, times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_BLACK, _RED, _GREEN = "#1f2328", "#c4262e", "#1a7f37"
_LONGEST_NAME = 26
# Of an axis: values any closer would have labels that overlap.
_NARROWEST_GAP = 0.15
_WIDEST_RATIO = 4.0
_MARKERS = "osD^vP*Xh"

Colours = Mapping[str, str]


@dataclass(frozen=True)
class Picture:
    """A chart, its caption, and the colour of each name that the chart does not spell out."""

    title: str
    note: str
    svg: Markup
    key: Colours = field(default_factory=dict)


def palette(names: Sequence[str], baseline: str | None = None) -> dict[str, str]:
    """Return a colour for each name: grey for the baseline."""
    colours = cycle(page.COLOURS)
    return {name: page.GREY if name == baseline else next(colours) for name in dict.fromkeys(names)}


def spread(found: Estimate) -> str:
    """Return a mean with its interval, if it has one."""
    return number(found.mean) + ("" if found.margin is None else f" ± {number(found.margin)}")


def bars(figure: Figure, colours: Colours) -> Picture:
    """Draw each variant's mean, its interval, its trials, and the bounds of its targets."""
    label = ", ".join(f"{bar.variant} {spread(bar.estimate)}" for bar in figure.bars)
    with page.chart(f"{figure.title}: {label}", height=0.45 + 0.32 * len(figure.bars)) as chart:
        axes = chart.figure.subplots()
        for row, bar in enumerate(figure.bars):
            mean, margin = bar.estimate.mean, bar.estimate.margin
            axes.barh(row, mean, 0.68, color=colours[bar.variant], alpha=0.8)
            if margin is not None:
                axes.errorbar(mean, row, xerr=margin, color=_BLACK, capsize=3, elinewidth=1)
                rows = [row] * len(bar.values)
                axes.plot(bar.values, rows, "o", ms=3, mfc="white", mec=_BLACK, mew=0.7)
            for bound in bar.bounds:
                axes.plot([bound] * 2, [row - 0.46, row + 0.46], color=_RED, clip_on=False)
        if all(value >= 0 for bar in figure.bars for value in (*bar.values, *bar.bounds)):
            axes.set_xlim(left=0)
        _rows(axes, [b.variant for b in figure.bars], [spread(b.estimate) for b in figure.bars])
        _numbers(axes.xaxis, 3)
    return Picture(figure.title, _direction(figure), chart.svg)


def sweep(found: Sweep, figures: Mapping[str, Figure], colours: Colours) -> Picture:
    """Draw one metric against a setting, given its figure in each case."""
    first, values = next(iter(figures.values())), sorted(set(found.values.values()))
    to_scale = min(b - a for a, b in pairwise(values)) >= _NARROWEST_GAP * (values[-1] - values[0])
    places = {case: x if to_scale else values.index(x) for case, x in found.values.items()}
    key = {}
    with page.chart(f"{first.title} against {found.setting}") as chart:
        axes = chart.figure.subplots()
        for (variant, colour), marker in zip(colours.items(), cycle(_MARKERS)):
            points = [
                (places[case], bar.estimate.mean, bar.estimate.margin or 0)
                for case, figure in figures.items()
                for bar in figure.bars
                if bar.variant == variant and variant in found.variants
            ]
            if points:
                x, y, margins = zip(*points, strict=True)
                axes.errorbar(x, y, margins, color=colour, marker=marker, elinewidth=1)
                key[variant] = colour
        ticks = {place: found.label(case) for case, place in places.items()}
        axes.set_xticks(list(ticks), list(ticks.values()), rotation=45 if len(ticks) > 6 else 0)
        axes.set_xlabel(_short(found.setting, 50) + ("" if to_scale else " (not to scale)"))
        lowest = min(bar.estimate.mean for figure in figures.values() for bar in figure.bars)
        _upright(axes, from_zero=lowest >= 0)
    return Picture(first.title, _direction(first), chart.svg, key)


def over_time(plot: Plot, colours: Colours) -> Picture:
    """Draw the first repeat of each line in full, and the others faintly."""
    key = {name: colour for name, colour in colours.items() if name in plot.lines}
    key = key if plot.of_variants else palette(sorted(plot.lines))
    style = "steps-post" if plot.stepped else "default"
    with page.chart(f"{plot.title}, over time", height=2.3) as chart:
        axes = chart.figure.subplots()
        for name, colour in key.items():
            for index, line in enumerate(filter(None, plot.lines[name])):
                x, y = zip(*line, strict=True)
                width, alpha = (1, 0.4) if index else (1.6, 1)
                axes.plot(x, y, color=colour, drawstyle=style, linewidth=width, alpha=alpha)
        for name, time in plot.events.items():
            axes.axvline(time, color=page.GREY, linestyle=":", linewidth=1)
            top = axes.get_xaxis_transform()
            axes.text(time, 1.01, _short(name, 12), transform=top, ha="center", va="bottom")
        axes.update_datalim([(0, 0)])  # also for a workload that starts late
        axes.autoscale_view()
        axes.set_xlabel("seconds")
        _upright(axes, from_zero=True)
    return Picture(plot.title, plot.unit, chart.svg, key)


def ratios(title: str, changes: Sequence[Change]) -> Picture:
    """Draw one metric's ratios, new over base.  An interval may run off the chart."""
    known = [(each, each.ratio) for each in changes if each.ratio and each.ratio > 0]
    ends = [x for each, _ in known for x in (each.low, each.high) if x and x > 0]
    reach = min(max((max(x, 1 / x) for x in ends), default=1), _WIDEST_RATIO)
    reach = max(1.01, reach, *(max(ratio, 1 / ratio) for _, ratio in known))
    edge = reach**1.15
    with page.chart(f"{title}, new over base", height=0.45 + 0.32 * len(known)) as chart:
        axes = chart.figure.subplots()
        axes.set_xscale("log")
        axes.axvline(1, color=_BLACK, linewidth=0.8)
        for row, (each, ratio) in enumerate(known):
            colour = {"better": _GREEN, "worse": _RED}.get(each.verdict, page.GREY)
            if each.low is not None and each.high is not None:
                axes.plot([max(each.low, 1 / edge), min(each.high, edge)], [row] * 2, color=colour)
            axes.plot(ratio, row, "o", color=colour, markersize=6)
        axes.set_xlim(1 / edge, edge)
        axes.set_xticks([1 / reach, 1, reach], [f"{x:.3g}x" for x in (1 / reach, 1, reach)])
        axes.minorticks_off()
        _rows(axes, [each.key.variant for each, _ in known], [times(x) for _, x in known])
    return Picture(title, "new over base", chart.svg)


def _direction(figure: Figure) -> str:
    return f"{figure.unit}, {figure.better} is better"


def _rows(axes: "Axes", names: Sequence[str], values: Sequence[str]) -> None:
    """Name each row on the left, and give its value on the right."""
    axes.set_ylim(len(names) - 0.45, -0.55)
    axes.set_yticks(range(len(names)), [_short(name, _LONGEST_NAME) for name in names])
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    for row, value in enumerate(values):
        axes.text(1.02, row, _short(value, 24), transform=axes.get_yaxis_transform(), va="center")


def _upright(axes: "Axes", from_zero: bool) -> None:
    if from_zero:
        axes.set_ylim(0, max(axes.dataLim.y1, 0) * 1.06 or 1)
    axes.grid(axis="y")
    _numbers(axes.yaxis, 5)


def _numbers(axis: "Axis", most: int) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(most + 1, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: _tick(value))


def _tick(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def _short(name: str, limit: int) -> str:
    name = " ".join(name.split())
    return name if len(name) <= limit else f"{name[: limit // 2]}…{name[1 - limit // 2 :]}"
