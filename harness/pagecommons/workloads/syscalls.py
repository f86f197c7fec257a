"""syscalls: the instructions that one file operation costs the whole guest."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Size, one_of
from pagecommons.base.units import GIB, KIB, MIB
from pagecommons.systems.system import InvalidTrialError
from pagecommons.workloads import readings
from pagecommons.workloads.readings import Readings
from pagecommons.workloads.workload import Outcome, Stage, Workload, WorkloadError, in_cgroup

OPERATIONS = ("cached-read", "reclaim", "create-unlink")

_FILE = "/data/syscalls.data"
_CGROUP = "/sys/fs/cgroup/syscalls"
_PAGE = 4 * KIB
_FILE_SYSTEMS = ("ext4", "xfs")
_OPTING_OUT = ("data=journal", "dax", "dax=always", "test_dummy_encryption")
# Timer interrupts lengthen the yardstick: by a few percent on the debug kernel.
_CLOCK_TOLERANCE = 0.05
_MIN_RECLAIMS_PER_OP = 0.9

# Bounds on the wait for a guest that hangs, far below the speed of any that works.
_GRACE_S = 300
_SLOWEST_OPS_PER_S = 50


class Syscalls(Workload):
    """One process repeats an operation, in a cgroup of its own.

    It reads a sparse file, whose pages come and go like any others but need no disk: the
    moments at which a disk answers would differ from run to run, and so would the count.
    """

    METRICS: ClassVar[Mapping[str, Metric]] = {
        "instructions_per_op": Metric("instructions/op", "lower"),
        "ops_per_s": Metric("ops/s", "higher", timed=True),
        "reclaims_per_op": Metric("pages/op", "lower"),
    }
    COUNTS_INSTRUCTIONS: ClassVar[bool] = True
    UNDISTURBED: ClassVar[bool] = True

    operation: Annotated[str, one_of("operation", OPERATIONS)]
    count: Annotated[int, Field(ge=1, le=10**10)]
    warmup_count: Annotated[int, Field(ge=1, le=10**10)] = 1000
    file_size: Annotated[Size, Field(ge=MIB, le=1024 * GIB)] = 16 * MIB
    block_size: Annotated[Size, Field(ge=1, le=MIB)] = _PAGE
    memory_limit: Annotated[Size, Field(ge=4 * MIB)] = 64 * MIB

    @model_validator(mode="after")
    def _does_what_it_says(self) -> Self:
        if self.operation == "cached-read" and self.file_size > self.memory_limit // 2:
            raise BadKeyError("file_size", "must be at most half of memory_limit, to stay cached")
        if self.operation == "reclaim" and self.file_size < 12 * self.memory_limit:
            raise BadKeyError("file_size", "must be at least 12 times memory_limit, to miss")
        return self

    @property
    def data_size(self) -> int:
        return 0

    @property
    def starts_cold(self) -> bool:
        return False

    def warm(self, stage: Stage) -> None:
        check_opts_in(stage.guest.read("/proc/mounts"))
        steps = [f"mkdir {_CGROUP}", f"echo {self.memory_limit} >{_CGROUP}/memory.max"]
        if self.operation != "create-unlink":
            steps.append(f"truncate -s {self.file_size} {_FILE}")
        if self.operation == "cached-read":
            steps.append(in_cgroup(_CGROUP, f"cat {_FILE} >/dev/null"))
        steps.append(self._tool(self.warmup_count, 2 * stage.seed))
        stage.script("warm", steps, _GRACE_S + self.warmup_count / _SLOWEST_OPS_PER_S)

    def run(self, stage: Stage) -> str:
        tool = self._tool(self.count, 2 * stage.seed + 1)
        steps = [*_read("before"), readings.heading("result"), tool, *_read("after")]
        return stage.script("measure", steps, _GRACE_S + self.count / _SLOWEST_OPS_PER_S)

    def parse(self, output: str) -> Outcome:
        found = Readings(output)
        ops, busy = found.at("result", "operations"), found.at("result", "busy_ns")
        if ops != self.count or not busy:
            raise WorkloadError(f"syscalls did {ops} of {self.count} operations, in {busy} ns")
        _check_clock(found)
        reclaims = found.rise("own_before", "own_after", "pgsteal_direct") / ops
        self._check_reclaim(found, reclaims)
        metrics = {
            "instructions_per_op": busy / ops,
            "ops_per_s": 1e9 * ops / busy,
            "reclaims_per_op": reclaims,
        }
        return Outcome(ops, metrics)

    def _tool(self, count: int, seed: int) -> str:
        if self.operation == "create-unlink":
            return in_cgroup(_CGROUP, f"syscalls create-unlink {_FILE} {count}")
        return in_cgroup(_CGROUP, f"syscalls read {_FILE} {count} {self.block_size} {seed}")

    def _check_reclaim(self, found: Readings, reclaims: float) -> None:
        # These leave out what a cgroup reclaims for its own limit.
        if found.rise("all_before", "all_after", "pgsteal_kswapd", "pgsteal_direct"):
            raise InvalidTrialError(
                "the guest as a whole ran short of memory: give it more, or lower memory_limit"
            )
        if self.operation == "reclaim" and reclaims < _MIN_RECLAIMS_PER_OP:
            raise InvalidTrialError(
                f"the process reclaimed {reclaims:.2f} pages a read, and not about one: "
                "raise warmup_count until the warm-up fills memory_limit"
            )
        if self.operation != "reclaim" and reclaims:
            raise InvalidTrialError(f"{self.operation} caused reclaim: raise memory_limit")
        if self.operation == "cached-read" and found.at("own_before", "file") < self.file_size:
            raise InvalidTrialError("the file was not wholly cached when the reads began")


def check_opts_in(mounts: str) -> None:
    """Refuse a /data on which cleancache's hooks would have nothing to do even if it were on."""
    entries = [words for line in mounts.splitlines() if (words := line.split())[1:2] == ["/data"]]
    if not entries:
        raise InvalidTrialError("nothing is mounted at /data")
    kind, options = entries[-1][2:4]
    if kind not in _FILE_SYSTEMS or set(options.split(",")) & set(_OPTING_OUT):
        raise InvalidTrialError(f"/data is {kind} ({options}), whose files do not use cleancache")


def _read(when: str) -> list[str]:
    """Return commands that print the guest's counters and the cgroup's, whose names overlap."""
    return [
        readings.command(f"all_{when}", "/proc/vmstat"),
        readings.command(f"own_{when}", f"{_CGROUP}/memory.stat"),
    ]


def _check_clock(found: Readings) -> None:
    known, took = (found.at("result", f"yardstick_{unit}") for unit in ("instructions", "ns"))
    if abs(took - known) > _CLOCK_TOLERANCE * known:
        raise InvalidTrialError(
            f"the guest's clock does not count instructions: {known:,} took {took:,} ns"
        )
