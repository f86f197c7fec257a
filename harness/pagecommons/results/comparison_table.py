"""A comparison as plain text."""

from collections import Counter
from collections.abc import Sequence

from pagecommons.results import comparison, table
from pagecommons.results.comparison import Change, Comparison

_ENDLESS = 1e6


def render(found: Comparison, base: str, new: str) -> str:
    """Return what differs between two runs, their figures case by case, and the answer."""
    lines = [f"Base         {base}", f"New          {new}"]
    lines += [f"Differs      {line}" for line in found.differences]
    for case in dict.fromkeys(change.key.case for change in found.changes):
        lines += ["", *_figures(case, [each for each in found.changes if each.key.case == case])]
    lines += ["", f"The intervals hold together with {1 - found.alpha:.4g} confidence."]
    if not found.interleaved:
        lines.append(
            "The runs were not interleaved, so a time must change by more than "
            f"{comparison.TIMED_TOLERANCE:.0%}, and a count by {comparison.COUNTED_TOLERANCE:.0%}."
        )
    lines += [f"Not judged: {why}." for why in dict.fromkeys(c.why for c in found.changes if c.why)]
    if any(each.seems for each in found.changes):
        lines.append("`bench --against` interleaves the sides, so that the host's drift cancels.")
    lines += ["", tally(found), *(f"  {describe(each)}" for each in found.worse + found.better)]
    return "\n".join(lines) + "\n"


def tally(found: Comparison) -> str:
    """Return the answer in a line, such as "2 worse, 0 better, 9 not distinguishable"."""
    counts = Counter({"worse": 0, "better": 0, "not distinguishable": 0})
    counts.update(change.verdict for change in found.changes)
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.items())


def describe(change: Change) -> str:
    """Return a change in words, as "worse: puma, borrower: ops_per_s 0.80x (0.77 to 0.83)"."""
    case, vm, metric, variant = change.key
    size = f"{table.times(change.ratio)} ({bounds(change)})"
    if change.ratio is None:
        size = f"from {table.number(change.base)} to {table.number(change.new)}"
    where = ", ".join([variant, vm] if case == "default" else [case, variant, vm])
    return f"{change.verdict}: {where}: {metric} {size}"


def bounds(change: Change) -> str:
    """Return a ratio's interval."""
    if change.low is None or change.high is None:
        return "-"
    low = table.times(change.low if change.low * _ENDLESS > 1 else 0).removesuffix("x")
    high = table.times(change.high).removesuffix("x") if change.high < _ENDLESS else "any"
    return f"{low} to {high}"


def _figures(case: str, changes: Sequence[Change]) -> list[str]:
    vms = list(dict.fromkeys(change.key.vm for change in changes))
    groups: dict[str, list[Change]] = {}
    for change in changes:
        vm = f"{change.key.vm}: " if len(vms) > 1 else ""
        groups.setdefault(f"{vm}{change.key.metric} ({change.unit})", []).append(change)
    rows = [["metric", "variant", "base", "new", "ratio", "interval", "verdict"]]
    for label, group in groups.items():
        for each in group:
            means = [table.number(each.base), table.number(each.new), table.times(each.ratio)]
            first = label if each is group[0] else ""
            rows.append([first, each.key.variant, *means, bounds(each), each.verdict])
    return [f"Case {case}, on {' and '.join(vms)}", *table.columns(rows, "<<>>>><")]
