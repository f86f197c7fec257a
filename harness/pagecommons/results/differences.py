"""What differs between two runs besides their figures, and whether that rules out comparing."""

import json
import re
import statistics
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from pagecommons.base.errors import InputError

Record = Mapping[str, Any]

# The keys of run.json that say what a run ran on.
_CONDITIONS = (
    *("kernel", "kernels", "image", "packages", "nesting"),
    *("accelerator", "qemu", "host", "harness", "trace"),
)
_OF_EXPERIMENT = ("name", "seed")
_UNSAID = {"host.load", "harness.dirty"}
# Times cannot be compared across a change in these.
_CLOCK = ("accelerator", "host.cpu", "host.cpus", "trace")
_SHOWN = 5
_ABSENT = object()
_UNSET: tuple[object, ...] = (_ABSENT, None, 0, "", [])


class IncomparableError(InputError):
    """Two runs did not measure the same thing."""


def conditions(record: Record, case: str | None = None) -> dict[str, Any]:
    """Return what a run, or one case of it, ran on, by dotted keys."""
    found = {"trace": False, **record, **record.get("workers", {}).get(case, {})}
    others = found.get("kernels", {}).items()
    found["kernels"] = {name: kernel for name, kernel in others if kernel != found["kernel"]}
    flat = _flat({key: found[key] for key in _CONDITIONS if key in found})
    return {key: value for key, value in flat.items() if key not in _UNSAID}


def changed(base: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Return a line for each key whose value is not the same."""
    keys = (key for key in {**base, **new} if base.get(key) != new.get(key))
    return [f"{key}: {_show(base.get(key))} -> {_show(new.get(key))}" for key in keys]


def other_clock(base: Record, new: Record, case: str) -> bool:
    """Tell whether a case's times were taken on machines that are not alike."""
    before, after = conditions(base, case), conditions(new, case)
    return any(before.get(key) != after.get(key) for key in _CLOCK)


def host_speed(base: Record, new: Record, case: str) -> float | None:
    """Return how many times as fast the host was during a case's new run, if both timed it."""
    before, after = (
        [ms for trial in run["trials"] if trial["case"] == case for ms in trial.get("pace_ms", ())]
        for run in (base, new)
    )
    if not (before and after):
        return None
    return statistics.geometric_mean(before) / statistics.geometric_mean(after)


def describe(base: Record, new: Record, setups: Collection[tuple[str, str]]) -> list[str]:
    """Return what differs, for these cases and variants, or raise IncomparableError."""
    before, after = base["experiment"], new["experiment"]
    if before["scale"] != after["scale"]:
        raise IncomparableError(f"their scales are {before['scale']} and {after['scale']}")
    lines = changed(*({key: each[key] for key in _OF_EXPERIMENT} for each in (before, after)))
    for case in dict.fromkeys(case for case, _ in setups):
        lines += changed(conditions(base, case), conditions(new, case))
    harmful: list[str] = []
    for line, matters in settings(before, after, setups):
        (harmful if matters else lines).append(line)
    if harmful := list(dict.fromkeys(harmful)):
        more = [f"and {len(harmful) - _SHOWN} more"] if len(harmful) > _SHOWN else []
        raise IncomparableError("\n    ".join(["their settings differ:", *harmful[:_SHOWN], *more]))
    return list(dict.fromkeys(lines))


def settings(
    before: Record, after: Record, setups: Collection[tuple[str, str]]
) -> Iterator[tuple[str, bool]]:
    """Yield each setting of two experiments that differs, and whether it changes the work."""
    old, new = (
        {(setup["case"], setup["variant"]): setup for setup in experiment["setups"]}
        for experiment in (before, after)
    )
    for setup in setups:
        for key, first, second in _unlike(old.get(setup, {}), new.get(setup, {})):
            matters = key != ("kernel",)
            if first is _ABSENT or second is _ABSENT:
                # A setting that a later version added is no change, unless an edit gives it.
                text = (before if second is _ABSENT else after)["text"]
                given = re.search(rf"\b{re.escape(key[-1])}\b", text)
                matters &= bool(given) and before["text"] != after["text"]
            yield f"{'.'.join(key)}: {_show(first)} -> {_show(second)}", matters


def _unlike(before: Record, after: Record) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    for key in {**before, **after}:
        pair = first, second = before.get(key, _ABSENT), after.get(key, _ABSENT)
        if isinstance(first, Mapping) and isinstance(second, Mapping):
            yield from (((key, *inner), old, new) for inner, old, new in _unlike(first, second))
        elif first != second and not (_ABSENT in pair and all(each in _UNSET for each in pair)):
            yield (key,), first, second


def _flat(table: Record) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            found |= {f"{key}.{inner}": leaf for inner, leaf in _flat(value).items()}
        else:
            found[key] = value
    return found


def _show(value: object) -> str:
    if value is None or value is _ABSENT:
        return "none"
    return value if isinstance(value, str) else json.dumps(value)
