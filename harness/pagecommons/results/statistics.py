"""Means, their intervals, and whether they meet an experiment's targets."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas
from scipy.special import stdtrit

from pagecommons.results.store import Sample

CONFIDENCE = 0.95


class Key(NamedTuple):
    """What the repeats of one figure have in common."""

    case: str
    vm: str
    metric: str
    variant: str


@dataclass(frozen=True)
class Estimate:
    """A mean, and half the width of its Student interval, which one value does not have."""

    count: int
    mean: float
    margin: float | None


def estimate(values: Sequence[float]) -> Estimate:
    """Summarise the repeats of one figure."""
    count, mean = len(values), statistics.fmean(values)
    if count == 1:
        return Estimate(count, mean, None)
    quantile = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2))
    return Estimate(count, mean, quantile * statistics.stdev(values) / math.sqrt(count))


def summarise(samples: Iterable[Sample]) -> dict[Key, Estimate]:
    """Summarise every figure of a run."""
    frame = pandas.DataFrame(samples, columns=Sample._fields)
    figures = frame.groupby(list(Key._fields), sort=False)["value"]
    return {Key(*map(str, key)): estimate(repeats.tolist()) for key, repeats in figures}


def ratio(found: Estimate, reference: Estimate | None) -> float | None:
    """Return the ratio of two means, if there is one."""
    return found.mean / reference.mean if reference and reference.mean else None


def judge(target: Mapping[str, Any], estimates: Mapping[Key, Estimate]) -> dict[str, Any]:
    """Return a target of run.json with its `value` and its `verdict`."""
    key = Key(*(target[field] for field in Key._fields))
    found, reference = estimates.get(key), Estimate(1, 1.0, None)
    if target["relative_to"] is not None:
        if (other := estimates.get(key._replace(variant=target["relative_to"]))) is None:
            found = None
        else:
            reference = other
    if found is None:
        return {**target, "value": None, "verdict": "not measured"}
    value = ratio(found, reference)
    # Something is infinitely many times nothing; nothing is no multiple at all.
    judged = value if value is not None else math.inf if found.mean else 0.0
    low, high = target["at_least"], target["at_most"]
    met = (low is None or judged >= low) and (high is None or judged <= high)
    return {**target, "value": value, "verdict": "met" if met else "missed"}
