"""A run as plain text, the same on a terminal and in a log."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jinja2

from pagecommons.results.statistics import CONFIDENCE, Estimate, Key, is_relative, ratio, summarise
from pagecommons.results.store import Sample

Record = Mapping[str, Any]

_NEARLY_EQUAL = 0.025


def render(record: Record, samples: Iterable[Sample]) -> str:
    """Return the conditions of a run, its figures case by case, and its targets."""
    estimates = summarise(samples)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = number
    cases = dict.fromkeys(key.case for key in estimates)
    tables = [_figures(record, case, estimates) for case in cases]
    if record.get("valid_if"):
        tables.append(_conditions(record))
    if record["targets"]:
        tables.append(_targets(record))
    template = environment.get_template("summary.txt.j2")
    return template.render(
        run=record, kernels=_kernels(record), workloads=_workloads(record), tables=tables
    )


def number(value: float) -> str:
    """Return three significant digits, or all the whole ones, without an exponent."""
    if not value:
        return "0"
    decimals = max(0, 2 - math.floor(math.log10(abs(float(f"{value:.3g}")))))
    return f"{value:,.{decimals}f}"


def describe_target(target: Record) -> str:
    """Return a target in words, such as "puma: ops_per_s >= 10x off"."""
    variant, metric = target["relative_to"], target.get("relative_to_metric")
    words = [f"{variant}'s {metric}" if variant and metric else variant or metric]
    if other_case := target.get("relative_to_case"):
        words.append(f"in case {other_case}" if words[0] else f"case {other_case}")
    other = " ".join(filter(None, words))
    bounds = [
        f"{sign} {_bound(target, target[key], other)}"
        for sign, key in ((">=", "at_least"), ("<=", "at_most"))
        if target[key] is not None
    ]
    case = "" if target["case"] == "default" else f"{target['case']}, "
    vm = f", {target['vm']}" if target.get("among_guests") else ""
    best = f" (best of {', '.join(target['best_of'])})" if target.get("best_of") else ""
    return f"{case}{target['variant']}{best}{vm}: {target['metric']} {' and '.join(bounds)}"


def _bound(target: Record, bound: float, other: str) -> str:
    if target.get("difference"):
        return f"{other} {'-' if bound < 0 else '+'} {abs(bound):g}"
    return f"{bound:g}x {other}" if is_relative(target) else f"{bound:g}"


def describe_failure(condition: Record) -> str:
    """Return what it means that an entry of `valid_if` does not hold."""
    return (
        f"the set-up measures nothing: it needs {describe_target(condition)}, "
        f"and has {measured(condition)}"
    )


def _kernels(record: Record) -> list[Record]:
    """Return each kernel with its variants.  Earlier versions recorded only one."""
    main = record["kernel"]["flavour"]
    setups = record["experiment"]["setups"]
    flavours = {setup["variant"]: setup.get("kernel") or main for setup in setups}
    return [
        {**kernel, "variants": [name for name, used in flavours.items() if used == flavour]}
        for flavour, kernel in record.get("kernels", {main: record["kernel"]}).items()
    ]


def _workloads(record: Record) -> list[str]:
    """Return what the workloads say of themselves, such as Filebench's engine."""
    lines = (
        f"{load['kind']}: {', '.join(f'{key} {value}' for key, value in load['about'].items())}"
        for setup in record["experiment"]["setups"]
        for load in setup["workloads"].values()
        if load.get("about")
    )
    return list(dict.fromkeys(lines))


def _figures(record: Record, case: str, estimates: Mapping[Key, Estimate]) -> list[str]:
    experiment = record["experiment"]
    baseline = experiment["baseline"]
    rows = [["metric", "variant", "mean", f"{CONFIDENCE:.0%} interval", "n", f"vs {baseline}"]]
    vms = dict.fromkeys(key.vm for key in estimates if key.case == case)
    for vm in vms:
        for metric, declared in record["metrics"].items():
            label = f"{f'{vm}: ' if len(vms) > 1 else ''}{metric} ({declared['unit']})"
            reference = estimates.get(Key(case, vm, metric, baseline))
            for variant in experiment["variants"]:
                if found := estimates.get(Key(case, vm, metric, variant)):
                    margin = "-" if found.margin is None else f"+/- {number(found.margin)}"
                    cells = [number(found.mean), margin, str(found.count)]
                    rows.append([label, variant, *cells, times(ratio(found, reference))])
                    label = ""
    return [f"Case {case}, on {' and '.join(vms)}", *columns(rows, "<<>>>>")]


def _targets(record: Record) -> list[str]:
    rows = [["target", "measured", "verdict", "paper"]]
    for target in record["targets"]:
        shown = measured(target)
        rows.append([describe_target(target), shown, target["verdict"], target["paper"]])
    lines = list(columns(rows, "<><<"))
    experiment = record["experiment"]
    if experiment["scale"] != experiment["target_scale"]:
        lines.append(f"Targets are set for scale {experiment['target_scale']}; here none binds.")
    return lines


def _conditions(record: Record) -> list[str]:
    rows = [["valid if", "measured", "verdict"]]
    rows += [[describe_target(c), measured(c), c["verdict"]] for c in record["valid_if"]]
    return list(columns(rows, "<><"))


def measured(target: Record) -> str:
    """Return a target's value, as a ratio if its bounds are."""
    value = target["value"]
    is_ratio = is_relative(target) and not target.get("difference")
    return times(value) if value is None or is_ratio else number(value)


def times(value: float | None) -> str:
    """Return a ratio, or a dash for none."""
    if value is None:
        return "-"
    # Three digits would show 1.006 and 1.014 alike, on either side of a target of 1.01.
    return f"{value:.4f}x" if 0 < abs(value - 1) < _NEARLY_EQUAL else f"{number(value)}x"


def columns(rows: Sequence[Sequence[str]], aligns: str) -> Iterator[str]:
    """Yield a heading, a rule and the other rows, with each column aligned by its < or >."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in (rows[0], ["-" * width for width in widths], *rows[1:]):
        cells = zip(row, aligns, widths, strict=True)
        yield "  ".join(f"{cell:{align}{width}}" for cell, align, width in cells).rstrip()
