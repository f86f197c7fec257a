"""Welch's interval for the change in one figure between two sets of repeats."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import stdtrit

from pagecommons.base.metric import Metric

# A few repeats can agree by chance: a percentile falls in the same bucket, or a rare event comes
# once in each.  So no figure is taken to have a smaller standard deviation than these.
_LEAST_TIMED = 0.01
_LEAST_COUNTED = 0.001
_LEAST_WHOLE = 0.5
_LEAST_BY_UNIT = {
    **dict.fromkeys(("reads/op", "writes/op", "pages/op"), 0.001),
    **dict.fromkeys(("%", "points", "MiB"), 0.1),
    "B/op": 4.096,
}


@dataclass(frozen=True)
class Interval:
    """Two means, their ratio with its bounds, and the sign of a change that is beyond doubt."""

    base: float
    new: float
    ratio: float | None
    low: float | None
    high: float | None
    sign: int


def between(
    base: Sequence[float], new: Sequence[float], metric: Metric, alpha: float, tolerance: float
) -> Interval:
    """Compare two or more repeats on each side, at a confidence of 1 - `alpha`.

    Positive figures are compared by their logarithms, so that the means are geometric.
    A change has a sign only if the whole interval is more than `tolerance` away from 1.
    """
    both = [*base, *new]
    relative = _LEAST_TIMED if metric.timed else _LEAST_COUNTED
    whole = all(value == round(value) for value in both)
    # Of a count for each operation, 0 or 1 is as exact as 0.5.
    absolute = _LEAST_BY_UNIT.get(metric.unit, _LEAST_WHOLE if whole else 0.0)
    size = statistics.fmean(map(abs, both))
    if min(both) > 0:
        logs = [[math.log(value) for value in side] for side in (base, new)]
        before, after = map(statistics.fmean, logs)
        margin = _margin(logs[0], logs[1], max(relative, absolute / size), alpha)
        change = after - before
        sign = _sign(change, margin + math.log1p(tolerance))
        bounds = (_exp(change - margin), _exp(change + margin))
        return Interval(_exp(before), _exp(after), _exp(change), *bounds, sign)
    before, after = statistics.fmean(base), statistics.fmean(new)
    margin = _margin(base, new, max(relative * size, absolute), alpha)
    sign = _sign(after - before, margin + tolerance * abs(before))
    if before <= 0 or min(both) < 0:
        return Interval(before, after, None, None, None, sign)
    bounds = (max(after - margin, 0) / before, (after + margin) / before)
    return Interval(before, after, after / before, *bounds, sign)


def _margin(base: Sequence[float], new: Sequence[float], least: float, alpha: float) -> float:
    """Return half the width of the interval for the difference of two means."""
    sides = [(len(side), max(statistics.stdev(side), least)) for side in (base, new)]
    if not (widest := max(deviation for _, deviation in sides)):
        return 0.0
    variances = [(count, (deviation / widest) ** 2) for count, deviation in sides]
    apart = sum(variance / count for count, variance in variances)
    freedom = apart**2 / sum((variance / count) ** 2 / (count - 1) for count, variance in variances)
    # With unequal counts, Welch's error is too small whenever the few repeats happen to agree.
    pooled = sum(variance * (count - 1) for count, variance in variances)
    pooled *= (1 / len(base) + 1 / len(new)) / (len(base) + len(new) - 2)
    return float(stdtrit(freedom, 1 - alpha / 2)) * widest * math.sqrt(max(apart, pooled))


def _sign(change: float, doubt: float) -> int:
    return (change > doubt) - (change < -doubt)


def _exp(power: float) -> float:
    # Two repeats that disagree give a bound beyond any float.
    return math.exp(min(power, 700))
