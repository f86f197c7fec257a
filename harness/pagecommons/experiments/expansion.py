"""Limits what an experiment file comes to, once each case and variant has its copy of the tables.

A small file can multiply into more than would load in hours, so this counts before any is made.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from pagecommons.base.settings import host_path
from pagecommons.base.textfile import SIZE_LIMIT
from pagecommons.base.units import MIB, format_size
from pagecommons.experiments.schema import File, Layer
from pagecommons.experiments.tables import KeyPath, Merged, Mistake, merge

MAX_VALUES = 500_000
MAX_TEXT = 32 * MIB
MAX_WORKLOADS = 16_000

# The layers of each pair of case and variant, in the order in which they apply.
Stacks = Mapping[tuple[str, str], Sequence[tuple[KeyPath, Layer]]]

_ADVICE = "over all cases and variants: split the experiment"


class Text:
    """Adds up text, and refuses the part that takes it past the limit."""

    def __init__(self) -> None:
        self._length = 0

    def add(self, key: KeyPath, length: int) -> None:
        self._length += length
        if self._length > MAX_TEXT:
            raise Mistake(key, f"the text exceeds the limit of {format_size(MAX_TEXT)}, {_ADVICE}")


def check(file: File, stacks: Stacks, folder: Path) -> None:
    """Refuse a file that comes to too much at the scale of these layers."""
    uses = Counter(where for stack in stacks.values() for where, _ in stack)
    layers = {where: layer for stack in stacks.values() for where, layer in stack}
    parts: list[tuple[KeyPath, object, int]] = [
        ((*where, section), tables, uses[where])
        for where, layer in layers.items()
        for section in Layer.model_fields
        if (tables := getattr(layer, section))
    ]
    pairs = Counter(case for case, _ in stacks)
    for section, targets in (("targets", file.targets), ("valid_if", file.valid_if)):
        for target in targets:
            times = len(stacks) if target.case is None else pairs[target.case]
            parts.append(((section,), target.model_dump(exclude_unset=True), times))
    values: Counter[KeyPath] = Counter()
    text: Counter[KeyPath] = Counter()
    for where, part, times in parts:
        count, length = _measure(part)
        values[where] += times * count
        text[where] += times * length
    if values.total() > MAX_VALUES:
        problem = f"the file comes to {values.total():,} values, and the limit is {MAX_VALUES:,}"
        raise Mistake(values.most_common(1)[0][0], f"{problem}, {_ADVICE}")
    workloads = 0
    for stack in stacks.values():
        tables = merge(*stack)["workloads"].values()
        if (workloads := workloads + len(tables)) > MAX_WORKLOADS:
            raise Mistake(("workloads",), f"exceed the limit of {MAX_WORKLOADS:,}, {_ADVICE}")
        text.update(_named_files(tables, folder))
    amount = Text()
    for where, length in reversed(text.most_common()):
        amount.add(where, length)


def _measure(value: object) -> tuple[int, int]:
    """Return the number of values, tables and lists among them, and the length of their text."""
    if isinstance(value, dict):
        names, inside = sum(map(len, value)), [_measure(each) for each in value.values()]
    elif isinstance(value, list):
        names, inside = 0, [_measure(each) for each in value]
    else:
        return 1, len(value) if isinstance(value, str) else 0
    return 1 + sum(count for count, _ in inside), names + sum(length for _, length in inside)


def _named_files(workloads: Iterable[Merged], folder: Path) -> Counter[KeyPath]:
    sizes: Counter[KeyPath] = Counter()
    for table in workloads:
        if isinstance(name := table.values.get("file"), str):
            # The workload itself says what is wrong with one.
            with suppress(OSError, ValueError):
                if (size := host_path(name, folder).stat().st_size) <= SIZE_LIMIT:
                    sizes[table.locate(("file",))] += size
    return sizes
