"""An experiment at one scale, with every setting resolved."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from pagecommons.base import project
from pagecommons.base.errors import InputError, choose
from pagecommons.base.metric import Metric
from pagecommons.base.units import MIB
from pagecommons.experiments import watch
from pagecommons.experiments.schema import (
    MAX_REPEATS,
    GuestChange,
    GuestSettings,
    InnerSettings,
    Limit,
    Target,
)
from pagecommons.machine import HOST, GuestSpec
from pagecommons.machine.disk import DiskSpec, Volume
from pagecommons.machine.spec import INNER_FIELDS
from pagecommons.systems import system
from pagecommons.systems.system import System
from pagecommons.workloads.parts.application import Application
from pagecommons.workloads.workload import Workload

TARGET_SCALE = "quick"

# The image of each workload by its name, or just that of the first.
DataSets = Mapping[str, Path | None] | Path | None

DISK_METRICS = {
    "disk_reads_per_op": Metric("reads/op", "lower"),
    "disk_read_bytes_per_op": Metric("B/op", "lower"),
}
# Of a guest inside a host, and of the host.
INNER_METRICS = {"guest_reads_per_op": Metric("reads/op", "lower")}
HOST_METRICS = {
    "ops_per_s": Metric("ops/s", "higher", timed=True),
    "host_miss_pct": Metric("%", "lower"),
}
SSD_METRICS = {
    "ssd_reads_per_op": Metric("reads/op", "lower"),
    "ssd_written_bytes_per_op": Metric("B/op", "lower"),
}
CGROUP_METRICS = {
    "memory_mib": Metric("MiB", "lower"),
    "refaults_per_op": Metric("pages/op", "lower"),
    "cpu_pct": Metric("%", "lower", timed=True),
}
# Of a cgroup in a guest that has swap.
SWAP_METRICS = {"swap_mib": Metric("MiB", "lower"), "swap_ins_per_op": Metric("pages/op", "lower")}
# Of an application, and of its guest.  A microbenchmark keeps its short table.
WRITE_METRICS = {"disk_writes_per_op": Metric("writes/op", "lower")}
SAMPLER_METRICS = {"sampler_cpu_pct": Metric("%", "lower", timed=True)}
# Of a workload whose ops_per_s leaves out its first seconds.
STEADY_METRICS = {"overall_ops_per_s": Metric("ops/s", "higher", timed=True)}

_SPARE_DISK = 256 * MIB


def harness_metrics(setup: "Setup | None" = None) -> set[str]:
    """Return the names of the metrics that come from counters, and not from a workload's tool.

    With `setup`, only those that it can have: a new system must not take a name from an old file.
    """
    kinds = setup.reporting if setup else system.available().values()
    of_systems = (name for kind in kinds for name in kind.METRICS)
    inner = INNER_METRICS if not setup or setup.nested else {}
    of_disks = (*DISK_METRICS, *WRITE_METRICS, *inner)
    return {*of_disks, *CGROUP_METRICS, *SAMPLER_METRICS, *of_systems}


@dataclass(frozen=True)
class Placed:
    """A workload, the guest that runs it, and when."""

    name: str
    kind: str
    vm: str
    settings: Workload
    start_at: float = 0
    memory_limit: int | None = None
    has_cgroup: bool = False
    # Its volume of the guest's disk if it shares the guest, in any variant; else 0, for /data.
    volume: int = 0
    steady_after: float = 0
    inner: bool = False  # its guest is inside a host
    may_swap: bool = False  # its guest has swap

    @property
    def disk_size(self) -> int:
        """Room for the data set, ext4's own blocks and scratch files."""
        size = self.settings.data_size + self.settings.scratch_size
        return (size * 11 // 10 + _SPARE_DISK) // MIB * MIB

    @property
    def prefix(self) -> str:
        """What the names of its metrics start with."""
        return f"{self.name}." if self.volume else ""

    def metrics(self) -> dict[str, Metric]:
        """Return the metrics that are its own."""
        own = {
            **self.settings.declared,
            **(STEADY_METRICS if self.steady_after else {}),
            **DISK_METRICS,
            **(INNER_METRICS if self.inner else {}),
            **(WRITE_METRICS if isinstance(self.settings, Application) else {}),
            **(CGROUP_METRICS if self.has_cgroup else {}),
            **(SWAP_METRICS if self.has_cgroup and self.may_swap else {}),
        }
        return {self.prefix + name: metric for name, metric in own.items()}

    def record(self) -> dict[str, Any]:
        """Return its entry in run.json."""
        optional = {
            "start_at": self.start_at,
            "steady_after": self.steady_after,
            "memory_limit": self.memory_limit,
            "about": dict(self.settings.about),
        }
        always = {"kind": self.kind, "vm": self.vm, **self.settings.model_dump()}
        return always | {key: value for key, value in optional.items() if value}


@dataclass(frozen=True)
class Event:
    """What changes, so many seconds into a measurement."""

    name: str
    at: float
    guests: Mapping[str, GuestChange]
    workloads: Mapping[str, Limit]
    systems: Mapping[str, System]

    def record(self) -> dict[str, Any]:
        """Return its entry in run.json."""
        sections = {"guests": self.guests, "workloads": self.workloads, "systems": self.systems}
        return {"at": self.at} | {
            section: {name: table.model_dump(exclude_unset=True) for name, table in tables.items()}
            for section, tables in sections.items()
        }


@dataclass(frozen=True)
class Setup:
    """One variant of one case."""

    case: str
    variant: str
    guests: Mapping[str, GuestSettings]
    workload: Placed  # the first
    systems: Mapping[str, System]
    kernel: str | None = None  # None: the one that the command line chooses
    other_workloads: Sequence[Placed] = ()
    events: Sequence[Event] = ()  # in order of time

    @property
    def workloads(self) -> list[Placed]:
        """All of them, in the file's order."""
        return [self.workload, *self.other_workloads]

    @property
    def measured(self) -> list[str]:
        """The guests that have metrics: first those that run a workload."""
        surveyed = self.guests if any(each.surveys() for each in self.systems.values()) else ()
        others = (*self.watched, *surveyed, *([HOST] if self.nested else ()))
        return list(dict.fromkeys([*(load.vm for load in self.workloads), *others]))

    @property
    def nested(self) -> bool:
        """Whether its guests run inside a host."""
        return HOST in self.guests

    @property
    def inner_kernels(self) -> list[str]:
        """The flavours that inner guests name."""
        inner = (guest for guest in self.guests.values() if isinstance(guest, InnerSettings))
        return [guest.kernel for guest in inner if guest.kernel]

    @property
    def pool_names(self) -> set[str]:
        """The workloads that have a cleancache pool of their own."""
        return {name for enabled in self.systems.values() for name in enabled.pool_names}

    @property
    def host_ssd(self) -> int:
        """The size of the host's SSD: the most that a system ever needs, or 0."""
        later = (table for event in self.events for table in event.systems.values())
        return max((table.host_ssd for table in (*self.systems.values(), *later)), default=0)

    @property
    def watched(self) -> list[str]:
        """The guests whose memory and lending yield metrics."""
        return [name for name, guest in self.guests.items() if guest.watch]

    @property
    def counts_instructions(self) -> bool:
        """Whether its guest's clock counts instructions, which takes emulation."""
        return self.workload.settings.COUNTS_INSTRUCTIONS

    def on(self, vm: str) -> list[Placed]:
        """Return one guest's workloads."""
        return [load for load in self.workloads if load.vm == vm]

    def served_by(self, vm: str) -> list[Placed]:
        """Return the workloads whose operations count for a guest: for the host, all."""
        return self.workloads if vm == HOST else self.on(vm)

    def swap_volume(self, vm: str) -> int:
        """Return the volume of a guest's disk that is its swap, if it has any: the last."""
        return 1 + max((load.volume for load in self.on(vm)), default=0)

    def specs(self, data_set: DataSets = None) -> list[GuestSpec]:
        """Return the guests to boot, with the data sets on their disks."""
        images = data_set if isinstance(data_set, Mapping) else {self.workload.name: data_set}
        specs = []
        for name, guest in self.guests.items():
            # The model takes effect after warming.
            disk = DiskSpec("native", _SPARE_DISK, direct=guest.disk_direct)
            for load in self.on(name):
                size, image = load.disk_size, images.get(load.name)
                if load.volume:
                    disk = replace(disk, volumes=(*disk.volumes, Volume(size, image)))
                else:
                    disk = replace(disk, size=size, image=image)
            if guest.swap:
                disk = replace(disk, volumes=(*disk.volumes, Volume(guest.swap)))
            icount = self.counts_instructions
            spec = GuestSpec(name, guest.memory, guest.cpus, guest.append, disk, icount)
            spec = replace(spec, ssd=self.host_ssd if name == HOST else 0, balloon=guest.balloon)
            specs.append(replace(spec, **guest.model_dump(include=set(INNER_FIELDS))))
        return specs

    @property
    def reporting(self) -> list[type[System]]:
        """The systems whose metrics a trial may yield."""
        return [
            kind
            for name, kind in system.available().items()
            if name in self.systems or (kind.COUNTERS and kind.REPORTS_WHEN_OFF)
        ]

    def metrics(self, vm: str | None = None) -> dict[str, Metric]:
        """Return every metric that a trial may yield for a guest: by default, the first's."""
        vm = vm or self.workload.vm
        watched = {name: watch.METRICS[name] for name in self.guests[vm].watch}
        found, loads = dict(HOST_METRICS if vm == HOST else {}), self.served_by(vm)
        if not loads:
            for surveying in (each for each in self.systems.values() if each.surveys()):
                found.update(surveying.METRICS)
            return found | watched
        for load in self.on(vm):
            found.update(load.metrics())
        found |= DISK_METRICS | (INNER_METRICS if self.nested else {})
        for kind in self.reporting:
            found.update(kind.METRICS)
        for enabled in self.systems.values():
            found.update(enabled.declared(vm))
        if vm == HOST and self.host_ssd:
            found |= SSD_METRICS
        if any(isinstance(load.settings, Application) for load in loads):
            found |= WRITE_METRICS | SAMPLER_METRICS
        return found | watched

    def judged_guest(self, target: Target) -> str | None:
        """Return the guest whose metric a target means, if any here has it."""
        guests = (vm for vm in self.measured if target.vm in (None, vm))
        return next((vm for vm in guests if target.metric in self.metrics(vm)), None)

    def record(self) -> dict[str, Any]:
        """Return the settings as run.json holds them: sizes in bytes, durations in seconds."""
        return {
            "case": self.case,
            "variant": self.variant,
            "kernel": self.kernel,
            "icount": self.counts_instructions,
            "guests": {name: guest.record() for name, guest in self.guests.items()},
            "workloads": {load.name: load.record() for load in self.workloads},
            "systems": {name: found.model_dump() for name, found in self.systems.items()},
        } | ({"events": {e.name: e.record() for e in self.events}} if self.events else {})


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
    valid_if: Sequence[Target] = ()
    # Of the cases that have a number of their own.
    case_repeats: Mapping[str, int] = field(default_factory=dict)

    @property
    def cases(self) -> list[str]:
        """The cases' names, in the file's order."""
        return list(dict.fromkeys(setup.case for setup in self.setups))

    @property
    def variants(self) -> list[str]:
        """The variants' names, in the file's order."""
        return list(dict.fromkeys(setup.variant for setup in self.setups))

    @property
    def workloads(self) -> list[Placed]:
        """Those of every setup."""
        return [load for setup in self.setups for load in setup.workloads]

    @property
    def packages(self) -> set[str]:
        """What the guests' image needs for them."""
        return {name for load in self.workloads for name in load.settings.needed_packages}

    @property
    def kernels(self) -> list[str | None]:
        """The kernels that the variants name, and None if any leaves it to the command line."""
        return list(dict.fromkeys(setup.kernel for setup in self.setups))

    @property
    def inner_kernels(self) -> list[str]:
        """The kernels that guests inside a host name."""
        return list(dict.fromkeys(name for setup in self.setups for name in setup.inner_kernels))

    @property
    def nested(self) -> bool:
        """Whether its guests run inside a host."""
        return self.topology == "host"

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
        if not setups:
            there = ", ".join(each.variant for each in self.setups if each.case in cases)
            raise InputError(f"case {case} runs only these variants: {there}")
        own = {} if repeats else self.case_repeats
        return replace(self, setups=setups, repeats=repeats or self.repeats, case_repeats=own)

    def at_least(self, repeats: int) -> Self:
        """Return it with no case repeated fewer times than that."""
        own = {case: max(count, repeats) for case, count in self.case_repeats.items()}
        return replace(self, repeats=max(self.repeats, repeats), case_repeats=own)

    def trials(self) -> Iterator[Trial]:
        """Yield the trials in order.

        Variants alternate, and each repeat starts one further along, so that neither a drift
        in the host's speed nor a place in the order favours one of them.
        """
        for case in self.cases:
            setups = [setup for setup in self.setups if setup.case == case]
            for index in range(self.case_repeats.get(case, self.repeats)):
                first = index % len(setups)
                for setup in setups[first:] + setups[:first]:
                    yield Trial(setup, index + 1, self.seed + index)

    def record(self) -> dict[str, Any]:
        """Return the keys of run.json that describe the experiment."""
        declared = [setup.metrics(vm) for setup in self.setups for vm in setup.measured]
        metrics = {name: metric for each in declared for name, metric in each.items()}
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
                "case_repeats": dict(self.case_repeats),
                "seed": self.seed,
                "cases": self.cases,
                "variants": self.variants,
                "setups": [setup.record() for setup in self.setups],
            },
            "metrics": {name: asdict(metric) for name, metric in metrics.items()},
            "targets": [
                found | {"binds": self.scale == TARGET_SCALE and not _timed(found, metrics)}
                for target in self.targets
                for found in self._by_case(target, metrics)
            ],
            "valid_if": [
                found | {"binds": self.scale == TARGET_SCALE, "each_trial": each.within_a_trial}
                for each in self.valid_if
                for found in self._by_case(each, metrics)
            ],
        }

    def _by_case(self, target: Target, metrics: Mapping[str, Metric]) -> Iterator[dict[str, Any]]:
        """Yield a target's entry in run.json for each case in which it means something."""
        cases = set()
        for setup in self.setups:
            covered = setup.variant in target.variants and target.case in (None, setup.case)
            itself = target.relative_to_case == setup.case and not (
                target.relative_to or target.relative_to_metric
            )
            vm = setup.judged_guest(target) if covered and not itself else None
            if vm is None or setup.case in cases:
                continue
            cases.add(setup.case)
            found = {**target.model_dump(), "case": setup.case, "variant": setup.variant, "vm": vm}
            if target.best_of:
                found["better"] = metrics[target.metric].better
            yield found | {"among_guests": True} if len(setup.measured) > 1 else found


def _timed(target: Mapping[str, Any], metrics: Mapping[str, Metric]) -> bool:
    names = (target["metric"], target["relative_to_metric"])
    return any(metrics[name].timed for name in names if name in metrics)
