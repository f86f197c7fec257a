"""A run's samples by metric, and which of the metrics deserve a chart."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pagecommons.results import statistics
from pagecommons.results.statistics import Estimate, Key
from pagecommons.results.store import Run


@dataclass(frozen=True)
class Bar:
    """One variant's repeats.  `ratio` is to the baseline; `bounds` are what targets ask of it."""

    variant: str
    values: Sequence[float]
    estimate: Estimate
    ratio: float | None
    bounds: Sequence[float]


@dataclass(frozen=True)
class Figure:
    """One metric of one guest in one case."""

    vm: str
    metric: str
    title: str
    unit: str
    better: str
    bars: Sequence[Bar]
    targeted: bool


def by_case(run: Run) -> dict[str, list[Figure]]:
    """Return every figure, with the cases and the variants in the experiment's order."""
    experiment = run.record["experiment"]
    values: dict[str, dict[tuple[str, str], dict[str, list[float]]]] = {
        case: {} for case in experiment["cases"]
    }
    for sample in run.samples:
        metrics = values.setdefault(sample.case, {})
        variants = metrics.setdefault((sample.vm, sample.metric), defaultdict(list))
        variants[sample.variant].append(sample.value)
    return {case: list(_figures(run, case, own)) for case, own in values.items() if own}


def _figures(
    run: Run, case: str, values: Mapping[tuple[str, str], Mapping[str, list[float]]]
) -> Iterator[Figure]:
    record, vms = run.record, list(dict.fromkeys(vm for vm, _ in values))
    metrics = list(record["metrics"])
    for vm, metric in sorted(values, key=lambda key: (vms.index(key[0]), metrics.index(key[1]))):
        own = values[vm, metric]
        order = dict.fromkeys([*record["experiment"]["variants"], *own])
        estimates = {name: statistics.estimate(own[name]) for name in order if name in own}
        baseline = estimates.get(record["experiment"]["baseline"])
        targets = [t for t in record["targets"] if _key(t)[:3] == (case, vm, metric)]
        bars = []
        for name, found in estimates.items():
            bounds = [b for t in targets if t["variant"] == name for b in _bounds(t, found.mean)]
            bars.append(Bar(name, own[name], found, statistics.ratio(found, baseline), bounds))
        title = f"{vm}: {metric}" if len(vms) > 1 else metric
        declared = record["metrics"][metric]
        yield Figure(vm, metric, title, declared["unit"], declared["better"], bars, bool(targets))


def _key(target: Mapping[str, Any]) -> Key:
    return Key(*(target[name] for name in Key._fields))


def _bounds(target: Mapping[str, Any], mean: float) -> Iterator[float]:
    """Yield a target's bounds in the metric's own unit, where they are known."""
    value = target.get("value")
    for bound in (target[key] for key in ("at_least", "at_most") if target[key] is not None):
        if not statistics.is_relative(target):
            yield bound
        elif target.get("difference") and value is not None:
            yield mean - value + bound
        elif value:
            yield mean / value * bound


def essential(figures: Sequence[Figure]) -> list[Figure]:
    """Return the targets' figures and each workload's speed, or else the first figure."""
    speeds = (each for each in figures if each.metric.rpartition(".")[2] == "ops_per_s")
    chosen = [each for each in figures if each.targeted]
    return chosen + [each for each in speeds if not each.targeted] or list(figures[:1])


def headlines(figures: Sequence[Figure], enough: int) -> list[Figure]:
    """Return the essential figures and, if they are few, some that tell the variants apart."""
    chosen = essential(figures)
    others = [f for f in figures if f not in chosen and len({b.estimate.mean for b in f.bars}) > 1]
    return chosen + others[: max(0, enough - len(chosen))]
