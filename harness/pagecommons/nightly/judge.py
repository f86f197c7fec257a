"""Sets a case's run against its baseline."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from pagecommons.base import project
from pagecommons.nightly.night import Entry, Figure, Shift
from pagecommons.results import statistics, table
from pagecommons.results.comparison import ALPHA, Change, IncomparableError, compare
from pagecommons.results.store import Run

_HEADLINES = 3


def figures(run: Run) -> list[Figure]:
    """Return a run's means.  The headlines are the first that its targets name, or its first."""
    estimates = statistics.summarise(run.samples)
    measured = [(key.vm, key.metric) for key in estimates]
    named = [(target["vm"], target["metric"]) for target in run.record["targets"]]
    headlines = list(dict.fromkeys(each for each in named if each in measured))[:_HEADLINES]
    return [
        Figure(
            vm=key.vm,
            metric=key.metric,
            variant=key.variant,
            unit=run.record["metrics"][key.metric]["unit"],
            better=run.record["metrics"][key.metric]["better"],
            mean=found.mean,
            margin=found.margin,
            headline=(key.vm, key.metric) in (headlines or measured[:1]),
        )
        for key, found in estimates.items()
    ]


def against(entry: Entry, base: Run, run: Run, cases: int, again: Callable[[], Run | None]) -> None:
    """Settle an entry whose run is sound, as one of the night's `cases`.

    The cases divide ALPHA between them, so that it bounds the false alarms of the whole night.
    A figure that is worse must be so in a second run too: the host may have had a bad minute.
    `again` makes that run, if there is time.
    """
    advice = f"If that is meant, `{project.name()} baseline.accept` takes this run instead."
    try:
        first = compare(base, run, ALPHA / cases)
    except IncomparableError as error:
        entry.settle(
            "incomparable", "it cannot be compared with its baseline", f"{error}\n{advice}"
        )
        return
    entry.notes += first.differences
    worse, suspects, doubt = first.worse, first.suspects, ""
    if (worse or suspects) and (second := again()):
        later = compare(base, second)
        confirmed = {change.key for change in later.worse + later.suspects}
        if passing := [change for change in worse + suspects if change.key not in confirmed]:
            entry.notes.append(f"worse in one run, but not in a second: {_names(passing)}")
        worse = [change for change in worse if change.key in confirmed]
        suspects = [change for change in suspects if change.key in confirmed]
    elif worse:
        doubt = " (no second run could confirm it)"
    entry.shifts = [_shift(change) for change in (*worse, *first.better)]
    unjudged = [change for change in first.changes if change.verdict == "not judged"]
    for why in dict.fromkeys(change.why for change in unjudged):
        entry.notes.append(f"not judged, as {why}: {_names(c for c in unjudged if c.why == why)}")
    timed = [change for change in first.changes if change.timed]
    if worse:
        lines = "\n".join(describe(shift) for shift in entry.shifts if shift.verdict == "worse")
        entry.settle(
            "regressed", f"worse than night {entry.baseline}: {_names(worse)}{doubt}", lines
        )
    elif suspects:
        message = f"it seems worse, but the host's speed has changed too: {_names(suspects)}"
        entry.settle("incomparable", message, f"{suspects[0].why}\n{advice}")
    elif timed and all(change.verdict == "not judged" and not change.seems for change in timed):
        message = "its times cannot be compared with its baseline's"
        entry.settle("incomparable", message, f"{timed[0].why}\n{advice}")
    else:
        entry.settle("passed", f"no worse than night {entry.baseline}")


def across_cases(runs: Iterable[Run]) -> Iterator[Entry]:
    """Judge the binding targets that set one case against another, which no one run can."""
    by_name = defaultdict(list)
    for run in runs:
        by_name[run.record["experiment"]["name"]].append(run)
    for name, own in by_name.items():
        targets = [t for run in own for t in run.record["targets"] if t.get("relative_to_case")]
        estimates = statistics.summarise(sample for run in own for sample in run.samples)
        judged = [statistics.judge(target, estimates) for target in targets if target["binds"]]
        if not judged:
            continue
        entry = Entry(stage="experiments", name=f"{name}, across its cases")
        if missed := [table.describe_target(t) for t in judged if t["verdict"] == "missed"]:
            entry.settle("failed", f"missed: {'; '.join(missed)}")
        elif all(target["verdict"] == "met" for target in judged):
            entry.settle("passed", "met the targets that relate tonight's cases")
        else:
            entry.settle("not run", "a target needs a case that has no good run tonight")
        yield entry


def describe(shift: Shift) -> str:
    """Return a shift as a line of text."""
    means = f"from {table.number(shift.base)} to {table.number(shift.new)} {shift.unit}"
    return f"{shift.variant}, {shift.vm}: {shift.metric} went {means}, {ratio(shift)}"


def ratio(shift: Shift) -> str:
    """Return a shift's ratio, with its interval if it has one."""
    if shift.ratio is None:
        return "no ratio"
    ends = ("?" if end is None else f"{end:.3f}" for end in (shift.low, shift.high))
    interval = "" if shift.low is None and shift.high is None else f" ({' to '.join(ends)})"
    return f"{shift.ratio:.3f}×{interval}"


def _names(changes: Iterable[Change]) -> str:
    return ", ".join(dict.fromkeys(change.key.metric for change in changes))


def _shift(change: Change) -> Shift:
    shared = ("unit", "verdict", "base", "new", "ratio", "low", "high")
    key = change.key
    values = {name: getattr(change, name) for name in shared}
    return Shift(vm=key.vm, metric=key.metric, variant=key.variant, **values)
