"""An experiment at one scale, with every setting resolved."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from pagecommons.base import project
from pagecommons.base.errors import InputError, choose
from pagecommons.base.metric import Metric
from pagecommons.base.units import MIB
from pagecommons.experiments.schema import MAX_REPEATS, GuestSettings, Target
from pagecommons.machine import GuestSpec
from pagecommons.machine.disk import DiskSpec
from pagecommons.systems import system
from pagecommons.systems.system import System
from pagecommons.workloads.workload import Workload

TARGET_SCALE = "quick"

DISK_METRICS = {
    "disk_reads_per_op": Metric("reads/op", "lower"),
    "disk_read_bytes_per_op": Metric("B/op", "lower"),
}

_SPARE_DISK = 256 * MIB


@dataclass(frozen=True)
class Placed:
    """A workload, and the guest that runs it."""

    name: str
    kind: str
    vm: str
    settings: Workload

    @property
    def disk_size(self) -> int:
        """Room for the data set, ext4's own blocks and scratch files."""
        size = self.settings.data_size + self.settings.scratch_size
        return (size * 11 // 10 + _SPARE_DISK) // MIB * MIB


@dataclass(frozen=True)
class Setup:
    """One variant of one case."""

    case: str
    variant: str
    guests: Mapping[str, GuestSettings]
    workload: Placed
    systems: Mapping[str, System]
    kernel: str | None = None  # None: the one that the command line chooses

    @property
    def counts_instructions(self) -> bool:
        """Whether its guest's clock counts instructions, which takes emulation."""
        return self.workload.settings.COUNTS_INSTRUCTIONS

    def specs(self, data_set: Path | None = None) -> list[GuestSpec]:
        """Return the guests to boot, with the data set on the workload's disk."""
        specs = []
        for name, guest in self.guests.items():
            # The model takes effect after warming.
            disk = DiskSpec("native", _SPARE_DISK, direct=guest.disk_direct)
            if name == self.workload.vm:
                disk = replace(disk, size=self.workload.disk_size, image=data_set)
            icount = self.counts_instructions
            specs.append(GuestSpec(name, guest.memory, guest.cpus, guest.append, disk, icount))
        return specs

    def metrics(self) -> dict[str, Metric]:
        """Return every metric that a trial may yield."""
        found = {**self.workload.settings.METRICS, **DISK_METRICS}
        for kind in system.available().values():
            found.update(kind.METRICS)
        return found

    def record(self) -> dict[str, Any]:
        """Return the settings as run.json holds them: sizes in bytes, durations in seconds."""
        load = self.workload
        return {
            "case": self.case,
            "variant": self.variant,
            "kernel": self.kernel,
            "icount": self.counts_instructions,
            "guests": {name: guest.model_dump() for name, guest in self.guests.items()},
            "workloads": {
                load.name: {"kind": load.kind, "vm": load.vm, **load.settings.model_dump()}
            },
            "systems": {name: found.model_dump() for name, found in self.systems.items()},
        }


@dataclass(frozen=True)
class Trial:
    """One measurement, in guests of its own."""

    setup: Setup
    repeat: int  # from 1
    seed: int  # the same for every variant of a repeat

    def __str__(self) -> str:
        case = "" if self.setup.case == "default" else f"case {self.setup.case}, "
        return f"{case}variant {self.setup.variant}, repeat {self.repeat}"


@dataclass(frozen=True)
class Experiment:
    """What `bench` runs."""

    name: str
    path: Path
    text: str
    description: str
    paper: str
    scale: str
    topology: str
    baseline: str
    repeats: int
    seed: int
    setups: Sequence[Setup]
    targets: Sequence[Target]

    @property
    def cases(self) -> list[str]:
        """The cases' names, in the file's order."""
        return list(dict.fromkeys(setup.case for setup in self.setups))

    @property
    def variants(self) -> list[str]:
        """The variants' names, in the file's order."""
        return list(dict.fromkeys(setup.variant for setup in self.setups))

    @property
    def kernels(self) -> list[str | None]:
        """The kernels that the variants name, and None if any leaves it to the command line."""
        return list(dict.fromkeys(setup.kernel for setup in self.setups))

    @property
    def counts_instructions(self) -> bool:
        """Whether any trial does, so that the run must be emulated."""
        return any(setup.counts_instructions for setup in self.setups)

    def select(self, variants: str | None, case: str | None, repeats: int | None) -> Self:
        """Return the part that the command line asks for.  `variants` is comma-separated."""
        if repeats is not None and not 1 <= repeats <= MAX_REPEATS:
            raise InputError(f"--repeat must be from 1 to {MAX_REPEATS}, not {repeats}")
        cases = self.cases if case is None else [choose("case", case, self.cases)]
        names = self.variants
        if variants is not None:
            asked = [name.strip() for name in variants.split(",") if name.strip()] or [variants]
            names = [choose("variant", name, self.variants) for name in asked]
        setups = [each for each in self.setups if each.case in cases and each.variant in names]
        return replace(self, setups=setups, repeats=repeats or self.repeats)

    def trials(self) -> Iterator[Trial]:
        """Yield the trials in order.

        Variants alternate, and each repeat starts one further along, so that neither a drift
        in the host's speed nor a place in the order favours one of them.
        """
        for case in self.cases:
            setups = [setup for setup in self.setups if setup.case == case]
            for index in range(self.repeats):
                first = index % len(setups)
                for setup in setups[first:] + setups[:first]:
                    yield Trial(setup, index + 1, self.seed + index)

    def record(self) -> dict[str, Any]:
        """Return the keys of run.json that describe the experiment."""
        metrics = {name: m for setup in self.setups for name, m in setup.metrics().items()}
        return {
            "experiment": {
                "name": self.name,
                "path": str(self.path).removeprefix(f"{project.root()}/"),
                "text": self.text,
                "description": self.description,
                "paper": self.paper,
                "scale": self.scale,
                "target_scale": TARGET_SCALE,
                "topology": self.topology,
                "baseline": self.baseline,
                "repeats": self.repeats,
                "seed": self.seed,
                "cases": self.cases,
                "variants": self.variants,
                "setups": [setup.record() for setup in self.setups],
            },
            "metrics": {name: asdict(metric) for name, metric in metrics.items()},
            "targets": [
                self._target_record(target, setup)
                for target in self.targets
                for setup in self.setups
                if setup.variant == target.variant and target.case in (None, setup.case)
                if target.metric in setup.metrics()
            ],
        }

    def _target_record(self, target: Target, setup: Setup) -> dict[str, Any]:
        binds = self.scale == TARGET_SCALE and not setup.metrics()[target.metric].timed
        return {**target.model_dump(), "case": setup.case, "vm": setup.workload.vm, "binds": binds}
