"""Reads the statistics that Filebench prints.  They are sums since the start of the run."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from pagecommons.base.units import MIB
from pagecommons.workloads.wml.engine import Totals
from pagecommons.workloads.workload import failure

MARK = "IO Summary:"

_COUNT, _REAL = "([0-9]{1,18})", r"([0-9]{1,18}\.[0-9]{1,9})"
# 1.5:      IO Summary: 310 ops 30.9 ops/s 10/1 rd/wr   0.2mb/s 4.1ms/op
# 1.4.9.1:  IO Summary: 310 ops, 30.9 ops/s, (10/1 r/w),   0.2mb/s,  90us cpu/op, 4.1ms latency
_SUMMARY = re.compile(
    rf"{MARK} +{_COUNT} ops,? +{_REAL} ops/s,? .*? {_REAL}mb/s,? .*ms(?:/op| latency)\n"
)
_FLOWOP = re.compile(
    rf"^(\S+) +{_COUNT}ops +\S+ops/s +\S+mb/s +{_REAL}ms/op .*?\](?:\t\[([ 0-9]{{1,999}})\])?$",
    re.MULTILINE,
)
_HEADING = "Per-Operation Breakdown\n"
_FAILURES = ("NO VALID RESULTS", "Run stopped early", "Unexpected Process termination")


@dataclass(frozen=True)
class Snapshot:
    """One printing of the statistics."""

    seconds: float
    mix: Mapping[str, int]
    bytes: float
    busy_us: float
    histogram: Mapping[int, int]  # by the power of two of nanoseconds that they stay below

    @property
    def ops(self) -> int:
        """Operations of all kinds."""
        return sum(self.mix.values())


START = Snapshot(0, {}, 0, 0, {})


def snapshots(output: str, kinds: Mapping[str, str]) -> list[Snapshot]:
    """Return those with an operation.  `kinds` has the kind of each flowop that is one, by name."""
    if any(words in output for words in _FAILURES):
        raise failure("Filebench failed", output)
    found = []
    for text in output.split(_HEADING)[1:]:
        if not (summary := _SUMMARY.search(text)):
            raise failure("Filebench's statistics are cut short", output)
        ops, rate, mib_per_s = int(summary[1]), float(summary[2]), float(summary[3])
        if ops and rate:
            found.append(_snapshot(text[: summary.start()], kinds, ops / rate, mib_per_s))
            # Operations that end while it adds up may be in one count and not the other.
            if abs(found[-1].ops - ops) > ops / 100 or not found[-1].ops:
                raise failure("Filebench's counts do not add up", output)
    return found


def between(first: Snapshot, later: list[Snapshot]) -> Totals:
    """Return what happened from one snapshot to the last of some later ones."""
    last = later[-1]
    return Totals(
        seconds=last.seconds - first.seconds,
        mix={kind: count - first.mix.get(kind, 0) for kind, count in last.mix.items()},
        bytes=last.bytes - first.bytes,
        busy_us=last.busy_us - first.busy_us,
        histogram=[
            (2**power / 1000, max(count - first.histogram.get(power, 0), 0))
            for power, count in last.histogram.items()
        ],
        progress=[(each.seconds - first.seconds, each.ops - first.ops) for each in later],
    )


def _snapshot(text: str, kinds: Mapping[str, str], seconds: float, mib_per_s: float) -> Snapshot:
    mix, busy_us = dict.fromkeys(sorted(kinds.values()), 0), 0.0
    histogram: dict[int, int] = {}
    for name, count, ms, buckets in _FLOWOP.findall(text):
        # Inside a composite flowop, its name is that of the composite, a dot and its own.
        while name and name not in kinds:
            name = name.partition(".")[2]
        if name:
            mix[kinds[name]] += int(count)
            busy_us += 1000 * float(ms) * int(count)
            for power, bucket in enumerate(buckets.split()):
                histogram[power] = histogram.get(power, 0) + int(bucket)
    return Snapshot(seconds, mix, mib_per_s * MIB * seconds, busy_us, histogram)
