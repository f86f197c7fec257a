"""Finds the cases of a run that differ only in a number."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from pagecommons.base.units import format_size

# run.json has bytes and seconds, and does not say which.
_SIZE = re.compile(r"(size|memory|limit|swap|ssd|buffer|buffer_pool|chunk|scratch|growth)$")
_DURATION = re.compile(r"(delay|duration|timeout|interval|settle|warmup|pause|hold|at|after)$")
# What a workload's entry leaves out when it has this value.
_OMITTED = {"start_at": 0.0, "steady_after": 0.0, "readers": 1}
_LARGEST = 2.0**64

# The numeric settings of some cases.
Family = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Sweep:
    """A setting, its value in each case in rising order, and the settings that follow it."""

    setting: str
    values: Mapping[str, float]
    followers: Sequence[str]
    variants: list[str]

    def label(self, case: str) -> str:
        """Return a case's value as an experiment file would have it."""
        value = self.values[case]
        if isinstance(value, int) and _SIZE.search(self.setting):
            return format_size(value)
        if isinstance(value, float) and _DURATION.search(self.setting):
            return f"{value * 1000:g} ms" if value < 1 else f"{value:g} s"
        return f"{value:,}" if isinstance(value, int) else f"{value:g}"


def find(setups: Sequence[Mapping[str, Any]]) -> list[Sweep]:
    """Return the sweeps among the `setups` of run.json."""
    families: dict[tuple[str, str], Family] = defaultdict(dict)
    for setup in setups:
        settings = _settings(setup)
        numbers = {key: value for key, value in settings.items() if _is_number(value)}
        rest = json.dumps(settings | dict.fromkeys(numbers, 0), sort_keys=True)
        families[setup["variant"], rest][setup["case"]] = numbers
    each = [
        Sweep(keys[0], dict(sorted(values.items(), key=lambda item: item[1])), keys[1:], [variant])
        for (variant, _), family in families.items()
        for keys, values in _axes(family)
    ]
    found: list[Sweep] = []
    # A variant that some of the cases do not run joins the others' sweep.
    for sweep in sorted(each, key=lambda sweep: -len(sweep.values)):
        for wider in found:
            if wider.setting == sweep.setting and sweep.values.items() <= wider.values.items():
                wider.variants.extend(sweep.variants)
                break
        else:
            found.append(sweep)
    return found


def _settings(setup: Mapping[str, Any]) -> dict[str, Any]:
    loads = {name: _OMITTED | load | {"about": None} for name, load in setup["workloads"].items()}
    return dict(_flat({**setup, "case": None, "workloads": loads}))


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < _LARGEST


def _axes(family: Family) -> Iterator[tuple[list[str], dict[str, float]]]:
    """Yield the settings that vary together, and the first one's value by case."""
    rows = list(family.values())
    varied = [key for key in rows[0] if len({row[key] for row in rows}) > 1]
    # Sizes may be relative to a guest's memory.  Any two cases would pass for such a sweep.
    if varied and len(rows) > 2:
        rows.sort(key=lambda row: row[varied[0]])
        if all(a[key] < b[key] for key in varied for a, b in pairwise(rows)):
            yield varied, {case: row[varied[0]] for case, row in family.items()}
            return
    for key in varied:
        lines: dict[tuple[float, ...], dict[str, float]] = defaultdict(dict)
        for case, row in family.items():
            lines[tuple(row[other] for other in varied if other != key)][case] = row[key]
        yield from (([key], line) for line in lines.values() if len(set(line.values())) > 1)
