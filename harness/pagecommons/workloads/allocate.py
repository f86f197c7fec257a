"""allocate: takes most of a guest's memory, a chunk at a time."""

import re
import statistics
from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Duration, Size
from pagecommons.base.units import GIB, KIB, MIB, format_size
from pagecommons.workloads import readings
from pagecommons.workloads.parts import timing
from pagecommons.workloads.readings import Readings
from pagecommons.workloads.workload import Outcome, Stage, Workload, WorkloadError, failure

_PAGE = 4 * KIB
# When a chunk was done, and how long it took, in nanoseconds.
_CHUNK = re.compile(r"^chunk ([0-9]{1,18}) ([1-9][0-9]{0,17})$", re.MULTILINE)

# Bounds on the wait for a guest that hangs, far below the speed of any that works.
_GRACE_S = 300
_SLOWEST_BYTES_PER_S = MIB // 4


class Allocate(Workload):
    """An operation maps a chunk of anonymous memory and touches each of its pages."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        **timing.THROUGHPUT,
        "alloc_latency_us": timing.TIME_US,
        "alloc_latency_p99_us": timing.TIME_US,
        "allocated_mib": Metric("MiB", "higher"),
    }

    # Of MemTotal: a guest cannot allocate the memory that holds its kernel's image.
    percent: Annotated[int, Field(ge=1, le=1000)] = 90
    chunk_size: Annotated[Size, Field(ge=_PAGE, le=GIB, multiple_of=_PAGE)] = MIB
    duration: Annotated[Duration, Field(le=7 * 24 * 3600)] = 0.0
    swap: Size = 0

    @model_validator(mode="after")
    def _usable_swap(self) -> Self:
        if 0 < self.swap < MIB:
            raise BadKeyError("swap", "must be 0 B, or at least 1 MiB")
        return self

    @property
    def data_size(self) -> int:
        return 0

    @property
    def scratch_size(self) -> int:
        return self.swap

    @property
    def starts_cold(self) -> bool:
        return False

    def start(self, stage: Stage) -> None:
        if self.swap:
            file = f"{stage.folder}/swap"
            steps = [f"fallocate -l {self.swap} {file}", f"chmod 600 {file}", f"mkswap {file}"]
            stage.script("swap", [*steps, f"swapon {file}"], _GRACE_S, "setting up swap")

    def warm(self, stage: Stage) -> None:
        """Leave the guest's memory as the experiment has filled it."""

    def run(self, stage: Stage) -> str:
        total = Readings(stage.guest.run(readings.command("now", "/proc/meminfo")).stdout)
        size = total.at("now", "MemTotal") * self.percent // 100
        if size < self.chunk_size:
            raise WorkloadError(
                f"chunk_size, {format_size(self.chunk_size)}, exceeds the {format_size(size)} "
                "to allocate"
            )
        numbers = (
            size // self.chunk_size,
            self.chunk_size,
            round(self.duration * 1000),
            stage.seed,
        )
        timeout = _GRACE_S + self.duration + size / _SLOWEST_BYTES_PER_S
        return stage.run("measure", ["allocate", *map(str, numbers)], timeout)

    def parse(self, output: str) -> Outcome:
        chunks = [(int(ended), int(took)) for ended, took in _CHUNK.findall(output)]
        if not chunks or not output.endswith(f"\nchecked {len(chunks)}\n"):
            raise failure("allocate did not time and check every chunk", output)
        latencies = [took / 1000 for _, took in chunks]
        metrics = {
            # Without the pauses between chunks, which would only restate `duration`.
            "ops_per_s": 1e6 / statistics.fmean(latencies),
            "alloc_latency_us": statistics.fmean(latencies),
            "alloc_latency_p99_us": timing.percentile(latencies, 99),
            "allocated_mib": len(chunks) * self.chunk_size / MIB,
        }
        return Outcome(len(chunks), metrics, timing.progress((ns / 1e9, 1) for ns, _ in chunks))
