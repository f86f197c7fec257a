"""dd: reads one file from start to end, a chunk at a time, and each chunk perhaps again."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base import process
from pagecommons.base.settings import Size
from pagecommons.base.units import MIB
from pagecommons.workloads.parts.rounds import Rounds, Task
from pagecommons.workloads.workload import Stage

FILE = "reread.data"
# A round's commands must fit in one argument.
_MAX_CHUNKS = 256


class Reread(Rounds):
    """An operation is a MiB read.  Every read of a chunk is checked against its CRC."""

    TOOL: ClassVar[str] = "dd"

    size: Annotated[Size, Field(ge=MIB)]
    chunk: Annotated[Size, Field(ge=MIB)] = 16 * MIB
    chunk_reads: Annotated[int, Field(ge=1, le=100)] = 1
    direct: bool = False

    @property
    def data_size(self) -> int:
        return self.size // MIB * MIB

    @property
    def working_set(self) -> int:
        """With O_DIRECT, none of it is for the guest's cache."""
        return 0 if self.direct else self.data_size

    @property
    def data_key(self) -> str:
        return f"{self.data_size} {self._chunk_mib}"

    def supply(self, folder: Path, seed: int) -> None:
        generator = random.Random(seed)
        with (folder / FILE).open("wb") as stream:
            for _ in range(self.data_size // MIB):
                stream.write(generator.randbytes(MIB))
        split = ["split", f"--bytes={self._chunk_mib}M", "--filter=cksum >>sums", FILE]
        process.run(split, cwd=folder, env={"SHELL": "/bin/sh"})

    def tasks(self, stage: Stage) -> Sequence[Task]:
        total, each = self.data_size // MIB, self._chunk_mib
        return [
            Task(f"chunk{number}", self._read(number), self.chunk_reads * min(each, total - at))
            for number, at in enumerate(range(0, total, each))
        ]

    def _read(self, number: int) -> str:
        flags = " iflag=direct" if self.direct else ""
        span = f"skip={number * self._chunk_mib} count={self._chunk_mib}"
        return (
            f"mapfile -t sums <sums\nfor ((i = 0; i < {self.chunk_reads}; i++)); do\n"
            f"sum=$(dd if={FILE} bs=1M {span}{flags} status=none | cksum)\n"
            f'[ "$sum" = "${{sums[{number}]}}" ] || '
            f"{{ echo 'dd read wrong bytes in chunk {number}' >&2; exit 1; }}\ndone"
        )

    @property
    def _chunk_mib(self) -> int:
        return max(self.chunk // MIB, -(-self.data_size // MIB // _MAX_CHUNKS))
