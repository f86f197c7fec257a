"""Reads a TPC-C run's output: when it began, pgbench's log of transactions, and its summary."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pagecommons.workloads.parts.tpcc.terminal import WEIGHTS
from pagecommons.workloads.workload import failure

# A line with this and the server's time comes first.
SINCE = "#since"

_KINDS = tuple(WEIGHTS)
_SINCE = re.compile(rf"^{SINCE}\|([0-9 :.-]+)$", re.MULTILINE)
# Client, its count, latency in us, script, and the end in seconds and microseconds.
_ENTRY = re.compile(
    rf"^\d+ \d+ (\d{{1,15}}) ([0-{len(_KINDS) - 1}]) (\d{{1,12}}) (\d{{1,6}})$", re.MULTILINE
)
_SUMMARY = re.compile(
    r"^number of transactions actually processed: (\d{1,15})\n"
    r"number of failed transactions: (\d{1,15}) .*?^tps = [^\n]*\n",
    re.MULTILINE | re.DOTALL,
)
# What follows is a report on each script, which would crowd the rest out of a quote.
_DETAILS = "\nSQL script 1:"


class Transaction(NamedTuple):
    """One that has ended as it should."""

    kind: str  # a name in WEIGHTS
    latency_us: int
    end_us: int


@dataclass(frozen=True)
class Log:
    """A whole run."""

    since: str
    transactions: Sequence[Transaction]

    @cached_property
    def counts(self) -> Counter[str]:
        """The transactions of each kind."""
        return Counter(done.kind for done in self.transactions)

    @cached_property
    def start_us(self) -> int:
        """When the first transaction began."""
        return min(done.end_us - done.latency_us for done in self.transactions)

    @cached_property
    def seconds(self) -> float:
        """From then until the last one ended."""
        return (max(done.end_us for done in self.transactions) - self.start_us) / 1e6


def read(output: str) -> Log:
    """Return the run, unless it is cut short or any transaction failed."""
    quote = output.partition(_DETAILS)[0]
    since, summary = _SINCE.search(output), _SUMMARY.search(output)
    if errors := re.findall(r"^pgbench: error: .*", output, re.MULTILINE):
        raise failure("pgbench failed", "\n".join(errors))
    if not since or not summary:
        raise failure("pgbench did not finish", quote)
    if int(summary[2]):
        raise failure(f"{summary[2]} of pgbench's transactions failed", quote)
    transactions = [
        Transaction(_KINDS[int(script)], int(latency), int(seconds) * 10**6 + int(fraction))
        for latency, script, seconds, fraction in _ENTRY.findall(output)
    ]
    if len(transactions) != int(summary[1]):
        raise failure(f"pgbench logged {len(transactions)} transactions of {summary[1]}", quote)
    log = Log(since[1], transactions)
    if not transactions or not log.seconds:
        raise failure("pgbench did nothing, or took no time", quote)
    return log
