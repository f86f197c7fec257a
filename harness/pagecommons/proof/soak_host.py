"""DoubleDecker's soak: the programs run in one guest of a host, beside a neighbour."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from pagecommons.base.units import MIB
from pagecommons.machine import HOST, Cluster, Guest, GuestSpec, host_for
from pagecommons.machine.spec import INNER_GUESTS
from pagecommons.proof import filesystems, soak_tools
from pagecommons.proof.faults import PATIENCE_S
from pagecommons.proof.host_faults import HOST_FAULTS, neighbour_killed
from pagecommons.proof.host_rig import MismatchError, Rig
from pagecommons.proof.soak import Soak
from pagecommons.proof.soak_plan import HostStep, Plan
from pagecommons.proof.soak_report import HostTally
from pagecommons.proof.soak_tools import Outcome

# One CPU each.  They flip static keys under load, and an emulated host's CPUs run side by side.
GUESTS = (
    GuestSpec(INNER_GUESTS[0], 256 * MIB),
    # It boots again under load, and a boot that is silent for long counts as hung.
    GuestSpec(INNER_GUESTS[1], 192 * MIB, append="loglevel=7"),
)
LAST_FAULT = "neighbour-killed"


class HostSoak(Soak[HostStep, HostTally]):
    """The faults strike the guest's pools, the host's stores and the neighbour."""

    def __init__(
        self,
        plan: Plan,
        cluster: Cluster,
        tally: HostTally,
        folder: Path,
        threads: ThreadPoolExecutor,
    ) -> None:
        super().__init__(plan, cluster, tally, folder, threads)
        guest, neighbour = (cluster[spec.name] for spec in GUESTS)
        chance = plan.chance(self._name, "faults")
        self._rig = Rig(cluster[HOST], guest, neighbour, chance, self._alone)
        self._lru = ""

    @staticmethod
    def specs(plan: Plan) -> list[GuestSpec]:
        return [host_for(GUESTS), *(replace(spec, kernel=plan.guest_kernel) for spec in GUESTS)]

    @staticmethod
    def new_tally(file_system: str) -> HostTally:
        return HostTally(file_system)

    def prepare(self) -> None:
        filesystems.reformat(self._loaded, self._name)
        self._rig.in_guest(soak_tools.SETUP)
        self._rig.connect()
        self._execute(soak_tools.fio_fill(), 0)

    @property
    def _loaded(self) -> Guest:
        return self._rig.guest

    def _steps(self) -> Iterator[HostStep]:
        return self._plan.host_steps(self._name)

    def _await_hits(self) -> None:
        self._rig.await_hits()

    def _switch(self, step: HostStep) -> None:
        self._rig.in_guest(soak_tools.lru_command(step.lru))
        self._lru = step.lru
        self._rig.use(step.store)

    def _apply(self, step: HostStep) -> None:
        self._say(f"fault: {step.fault}, with fio in the {step.store} store and the {step.lru} LRU")
        try:
            with HOST_FAULTS[step.fault](self._rig):
                self._tally.add_step(step, self._elapsed())
                self._over.wait(step.fault_s)
        except MismatchError as error:
            self._tally.add_outcome("cksum", Outcome(0, 1, str(error)))
            raise
        self._await_hits()
        self._audit()

    def _audit(self) -> None:
        self._rig.audit()
        self._rig.await_pools()
        for guest in (self._loaded, self._rig.neighbour):
            if guest.running:
                self._tally.audit(guest.name, self._rig.counters(guest))

    def _observe(self, timeout: float = PATIENCE_S) -> None:
        totals = self._rig.totals(timeout)
        self._tally.observe_host(self._rig.counters(self._loaded, timeout), *totals)

    def _last_fault(self) -> None:
        self._say(f"fault: {LAST_FAULT}")
        step = HostStep(self._rig.store, self._lru, 0, LAST_FAULT, 0)
        neighbour_killed(self._rig)
        self._tally.add_step(step, self._elapsed())
        self._await_hits()
        self._audit()

    def _conclude(self) -> None:
        self._rig.dismantle()
