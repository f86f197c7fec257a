"""sort: an external sort of random records, which spills to disk."""

import base64
import hashlib
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from pagecommons.base import process
from pagecommons.base.settings import BadKeyError, Size
from pagecommons.base.units import MIB
from pagecommons.workloads.parts.application import GRACE_S
from pagecommons.workloads.parts.rounds import Rounds, Task
from pagecommons.workloads.workload import Stage

_RECORD = 128


class Sort(Rounds):
    """An operation is a MiB sorted."""

    TOOL: ClassVar[str] = "sort"

    size: Annotated[Size, Field(ge=2 * MIB)]
    buffer: Annotated[Size, Field(ge=MIB)] = 16 * MIB

    @model_validator(mode="after")
    def _spills(self) -> Self:
        if self.buffer >= self.size:
            raise BadKeyError("buffer", "must be less than size, or nothing spills to disk")
        return self

    @property
    def data_size(self) -> int:
        return self.size // MIB * MIB

    @property
    def scratch_size(self) -> int:
        """The output, the spilled runs, and those of a merge between them."""
        return 3 * self.data_size

    @property
    def data_key(self) -> str:
        return str(self.data_size)

    def supply(self, folder: Path, seed: int) -> None:
        """Write the records, and the checksum of the host's own sort of them."""
        generator = random.Random(seed)
        with (folder / "input").open("wb") as stream:
            for _ in range(self.data_size // MIB):
                text = bytearray(base64.b64encode(generator.randbytes(MIB * 3 // 4)))
                text[_RECORD - 1 :: _RECORD] = b"\n" * (MIB // _RECORD)
                stream.write(text)
        process.run(["sort", "-T", ".", "-o", "output", "input"], cwd=folder, env={"LC_ALL": "C"})
        with (folder / "output").open("rb") as result:
            digest = hashlib.file_digest(result, lambda: hashlib.md5(usedforsecurity=False))
        (folder / "output").unlink()
        (folder / "expected").write_text(f"{digest.hexdigest()}  output\n")

    def tasks(self, stage: Stage) -> Sequence[Task]:
        command = f"LC_ALL=C sort -S {self.buffer}b -T . -o output input"
        return [Task("sort", command, self.data_size // MIB)]

    def verify(self, stage: Stage, output: str) -> None:
        steps = [f"cd {stage.folder}", "md5sum --check expected"]
        stage.script("verify", steps, GRACE_S + self.round_timeout, "the check of sort's output")
