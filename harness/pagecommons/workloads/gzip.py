"""gzip: compresses kernel source, a file at a time."""

import itertools
import random
import struct
import tarfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base.settings import Size
from pagecommons.base.units import MIB
from pagecommons.workloads.parts import linux_source
from pagecommons.workloads.parts.application import GRACE_S
from pagecommons.workloads.parts.rounds import Rounds, Task
from pagecommons.workloads.workload import Stage

_MAX_FILES = 256
_MIN_FILE_MIB = 4


class Gzip(Rounds):
    """An operation is a MiB compressed."""

    TOOL: ClassVar[str] = "gzip"

    size: Annotated[Size, Field(ge=MIB)]
    level: Annotated[int, Field(ge=1, le=9)] = 6

    @property
    def data_size(self) -> int:
        return self.size // MIB * MIB

    @property
    def scratch_size(self) -> int:
        return self.data_size // 2

    @property
    def data_key(self) -> str:
        return f"{self.data_size} {linux_source.identity()}"

    def supply(self, folder: Path, seed: int) -> None:
        """Write each file, and the checksum and length with which its compressed form must end."""
        tar = folder / "source.tar"
        linux_source.archive(tar, self._folders(seed))
        texts, pending = _texts(tar), bytearray()
        for name, mebibytes in self._files():
            size = mebibytes * MIB
            while len(pending) < size:
                pending += next(texts)
            (folder / name).write_bytes(pending[:size])
            trailer = struct.pack("<II", zlib.crc32(pending[:size]), size % (1 << 32))
            (folder / f"{name}.trailer").write_bytes(trailer)
            del pending[:size]
        tar.unlink()

    def tasks(self, stage: Stage) -> Sequence[Task]:
        return [Task(name, self._compress(name), mebibytes) for name, mebibytes in self._files()]

    def verify(self, stage: Stage, output: str) -> None:
        steps = [f"gzip --test {stage.folder}/*.gz"]
        stage.script("verify", steps, GRACE_S + self.round_timeout, self.TOOL)

    def _compress(self, name: str) -> str:
        return (
            f"gzip -{self.level} <{name} >{name}.gz\n"
            f"tail -c 8 {name}.gz | cmp -s - {name}.trailer || "
            f"{{ echo 'gzip read wrong bytes from {name}: its CRC differs' >&2; exit 1; }}"
        )

    def _files(self) -> list[tuple[str, int]]:
        total = self.data_size // MIB
        each = max(_MIN_FILE_MIB, -(-total // _MAX_FILES))
        return [(f"part{at // each}", min(each, total - at)) for at in range(0, total, each)]

    def _folders(self, seed: int) -> list[str]:
        """Return enough of the source's folders, drawn by the seed, or else all."""
        sizes = list(linux_source.folder_sizes().items())
        random.Random(seed).shuffle(sizes)
        before = itertools.accumulate((size for _, size in sizes), initial=0)
        return [name for (name, _), had in zip(sizes, before, strict=False) if had < self.data_size]


def _texts(tar: Path) -> Iterator[bytes]:
    """Yield the contents of an archive's files, for ever."""
    while True:
        with tarfile.open(tar) as archive:
            for member in archive:
                if member.isfile() and (stream := archive.extractfile(member)):
                    yield stream.read()
