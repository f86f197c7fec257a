"""What a user's Filebench program is, as far as its bytes tell.  It never runs on the host."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import cache
from pagecommons.base.units import MIB

_LARGEST = 64 * MIB
_ELF_X86_64 = re.compile(rb"\x7fELF\x02\x01.{12}\x3e\x00", re.DOTALL)
_FOLDER = re.compile(rb"\0(/[\w./+-]{3,200})(?=\0)")


@dataclass(frozen=True)
class Binary:
    """Filebench 1.5, or 1.4.9, which is `old`."""

    path: Path
    sha256: str
    old: bool
    # Those in the folder that it was built to load them from, if this machine has that.
    cvar_libraries: tuple[Path, ...]

    @property
    def key(self) -> str:
        """A hash of the program and its libraries."""
        return cache.key(self.sha256, *self.cvar_libraries)


def inspect(path: Path) -> Binary:
    """Return what the file is, or raise ValueError if no guest could run it as Filebench."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is not a file: name the filebench program itself")
        with path.open("rb") as stream:
            data = stream.read(_LARGEST)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from error
    if not _ELF_X86_64.match(data):
        raise ValueError(f"{path} is not a compiled program for x86-64 Linux, which guests are")
    if b"IO Summary:" not in data or b"NO VALID RESULTS" not in data:
        raise ValueError(f"{path} is not Filebench 1.4.9 or 1.5")
    old = b"ms latency" in data
    return Binary(path, hashlib.sha256(data).hexdigest(), old, () if old else _libraries(data))


def _libraries(data: bytes) -> tuple[Path, ...]:
    for name in _FOLDER.findall(data):
        if os.path.isdir(name):  # noqa: PTH112 (Path's may raise)
            found = sorted(Path(name.decode()).glob("libcvar-*.so"))
            if readable := [file for file in found if os.access(file, os.R_OK)]:
                return tuple(readable)
    return ()
