"""Says for each figure of two runs whether it got better or worse."""

from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal

from pagecommons.base.metric import Metric
from pagecommons.results import differences, interval
from pagecommons.results.differences import IncomparableError
from pagecommons.results.statistics import Key
from pagecommons.results.store import Run

__all__ = ["ALPHA", "Change", "Comparison", "IncomparableError", "compare"]

ALPHA = 0.05
# A host drifts between one run and the next, and the repeats within a run do not show it.
# These allow for the part that its measured speed does not show either.
TIMED_TOLERANCE = 0.05
COUNTED_TOLERANCE = 0.01

Verdict = Literal["better", "worse", "not distinguishable", "not judged"]


@dataclass(frozen=True)
class Change:
    """One figure in both runs.  `ratio` is new over base, between `low` and `high`."""

    key: Key
    unit: str
    timed: bool
    base: float
    new: float
    ratio: float | None
    low: float | None
    high: float | None
    verdict: Verdict
    why: str = ""  # it is not judged
    seems: Verdict | None = None  # but for the change in the host's speed


@dataclass(frozen=True)
class Comparison:
    """Every figure that two runs share.  All intervals hold together, at 1 - `alpha`."""

    changes: list[Change]
    differences: list[str]
    alpha: float
    interleaved: bool

    @property
    def worse(self) -> list[Change]:
        """The regressions."""
        return [change for change in self.changes if change.verdict == "worse"]

    @property
    def better(self) -> list[Change]:
        """The improvements."""
        return [change for change in self.changes if change.verdict == "better"]

    @property
    def suspects(self) -> list[Change]:
        """What seems worse, by no more than the host may be to blame for."""
        return [change for change in self.changes if change.seems == "worse"]

    def record(self) -> dict[str, Any]:
        """Return it as comparison.json holds it."""
        changes = [asdict(change) for change in self.changes]
        flat = [change.pop("key")._asdict() | change for change in changes]
        return {"format": 1, **asdict(self), "changes": flat}


def compare(base: Run, new: Run, alpha: float = ALPHA) -> Comparison:
    """Compare two runs, or raise IncomparableError.

    Between runs that differ in nothing, `alpha` bounds the chance that any figure at all is
    called better or worse: it is divided among the figures (Bonferroni's correction).
    """
    try:
        return _compare(base, new, alpha)
    except IncomparableError as error:
        raise IncomparableError(f"cannot compare {base.path} with {new.path}: {error}") from None


def _compare(base: Run, new: Run, alpha: float) -> Comparison:
    if base.path.resolve() == new.path.resolve():
        raise IncomparableError("they are the same run")
    before, after = _figures(base), _figures(new)
    shared = [key for key in after if key in before]
    if not shared:
        raise IncomparableError(f"they share no figure: {_contents(base)}; {_contents(new)}")
    setups = dict.fromkeys((key.case, key.variant) for key in shared)
    notes = differences.describe(base.record, new.record, setups)
    notes += _gaps("base", base, before, after) + _gaps("new", new, after, before)
    reasons = {key: _obstacle(key, base, new, before[key], after[key]) for key in shared}
    if all(reasons.values()):
        raise IncomparableError(f"no figure can be judged: {reasons[shared[0]]}")
    # A figure that never varies cannot raise a false alarm, and so needs no part of alpha.
    tested = sum(not reasons[key] and len({*before[key], *after[key]}) > 1 for key in shared)
    interleaved = _interleaved(base, new)
    cases = () if interleaved else dict.fromkeys(case for case, _ in setups)
    speeds = {case: differences.host_speed(base.record, new.record, case) for case in cases}
    notes += [
        f"the host's speed in case {case}: {speed:.2f}x"
        for case, speed in speeds.items()
        if speed and _drift(speed) > 1 + TIMED_TOLERANCE
    ]
    changes = []
    for key in shared:
        declared = new.record["metrics"][key.metric]
        metric = Metric(declared["unit"], declared["better"], declared["timed"])
        known = (key, metric.unit, metric.timed)
        if why := reasons[key]:
            old, now = (sum(side[key]) / len(side[key]) for side in (before, after))
            ratio = now / old if old > 0 else None
            changes.append(Change(*known, old, now, ratio, None, None, "not judged", why))
            continue
        tolerance = 0 if interleaved else TIMED_TOLERANCE if metric.timed else COUNTED_TOLERANCE
        within = partial(interval.between, before[key], after[key], metric, alpha / (tested or 1))
        found = within(tolerance)
        ratios = (found.ratio, found.low, found.high)
        change = Change(*known, found.base, found.new, *ratios, _verdict(found.sign, metric))
        # A figure may follow the host's speed wholly, or not at all, so none is corrected for it.
        speed = speeds.get(key.case)
        if (
            speed
            and _may_follow(change, speed)
            and not within((1 + tolerance) * _drift(speed) - 1).sign
        ):
            why = f"the host ran at {speed:.2f}x its speed in the base run, which may be the cause"
            change = replace(change, verdict="not judged", why=why, seems=change.verdict)
        changes.append(change)
    return Comparison(changes, notes, alpha, interleaved)


def _drift(speed: float) -> float:
    return max(speed, 1 / speed)


def _may_follow(change: Change, speed: float) -> bool:
    """Tell whether a host at this speed could push a figure the way that it went.

    A count can go either way: in a fixed time, a faster run warms its cache further.
    """
    if change.verdict not in ("better", "worse"):
        return False
    return not change.timed or (change.verdict == "worse") == (speed < 1)


def _verdict(sign: int, metric: Metric) -> Verdict:
    if not sign:
        return "not distinguishable"
    return "better" if (sign > 0) == (metric.better == "higher") else "worse"


def _figures(run: Run) -> dict[Key, list[float]]:
    figures = defaultdict(list)
    for sample in run.samples:
        figures[Key(sample.case, sample.vm, sample.metric, sample.variant)].append(sample.value)
    return dict(figures)


def _contents(run: Run) -> str:
    cases = ", ".join(dict.fromkeys(sample.case for sample in run.samples))
    name = run.record["experiment"]["name"]
    return f"{run.path} has {f'{name}, cases {cases}' if cases else 'no sample'}"


def _obstacle(key: Key, base: Run, new: Run, before: list[float], after: list[float]) -> str:
    """Return why a figure cannot be judged, or nothing."""
    first, second = (run.record["metrics"][key.metric] for run in (base, new))
    if first["unit"] != second["unit"]:
        return f"it was in {first['unit']} and is in {second['unit']}"
    if min(len(before), len(after)) < 2:
        return "it takes at least two repeats on each side"
    if second["timed"] and differences.other_clock(base.record, new.record, key.case):
        return "times need the same accelerator, processors and tracing"
    return ""


def _gaps(
    side: str, run: Run, own: dict[Key, list[float]], other: dict[Key, list[float]]
) -> list[str]:
    """Return what casts doubt on one run, and what only it has."""
    notes = [f"the {side} run warns: {warning}" for warning in run.record["warnings"]]
    if run.record["status"] != "complete":
        notes.append(f"the {side} run is {run.record['status']}")
    cases, setups = {key.case for key in other}, {(key.case, key.variant) for key in other}

    def name(key: Key) -> str:
        if key.case not in cases:
            return f"case {key.case}"
        return key.metric if (key.case, key.variant) in setups else f"variant {key.variant}"

    if alone := dict.fromkeys(name(key) for key in own if key not in other):
        notes.append(f"only the {side} run has {', '.join(alone)}")
    return notes


def _interleaved(base: Run, new: Run) -> bool:
    """Tell whether one run is the other's `--against`."""
    return any(
        run.record.get("against")
        and (run.path / run.record["against"]["folder"]).resolve() == other.path.resolve()
        for run, other in ((base, new), (new, base))
    )
