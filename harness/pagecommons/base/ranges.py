"""Sets of byte offsets, held as runs."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from operator import itemgetter

# From the first offset up to, but not including, the second.
Run = tuple[int, int]


class Ranges:
    """An immutable set.  It iterates over its runs, which are in order and do not touch."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        merged: list[Run] = []
        for start, end in sorted(run for run in runs if run[0] < run[1]):
            if not merged or start > merged[-1][1]:
                merged.append((start, end))
            elif end > merged[-1][1]:
                merged[-1] = (merged[-1][0], end)
        self._runs = tuple(merged)

    @classmethod
    def union(cls, sets: Iterable[Ranges]) -> Ranges:
        """Return the offsets that are in any of the sets."""
        return cls(run for ranges in sets for run in ranges)

    @property
    def size(self) -> int:
        """How many offsets it holds."""
        return sum(end - start for start, end in self)

    def within(self, start: int, end: int) -> Iterator[Run]:
        """Yield the parts of its runs that lie in that run."""
        for index in range(bisect_right(self._runs, start, key=itemgetter(1)), len(self._runs)):
            first, last = self._runs[index]
            if max(first, start) >= end:
                return
            yield max(first, start), min(last, end)

    def __or__(self, other: Ranges) -> Ranges:
        return Ranges.union((self, other))

    def __and__(self, other: Ranges) -> Ranges:
        return Ranges(part for run in self for part in other.within(*run))

    def __sub__(self, other: Ranges) -> Ranges:
        left = []
        for start, end in self:
            edges = [start, *(edge for part in other.within(start, end) for edge in part), end]
            left += list(zip(edges[::2], edges[1::2], strict=True))
        return Ranges(left)

    def __iter__(self) -> Iterator[Run]:
        return iter(self._runs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranges) and self._runs == other._runs

    def __hash__(self) -> int:
        return hash(self._runs)

    def __repr__(self) -> str:
        return f"Ranges({list(self._runs)})"
