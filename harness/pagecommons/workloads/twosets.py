"""fio: random reads, in turn, of a file that came with the image and one that the guest wrote."""

import zlib
from collections.abc import Mapping
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.base.settings import Size
from pagecommons.base.units import KIB, MIB
from pagecommons.workloads import fio
from pagecommons.workloads.parts.application import GRACE_S, Application, RunTime, WarmUpTime
from pagecommons.workloads.workload import Outcome, Stage

_BASE = "base.data"
_PRIVATE = "private.data"
_SLOWEST_BYTES_PER_S = 512 * KIB


class Twosets(Application):
    """An operation is a read of one block."""

    METRICS: ClassVar[Mapping[str, Metric]] = fio.Fio.METRICS

    base_size: Annotated[Size, Field(ge=MIB)]
    private_size: Annotated[Size, Field(ge=MIB)]
    block_size: fio.BlockSize = 64 * KIB
    warmup: WarmUpTime = 0.0
    duration: RunTime

    @property
    def data_size(self) -> int:
        return self.base_size // MIB * MIB

    @property
    def scratch_size(self) -> int:
        return self.private_size // MIB * MIB

    @property
    def working_set(self) -> int:
        return self.data_size + self.scratch_size

    @property
    def data_key(self) -> str:
        return str(self.data_size)

    @property
    def starts_cold(self) -> bool:
        return False

    def prepare(self, stage: Stage) -> None:
        fio.fill(stage, f"{stage.folder}/{_BASE}", self.data_size)

    def warm(self, stage: Stage) -> None:
        """Write the private file, read every block of both, and then read as in the measurement."""
        fio.fill(stage, f"{stage.folder}/{_PRIVATE}", self.scratch_size)
        options = []
        for step, name in enumerate((_BASE, _PRIVATE), 1):
            options += fio.job(name, **self._access(stage, step, name), bs=MIB)
        if self.warmup:
            options += self._mixed(stage, 3, self.warmup)
        self._read(stage, "warm", options, self.warmup + self.working_set / _SLOWEST_BYTES_PER_S)

    def run(self, stage: Stage) -> str:
        options = [*self._mixed(stage, 0, self.duration), f"--exec_prerun={stage.begin}"]
        return self._read(stage, "measure", options, self.duration)

    def parse(self, output: str) -> Outcome:
        done = fio.parse_timed(output, self.duration)
        return Outcome(done.ops, done.metrics)

    def _read(self, stage: Stage, step: str, options: list[str], seconds: float) -> str:
        guarded = ["--readonly", "--allow_file_create=0", f"--directory={stage.folder}"]
        output = fio.execute(stage, step, guarded + options, GRACE_S + seconds)
        fio.parse_reads(output)
        return output

    def _mixed(self, stage: Stage, step: int, seconds: float) -> list[str]:
        return fio.job(
            "mixed",
            **self._access(stage, step, f"{_BASE}:{_PRIVATE}"),
            bs=self.block_size,
            file_service_type="roundrobin",
            norandommap=1,
            time_based=1,
            runtime=f"{round(seconds * 1000)}ms",
        )

    def _access(self, stage: Stage, step: int, files: str) -> dict[str, object]:
        # Guests that read in step would fetch the base file's blocks for each other.
        seed = zlib.crc32(f"{stage.guest.name} {stage.seed} {step}".encode())
        return {"filename": files, "rw": "randread", "randseed": seed}
