"""A soak: programs that check what they read, in a guest to whose cache everything happens.

One thread runs the programs, in rounds.  Another applies the faults, without regard to the
rounds.  The caller's thread watches both, and the guests' consoles.
`PumaSoak` breaks a borrower's lenders; DoubleDecker's soak is in soak_host.
"""

import itertools
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from pagecommons.base import ui
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import MIB
from pagecommons.machine import Cluster, Guest, GuestError, GuestSpec
from pagecommons.proof import filesystems, other_hits, soak_tools
from pagecommons.proof.faults import FAULTS, PATIENCE_S, Pair, Status
from pagecommons.proof.pool_faults import ABSENCES, POOL_FAULTS
from pagecommons.proof.soak_plan import SEEDS, HostStep, Plan, Step, deal
from pagecommons.proof.soak_report import Report, Tally
from pagecommons.proof.soak_tools import Run
from pagecommons.systems import puma

GUESTS = (GuestSpec("borrower", 256 * MIB, cpus=2), GuestSpec("lender", 320 * MIB))
# At PUMA's default, an emulated debug kernel on a busy host would find its lender stalled.
GET_TIMEOUT_MS = 2000
# Nor may it find a lender slow.  These leave room below the deadline for a link that is.
LATENCY_US = (250_000, 500_000)

# Long, because the debug kernel takes many seconds to start the programs.
_ROUND_S = 300.0
_SHORTEST_ROUND_S = 8.0
_REMOUNTING_SHARE = 0.12
_BURST_S = 12
_REST_S = 50
_PROGRESS_S = 30.0
_WATCH_S = 1.0
_LAST_LOOK_S = 20.0
# The two lanes, and the programs of a round.
_THREADS = 8

Start = Callable[[Sequence[GuestSpec], Path], AbstractContextManager[Cluster]]
"""Boots guests, whose consoles go to that folder."""

StepT = TypeVar("StepT", Step, HostStep)
TallyT = TypeVar("TallyT", bound=Tally)


def guest_specs(plan: Plan) -> list[GuestSpec]:
    """Return the guests that each file system gets."""
    borrower, lender = GUESTS
    return [borrower, *(replace(lender, name=name) for name in plan.lenders)]


def run(
    plan: Plan, start: Start, report: Report, kind: "type[Soak[Any, Any]] | None" = None
) -> None:
    """Soak each file system in fresh guests, and raise at the end if any failed.

    The `kind` of soak is by default PUMA's.
    """
    kind = kind or PumaSoak
    try:
        for name in plan.file_systems:
            report.tallies.append(tally := kind.new_tally(name))
            try:
                _soak(kind, plan, start, report, tally)
            except PagecommonsError as error:
                tally.fail(str(error))
            tally.judge()
    except BaseException as error:
        report.finish("failed" if isinstance(error, Exception) else "interrupted")
        raise
    failures = [f"on {t.file_system}: {failure}" for t in report.tallies for failure in t.failures]
    report.finish("failed" if failures else "passed")
    if failures:
        raise PagecommonsError("\n".join([f"the soak with seed {plan.seed} failed", *failures]))


def _soak(
    kind: "type[Soak[Any, Any]]", plan: Plan, start: Start, report: Report, tally: Tally
) -> None:
    folder = report.path / tally.file_system
    # The guests end first, which releases every thread that waits for them.
    with ThreadPoolExecutor(_THREADS) as threads, ExitStack() as guests:
        with ui.step(f"Preparing {tally.file_system}"):
            cluster = guests.enter_context(start(kind.specs(plan), folder))
            soak = kind(plan, cluster, tally, folder, threads)
            soak.prepare()
        if not tally.failures:
            soak.run(report.save)


class Soak(ABC, Generic[StepT, TallyT]):
    """One file system's soak, in guests that are up."""

    def __init__(
        self, plan: Plan, cluster: Cluster, tally: TallyT, folder: Path, threads: ThreadPoolExecutor
    ) -> None:
        self._plan = plan
        self._cluster = cluster
        self._tally = tally
        self._name = tally.file_system
        self._folder = folder
        self._threads = threads
        self._began = time.monotonic()
        self._spawned: list[Future[None]] = []
        # No new work is begun after the first; after the second, errors are of our own making.
        self._over = threading.Event()
        self._abandoned = threading.Event()
        self._log_lock = threading.Lock()
        # Held while fscheck has the file system to itself.
        self._alone = threading.Lock()

    @staticmethod
    @abstractmethod
    def specs(plan: Plan) -> list[GuestSpec]:
        """Return the guests to boot."""

    @staticmethod
    @abstractmethod
    def new_tally(file_system: str) -> TallyT:
        """Return an empty tally."""

    @abstractmethod
    def prepare(self) -> None:
        """Connect the guests, and write the data that lasts through all rounds."""

    @property
    @abstractmethod
    def _loaded(self) -> Guest:
        """The guest that runs the programs."""

    @abstractmethod
    def _steps(self) -> Iterator[StepT]:
        """Yield the schedule."""

    @abstractmethod
    def _await_hits(self) -> None:
        """Wait until every part of the cache serves the programs."""

    @abstractmethod
    def _switch(self, step: StepT) -> None:
        """Change the settings to the step's."""

    @abstractmethod
    def _apply(self, step: StepT) -> None:
        """Bring the step's fault about, end it, and see the cache recover."""

    @abstractmethod
    def _audit(self) -> None:
        """Look for what no fault explains.  None is in progress."""

    @abstractmethod
    def _observe(self, timeout: float = PATIENCE_S) -> None:
        """Bring the tally's figures up to date, at any time."""

    def _last_fault(self) -> None:
        """Apply, still under load, what cannot be undone."""

    def _conclude(self) -> None:
        """Make the checks that follow the programs' end."""

    def run(self, save: Callable[[], None]) -> None:
        """Soak until the time is up and the last fault is over, or until something fails."""
        self._began = time.monotonic()
        try:
            self._watch([self._spawn(self._load), self._spawn(self._disturb)], save)
            self._observe()
            if not self._tally.failures:
                self._conclude()
        except BaseException:
            with suppress(GuestError):
                self._observe(_LAST_LOOK_S)
            raise
        finally:
            self._tally.seconds = round(self._elapsed(), 1)
            self._over.set()
            if not all(guest.running for guest in self._cluster.values()):
                # One thread has the story of the crash or the hang, and is decoding its stacks.
                wait(self._spawned, _LAST_LOOK_S)
            self._abandoned.set()
            self._note_warnings()

    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _left(self) -> float:
        """Return the seconds to go, which are without end while a fault is owed."""
        if self._plan.every_fault and not all(map(self._tally.faults.get, self._plan.faults)):
            return math.inf
        return self._plan.seconds - self._elapsed()

    def _spawn(self, work: Callable[[], None]) -> Future[None]:
        def guarded() -> None:
            try:
                work()
            except PagecommonsError as error:
                if not self._abandoned.is_set():
                    self._tally.fail(str(error))

        self._spawned.append(future := self._threads.submit(guarded))
        return future

    def _watch(self, lanes: Sequence[Future[None]], save: Callable[[], None]) -> None:
        told = 0.0
        while not self._tally.failures:
            ended, running = wait(lanes, _WATCH_S, FIRST_EXCEPTION)
            for lane in ended:
                lane.result()
            if not running:
                return
            self._note_warnings()
            if self._elapsed() - told >= _PROGRESS_S:
                told = self._tally.seconds = round(self._elapsed(), 1)
                self._observe()
                self._say(self._tally.progress())
                save()

    def _note_warnings(self) -> None:
        for guest in self._cluster.values():
            if warnings := guest.take_faults():
                self._tally.warnings += len(warnings)
                self._tally.fail(guest.health.describe(warnings))

    def _disturb(self) -> None:
        """Apply the schedule's faults, at least one, and see the cache recover from each."""
        self._audit()
        self._await_hits()
        for step in self._steps():
            self._switch(step)
            if self._over.wait(min(step.calm_s, max(self._left(), 0))):
                return
            self._audit()
            if self._tally.faults and self._left() <= 0:
                break
            self._apply(step)
        self._last_fault()
        self._over.set()

    def _load(self) -> None:
        """Run rounds for as long as faults are applied: recovery shows only under load."""
        chance = self._plan.chance(self._name, "load")
        stressors = deal(self._plan.chance(self._name, "stress"), soak_tools.STRESSORS)
        mount = filesystems.mount_command(self._name)
        for generation in itertools.count(1):
            seed, processes = chance.choice(SEEDS), chance.randint(1, 3)
            left = self._left() / (1 + _REMOUNTING_SHARE)
            seconds = round(min(max(left, _SHORTEST_ROUND_S), _ROUND_S))
            together = [
                partial(self._execute, soak_tools.fscheck(seed, seconds, processes), seconds),
                partial(self._execute, soak_tools.fio_verify(seed, seconds, generation), seconds),
                partial(self._stress, seed, seconds, stressors),
            ]
            for job in [self._spawn(work) for work in together]:
                job.result()
            alone = round(seconds * _REMOUNTING_SHARE)
            with self._alone:
                self._execute(soak_tools.fscheck(chance.choice(SEEDS), alone, 1, mount), alone)
            if self._over.is_set() or self._tally.failures:
                return

    def _stress(self, seed: int, seconds: int, stressors: Iterator[str]) -> None:
        """Run stressors in bursts.  They never sleep, and would starve what causes most hits."""
        end = self._elapsed() + seconds
        burst = min(_BURST_S, seconds // 2)
        while True:
            self._execute(soak_tools.stress(seed, burst, next(stressors)), burst)
            if self._elapsed() + _REST_S + burst > end or self._over.wait(_REST_S):
                return

    def _execute(self, run: Run, seconds: float) -> None:
        # After a failure, the files are evidence.
        if self._tally.failures:
            return
        began = self._elapsed()
        done = self._loaded.run(run.command, timeout=seconds + 2 * PATIENCE_S, check=False)
        heading = f"=== {began:.0f} s to {self._elapsed():.0f} s, status {done.status}"
        with self._log_lock, (self._folder / f"{run.tool}.log").open("a", encoding="utf-8") as log:
            log.write(f"{heading}: {run.command}\n{done.stdout}{done.stderr}")
        self._tally.add_outcome(run.tool, run.parse(done))

    def _say(self, message: str) -> None:
        minutes, seconds = divmod(round(self._elapsed()), 60)
        ui.say(f"{self._name} {minutes}:{seconds:02}: {message}")


class PumaSoak(Soak[Step, Tally]):
    """The programs run on a borrower, and the faults strike its lenders and links."""

    def __init__(
        self, plan: Plan, cluster: Cluster, tally: Tally, folder: Path, threads: ThreadPoolExecutor
    ) -> None:
        super().__init__(plan, cluster, tally, folder, threads)
        lenders = [cluster[name] for name in plan.lenders]
        self._pairs = {
            one.name: Pair(cluster["borrower"], one, tuple(g for g in lenders if g is not one))
            for one in lenders
        }
        self._pair = self._pairs["lender"]
        # As of the latest audit.
        self._audited: dict[str, Status] = {}

    @staticmethod
    def specs(plan: Plan) -> list[GuestSpec]:
        return guest_specs(plan)

    @staticmethod
    def new_tally(file_system: str) -> Tally:
        return Tally(file_system)

    def prepare(self) -> None:
        filesystems.reformat(self._pair.borrower, self._name)
        other_hits.start(self._pair.borrower, PATIENCE_S)
        puma.connect(self._cluster)
        latency = " ".join(map(str, LATENCY_US))
        setup = [
            soak_tools.SETUP,
            f"echo {GET_TIMEOUT_MS} >{puma.CONFIGFS}/get_timeout_ms",
            f"echo {latency} >{puma.CONFIGFS}/latency_short_us",
            f"echo {latency} >{puma.CONFIGFS}/latency_long_us",
        ]
        self._pair.borrower.run(" && ".join(setup), timeout=PATIENCE_S)
        self._execute(soak_tools.fio_fill(), 0)

    @property
    def _loaded(self) -> Guest:
        return self._pair.borrower

    def _steps(self) -> Iterator[Step]:
        return self._plan.steps(self._name)

    def _await_hits(self) -> None:
        for pair in self._pairs.values():
            pair.await_hits()

    def _observe(self, timeout: float = PATIENCE_S) -> None:
        status = self._pair.status(timeout)
        self._tally.observe(status, other_hits.count(self._pair.borrower, timeout))

    def _apply(self, step: Step) -> None:
        pair = self._pairs[step.lender]
        what = f"{step.fault} ({step.lender})" if pair.others else step.fault
        self._say(f"fault: {what}, under {step.strategy} and the {step.lru} LRU")
        with {**FAULTS, **POOL_FAULTS}[step.fault](pair):
            self._tally.add_step(step, self._elapsed())
            if pair.others and step.fault in ABSENCES:
                self._do_without(pair, step.fault_s)
            else:
                self._over.wait(step.fault_s)
        pair.await_hits()
        self._audit(rekeyed=step.fault == "rekeyed")

    def _do_without(self, pair: Pair, seconds: float) -> None:
        """Let that time pass, and more if the other lenders have yet to serve hits."""
        end = self._elapsed() + seconds
        hits = pair.await_hits_from_others()
        if self._elapsed() < end:
            before = pair.status()
            self._over.wait(max(end - self._elapsed(), 0))
            later = pair.status().hits_since(before)
            hits += sum(later[other.name] for other in pair.others)
        self._tally.add_hits_while_away(hits)

    def _audit(self, rekeyed: bool = False) -> None:
        """Take in every guest's counters, between faults: a restart or a reconnection ends some."""
        borrower = self._pair.borrower
        for pair in (self._pair, *(Pair(p.lender, borrower) for p in self._pairs.values())):
            name, now = pair.borrower.name, pair.status()
            before, self._audited[name] = self._audited.get(name, now), now
            self._tally.audit(name, now.counters)
            forged = now.counters.get("auth_failures", 0) - before.counters.get("auth_failures", 0)
            if forged > 0 and not rekeyed:
                self._tally.fail(f"{name}: {forged} connections ended on a wrong proof or tag")
            if pair.others:
                self._tally.add_lender_hits(now.hits_since(before))

    def _switch(self, step: Step) -> None:
        self._pair.borrower.run(
            f"echo {step.strategy} >{puma.CONFIGFS}/strategy && "
            f"echo {step.sequential_filter:d} >{puma.CONFIGFS}/sequential_filter && "
            f"{soak_tools.lru_command(step.lru)}",
            timeout=PATIENCE_S,
        )
