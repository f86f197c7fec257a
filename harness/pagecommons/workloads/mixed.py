"""mixed: a process that uses anonymous, mapped and unmapped memory, beside idle memory."""

import re
from array import array
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.base.settings import Size
from pagecommons.base.units import MIB
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.application import GRACE_S, Application, RunTime
from pagecommons.workloads.parts.server import Server
from pagecommons.workloads.workload import Outcome, Stage, failure

FILE = "mixed.data"
_WORDS_PER_MIB = MIB // 8
# Microseconds, and the operations done by then.
_PROGRESS = re.compile(r"^at ([1-9][0-9]{0,17}) ([1-9][0-9]{0,17})$", re.MULTILINE)
# A bound on the wait for a guest that hangs, far below the speed of any that works.
_SLOWEST_BYTES_PER_S = MIB // 4

_Part = Annotated[Size, Field(ge=MIB, le=MIB * MIB)]
_Unused = Annotated[Size, Field(le=MIB * MIB)]


class Mixed(Application):
    """An operation checks and rewrites an anonymous page, and checks a mapped and a read one."""

    METRICS: ClassVar[Mapping[str, Metric]] = timing.THROUGHPUT

    anonymous: _Part
    mapped: _Part
    unmapped: _Part
    idle: _Unused = 0
    stale: _Unused = 0
    warmup: RunTime = 2.0
    duration: RunTime
    # It is about memory, and not about the disk.
    may_fit_cache: bool = True

    @property
    def data_size(self) -> int:
        return sum(self._mebibytes[2:]) * MIB

    @property
    def data_key(self) -> str:
        return str(self.data_size)

    @property
    def starts_cold(self) -> bool:
        return False

    def supply(self, folder: Path, seed: int) -> None:
        """Each word of the file is its own number, counted from 1."""
        with (folder / FILE).open("wb") as stream:
            for first in range(1, self.data_size // 8, _WORDS_PER_MIB):
                array("Q", range(first, first + _WORDS_PER_MIB)).tofile(stream)
        (folder / FILE).chmod(0o644)

    def start(self, stage: Stage) -> None:
        self._server(stage).start()

    def warm(self, stage: Stage) -> None:
        self._parse(self._work(stage, "warm", self.warmup), self.warmup)

    def run(self, stage: Stage) -> str:
        return self._work(stage, "measure", self.duration)

    def parse(self, output: str) -> Outcome:
        return self._parse(output, self.duration)

    def verify(self, stage: Stage, output: str) -> None:
        if (answer := self._work(stage, "verify", 0)) != "done\n":
            raise failure("mixed did not check all its anonymous memory", answer)

    def stop(self, stage: Stage) -> None:
        self._server(stage).stop()

    @property
    def _mebibytes(self) -> list[int]:
        sizes = (self.idle, self.anonymous, self.mapped, self.unmapped, self.stale)
        return [size // MIB for size in sizes]

    @property
    def _patience(self) -> int:
        return GRACE_S + sum(self._mebibytes) * MIB // _SLOWEST_BYTES_PER_S

    def _server(self, stage: Stage) -> Server:
        numbers = map(str, (*self._mebibytes, stage.seed))
        argv = ["mixed", f"{stage.folder}/{FILE}", *numbers, stage.runtime]
        probe = f"[ -p {stage.runtime}/request ]"
        return Server(stage, "mixed", argv, probe, patience_s=self._patience)

    def _work(self, stage: Stage, step: str, seconds: float) -> str:
        steps = [
            f"cd {stage.runtime}",
            "[ ! -e server.status ]",
            f"echo {round(seconds * 1000)} >request",
            "exec cat answer",
        ]
        return stage.script(step, steps, self._patience + seconds, "mixed")

    @staticmethod
    def _parse(output: str, seconds: float) -> Outcome:
        progress = [(int(us) / 1e6, int(ops)) for us, ops in _PROGRESS.findall(output)]
        if not progress or not output.endswith("\ndone\n") or progress[-1][0] < seconds - 0.001:
            raise failure("mixed did not work for all its time", output)
        elapsed, ops = progress[-1]
        return Outcome(ops, {"ops_per_s": ops / elapsed}, progress)
