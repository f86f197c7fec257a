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

# A target's keys that name its reference, and the field of Key that each replaces.
_RELATIVE = {"relative_to": "variant", "relative_to_case": "case", "relative_to_metric": "metric"}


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


def is_relative(target: Mapping[str, Any]) -> bool:
    """Tell whether a target's bounds are ratios to another mean, or differences from it."""
    return any(target.get(key) is not None for key in _RELATIVE)


def judge(target: Mapping[str, Any], estimates: Mapping[Key, Estimate]) -> dict[str, Any]:
    """Return a target of run.json with its `value` and its `verdict`.

    Of a `best_of`, `variant` becomes the one that was judged.
    """
    key = Key(*(target[field] for field in Key._fields))
    rivals = [key._replace(variant=name) for name in target.get("best_of") or [key.variant]]
    measured = [rival for rival in rivals if rival in estimates]
    best = min if target.get("better") == "lower" else max
    key = best(measured, key=lambda rival: estimates[rival].mean, default=key)
    found = estimates.get(key)
    reference: Estimate | None = Estimate(1, 1.0, None)
    if is_relative(target):
        other = {field: target[name] for name, field in _RELATIVE.items() if target.get(name)}
        reference = estimates.get(key._replace(**other))
    if found is None or reference is None:
        return {**target, "value": None, "verdict": "not measured"}
    value = found.mean - reference.mean if target.get("difference") else ratio(found, reference)
    # Something is infinitely many times nothing; nothing is no multiple at all.
    judged = value if value is not None else math.inf if found.mean else 0.0
    low, high = target["at_least"], target["at_most"]
    met = (low is None or judged >= low) and (high is None or judged <= high)
    # A rival that did not run might have met it.
    verdict = "met" if met else "missed" if measured == rivals else "not measured"
    return {**target, "variant": key.variant, "value": value, "verdict": verdict}


def judge_condition(condition: Mapping[str, Any], samples: Sequence[Sample]) -> dict[str, Any]:
    """As `judge`, for an entry of `valid_if`.  One for `each_trial` must hold in every repeat."""
    whole = judge(condition, summarise(samples))
    repeats = sorted({sample.repeat for sample in samples}) if condition["each_trial"] else []
    each = (judge(condition, summarise(s for s in samples if s.repeat == n)) for n in repeats)
    return next((found for found in each if found["verdict"] == "missed"), whole)
