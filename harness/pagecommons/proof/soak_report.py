"""What a soak has done so far: its tallies, its folder and the table that it prints."""

import json
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pagecommons.base import textfile
from pagecommons.base.errors import InputError
from pagecommons.machine.spec import INNER_GUESTS
from pagecommons.proof.faults import Status
from pagecommons.proof.soak_plan import HostStep, Plan, Step
from pagecommons.proof.soak_tools import Outcome
from pagecommons.results import store
from pagecommons.systems.doubledecker_host import STORES

# Raised only when a key goes, or changes its meaning.
FORMAT = 1
FILE = "soak.json"

# Counters that stay at zero, whatever happens to a lender or a link.  protocol_errors is not
# one: it also counts a message that stops halfway, and a peer that has yet to get a new key.
_NEVER = {
    "corrupt": "pages came back with the wrong contents, which cleancache refused",
    "altered_pages": "pages came back with the wrong contents, which PUMA refused",
    "malformed_messages": "connections ended on a malformed message",
    "version_errors": "connections ended on a wrong version",
    "floods": "connections ended on a flood of messages",
}


@dataclass
class Tally:
    """One file system's soak.  Any thread may add to it."""

    file_system: str
    status: str = "running"
    """Then passed, failed or interrupted."""
    seconds: float = 0
    operations: Counter[str] = field(default_factory=Counter)
    hits: int = 0
    lender_hits: Counter[str] = field(default_factory=Counter)
    hits_while_away: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    mismatches: int = 0
    warnings: int = 0
    longest_read_s: float = 0
    failures: list[str] = field(default_factory=list)
    counters: Mapping[str, int] = field(default_factory=dict)
    steps: list[dict[str, Any]] = field(default_factory=list)
    _lock: threading.Lock = field(default_factory=threading.Lock, repr=False)

    def add_outcome(self, tool: str, outcome: Outcome) -> None:
        """Count a program's run."""
        with self._lock:
            self.operations[tool] += outcome.operations
            self.mismatches += outcome.mismatches
            self.longest_read_s = max(self.longest_read_s, outcome.longest_read_s)
        if outcome.failure:
            self.fail(outcome.failure)

    def fail(self, reason: str) -> None:
        """Note a failure, once: every thread meets a crash."""
        with self._lock:
            if reason not in self.failures:
                self.failures.append(reason)

    def add_step(self, step: Step | HostStep, at_s: float) -> None:
        """Count a fault that has been brought about."""
        with self._lock:
            self.faults[step.fault] += 1
            self.steps.append({"at_s": round(at_s, 1), **asdict(step)})

    def add_lender_hits(self, hits: Mapping[str, int]) -> None:
        """Count what each lender of a pool has served since the last call."""
        with self._lock:
            self.lender_hits.update(hits)

    def add_hits_while_away(self, hits: int) -> None:
        """Count what the other lenders served while the latest fault kept one away."""
        with self._lock:
            self.hits_while_away += hits
            self.steps[-1]["hits_while_away"] = hits

    def audit(self, guest: str, counters: Mapping[str, int]) -> None:
        """Fail if a guest has counted what no fault explains."""
        for name, meaning in _NEVER.items():
            if count := counters.get(name):
                self.fail(f"{guest}: {count} {meaning}")

    def observe(self, status: Status, other_hits: int = 0) -> None:
        """Note the borrower's latest counters, and its hits on other file systems."""
        self.counters, self.hits = status.counters, max(status.remote_hits - other_hits, 0)

    def judge(self) -> None:
        """Give the verdict on a soak that was not interrupted."""
        self.audit("borrower", self.counters)
        if not self.failures and self.hits <= 0:
            self.fail("no page came back from the lender, so nothing was tested")
        self.status = "failed" if self.failures else "passed"

    def record(self) -> dict[str, Any]:
        """Return a copy, for JSON."""
        with self._lock:
            public = {key: value for key, value in vars(self).items() if key != "_lock"}
            copied: dict[str, Any] = json.loads(json.dumps(public))
        return copied

    def progress(self) -> str:
        """Return the figures so far, on one line."""
        with self._lock:
            return (
                f"{self.operations.total():,} operations, {self.hits:,} hits, "
                f"{self.faults.total()} faults, {self.mismatches} mismatches"
            )

    def summary(self) -> str:
        """Return the figures as a small table."""
        rows = {
            "operations": _itemised(self.operations),
            "hits": f"{self.hits:,}",
            **self._sources(),
            "faults": _itemised(self.faults),
            "mismatches": self.mismatches,
            "kernel warnings": self.warnings,
            "longest read": f"{self.longest_read_s:.1f} s",
        }
        heading = f"{self.file_system}: {self.status} after {self.seconds / 60:.1f} min\n"
        return heading + "".join(f"  {name:<17}{value}\n" for name, value in rows.items())

    def _sources(self) -> dict[str, str]:
        """Return the table's rows on where the hits came from."""
        pool = {
            "hits by lender": _itemised(self.lender_hits),
            "with one away": f"{self.hits_while_away:,}",
        }
        return pool if self.lender_hits else {}


@dataclass
class HostTally(Tally):
    """A soak of DoubleDecker, which has stores in place of lenders."""

    store_hits: Counter[str] = field(default_factory=Counter)
    ssd: Counter[str] = field(default_factory=Counter)
    """The SSD store's counters, added up over the host module's lives."""

    def observe_host(
        self, counters: Mapping[str, int], hits: Counter[str], ssd: Counter[str]
    ) -> None:
        """Note the guest's latest counters, and the stores' totals."""
        with self._lock:
            self.counters, self.hits = counters, counters["hits"]
            self.store_hits, self.ssd = hits, ssd

    def judge(self) -> None:
        self.audit(INNER_GUESTS[0], self.counters)
        if not self.failures:
            for name in STORES:
                if self.store_hits[name] <= 0:
                    self.fail(f"no page came back from the {name} store, so it was not tested")
        self.status = "failed" if self.failures else "passed"

    def record(self) -> dict[str, Any]:
        copied = super().record()
        del copied["lender_hits"], copied["hits_while_away"]
        return copied

    def _sources(self) -> dict[str, str]:
        ssd = ", ".join(f"{name} {count:,}" for name, count in self.ssd.items())
        return {"hits by store": _itemised(self.store_hits), "the SSD": ssd or "unused"}


class Report:
    """A soak's folder."""

    def __init__(self, path: Path, plan: Plan, setting: Mapping[str, Any]) -> None:
        """Claim `path`.  `setting` describes the software and the host."""
        self.path = path.absolute()
        self.tallies: list[Tally] = []
        self._head = {
            "format": FORMAT,
            "started": store.now(),
            "minutes": plan.minutes,
            "every_fault": plan.every_fault,
            "seed": plan.seed,
            "topology": plan.topology,
            "guest_kernel": plan.guest_kernel,
            "lenders": plan.lenders,
            **setting,
        }
        self._status = "running"
        path.mkdir(parents=True, exist_ok=True)
        try:
            (path / FILE).touch(exist_ok=False)
        except FileExistsError:
            raise InputError(f"{path} already holds {FILE}; choose another with --out") from None
        self.save()

    def save(self) -> None:
        """Bring soak.json up to date."""
        results = [tally.record() for tally in self.tallies]
        record = {**self._head, "status": self._status, "results": results}
        textfile.replace(self.path / FILE, json.dumps(record, indent=2) + "\n")

    def finish(self, status: str) -> None:
        """Record how the soak ended, as did the file system's that was in progress."""
        self._status = status
        for tally in self.tallies:
            if tally.status == "running":
                tally.status = status
        self.save()

    def summary(self) -> str:
        """Return the table of every file system that was begun."""
        return "".join(tally.summary() for tally in self.tallies)


def check_free(path: Path, file_systems: Sequence[str]) -> None:
    """Refuse a folder that cannot be written, or in which a soak would overwrite something."""
    store.check_free(path, (FILE, *file_systems))


def _itemised(counts: Counter[str]) -> str:
    items = ", ".join(f"{name} {count:,}" for name, count in sorted(counts.items()))
    return f"{counts.total():,} ({items})" if items else "0"
