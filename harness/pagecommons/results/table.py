"""A run as plain text, the same on a terminal and in a log."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pagecommons.results.statistics import CONFIDENCE, Estimate, Key, ratio, summarise
from pagecommons.results.store import Sample

Record = Mapping[str, Any]

_ACCELERATORS = {"kvm": "kvm", "tcg": "tcg (emulated: compare ratios and counters, not times)"}


def render(record: Record, samples: Iterable[Sample]) -> str:
    """Return the conditions of a run, its figures case by case, and its targets."""
    estimates = summarise(samples)
    blocks = [_conditions(record)]
    for case in dict.fromkeys(key.case for key in estimates):
        blocks.append(_figures(record, case, estimates))
    if record["targets"]:
        blocks.append(_targets(record))
    return "\n\n".join("\n".join(block) for block in blocks) + "\n"


def number(value: float) -> str:
    """Return three significant digits, or all the whole ones, without an exponent."""
    if not value:
        return "0"
    decimals = max(0, 2 - math.floor(math.log10(abs(float(f"{value:.3g}")))))
    return f"{value:,.{decimals}f}"


def describe_target(target: Record) -> str:
    """Return a target in words, such as "puma: ops_per_s >= 10x off"."""
    times = "" if target["relative_to"] is None else f"x {target['relative_to']}"
    bounds = [
        f"{sign} {target[key]:g}{times}"
        for sign, key in ((">=", "at_least"), ("<=", "at_most"))
        if target[key] is not None
    ]
    case = "" if target["case"] == "default" else f"{target['case']}, "
    return f"{case}{target['variant']}: {target['metric']} {' and '.join(bounds)}"


def _conditions(record: Record) -> list[str]:
    experiment, kernel = record["experiment"], record["kernel"]
    rows = [
        ["Scale", f"{experiment['scale']}; the run is {record['status']}"],
        ["Kernel", f"{kernel['release']} ({kernel['flavour']})"],
        ["Accelerator", f"{_ACCELERATORS[record['accelerator']]}, QEMU {record['qemu']}"],
        *(["Disk model", _disk(disk)] for disk in record["disks"]),
    ]
    if experiment["paper"]:
        rows.append(["Paper", experiment["paper"]])
    rows += (["Warning", warning] for warning in record["warnings"])
    title = ": ".join(filter(None, (experiment["name"], experiment["description"])))
    return [title, "", *_columns(rows, "<<")]


def _disk(disk: Record) -> str:
    return (
        f"{disk['model']}{', O_DIRECT' if disk['direct'] else ''}: "
        f"{number(disk['random_read_ms'])} ms a random read, "
        f"{number(disk['sequential_mib_per_s'])} MiB/s sequential, measured in a guest"
    )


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
                    rows.append([label, variant, *cells, _times(ratio(found, reference))])
                    label = ""
    return [f"Case {case}, on {' and '.join(vms)}", *_columns(rows, "<<>>>>", ruled=True)]


def _targets(record: Record) -> list[str]:
    rows = [["target", "measured", "verdict", "paper"]]
    for target in record["targets"]:
        value = target["value"]
        absolute = target["relative_to"] is None and value is not None
        shown = number(value) if absolute else _times(value)
        rows.append([describe_target(target), shown, target["verdict"], target["paper"]])
    lines = list(_columns(rows, "<><<", ruled=True))
    experiment = record["experiment"]
    if experiment["scale"] != experiment["target_scale"]:
        lines.append(f"Targets are set for scale {experiment['target_scale']}; here none binds.")
    return lines


def _times(value: float | None) -> str:
    return "-" if value is None else f"{number(value)}x"


def _columns(rows: Sequence[Sequence[str]], aligns: str, ruled: bool = False) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if ruled:
        rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    for row in rows:
        cells = zip(row, aligns, widths, strict=True)
        yield "  ".join(f"{cell:{align}{width}}" for cell, align, width in cells).rstrip()
