"""A guest's data disk: a private image, served by nbdkit with the timing of a model."""

import json
import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

from pagecommons.base import cache, process, project
from pagecommons.base.errors import PagecommonsError, choose
from pagecommons.base.units import GIB


@dataclass(frozen=True)
class Timing:
    """What the server charges for a request.  Zero charges nothing."""

    request_ns: int = 0
    seek_ns: int = 0
    bytes_per_s: int = 0


TIMINGS = {
    "hdd": Timing(seek_ns=6_500_000, bytes_per_s=150_000_000),
    "ssd": Timing(request_ns=100_000, bytes_per_s=500_000_000),
    "native": Timing(),
}
MODELS = tuple(TIMINGS)

# struct control in disk-model.c: the timing, then the counters.
_TIMING = struct.Struct("3Q")
_COUNTERS = struct.Struct("4Q")
_SECTOR = 512
MEMORY_FILE_SYSTEMS = ("tmpfs", "ramfs")


class DiskError(PagecommonsError):
    """The host cannot provide the disk that was asked for."""


@dataclass(frozen=True)
class DiskSpec:
    """A disk to make."""

    model: str = "native"
    size: int = GIB
    image: Path | None = None  # raw ext4 to start from, never modified; None: an empty ext4
    direct: bool = False  # bypass the host's page cache


@dataclass(frozen=True)
class DiskCounters:
    """Requests that reached the server.  QEMU merges some, so bytes are counted too."""

    reads: int
    read_bytes: int
    writes: int
    written_bytes: int


class Disk:
    """A disk's files.  The object holds no state, so any process can make one."""

    def __init__(self, folder: Path) -> None:
        self.socket = folder / "disk.sock"
        self.image = folder / "disk.raw"
        self._control = folder / "disk.control"
        self._options = folder / "disk.json"

    def server_argv(self) -> list[str]:
        """Return the command that serves the disk on `socket`, in the foreground."""
        direct = json.loads(self._options.read_text())["direct"]
        return process.resolve(
            [
                *("nbdkit", "--foreground", "--unix", self.socket, _plugin()),
                *(f"file={self.image}", f"control={self._control}", f"direct={int(direct)}"),
            ]
        )

    def set_model(self, model: str) -> None:
        """Change the timing, from the next request on.  `native` lifts it."""
        timing = TIMINGS[choose("disk model", model, MODELS)]
        with self._mapped() as control:
            control[: _TIMING.size] = _TIMING.pack(*astuple(timing))

    def counters(self) -> DiskCounters:
        """Return the totals since the disk was made."""
        with self._mapped() as control:
            return DiskCounters(*_COUNTERS.unpack_from(control, _TIMING.size))

    def save(self, dst: Path) -> None:
        """Write the current contents as a raw, sparse image."""
        _copy(self.image, dst)

    def _create(self, spec: DiskSpec) -> None:
        if spec.image is None:
            _format(self.image, spec.size)
        else:
            _copy(spec.image, self.image)
        if spec.direct:
            _check_direct(self.image)
        self._options.write_text(json.dumps({"direct": spec.direct}))
        self._control.write_bytes(bytes(_TIMING.size + _COUNTERS.size))
        self.set_model(spec.model)

    @contextmanager
    def _mapped(self) -> Iterator[mmap.mmap]:
        with self._control.open("r+b") as stream, mmap.mmap(stream.fileno(), 0) as control:
            yield control


def make_disk(spec: DiskSpec, folder: Path) -> Disk:
    """Create a guest's private disk in `folder`."""
    choose("disk model", spec.model, MODELS)
    folder.mkdir(parents=True, exist_ok=True)
    if spec.direct and in_memory(folder):
        raise DiskError(
            f"{folder} is on {file_system(folder)}, where a disk cannot bypass the host's memory. "
            "Set PAGECOMMONS_CACHE to a folder on a disk."
        )
    disk = open_disk(folder)
    disk._create(spec)
    return disk


def open_disk(folder: Path) -> Disk:
    """Return the disk that `make_disk` created in `folder`."""
    return Disk(folder.absolute())


def file_system(folder: Path) -> str:
    """Return the type of the file system that holds `folder`."""
    found = process.run(["findmnt", "-n", "-o", "FSTYPE", "--target", folder.absolute()])
    # Mounts stacked on one point are listed oldest first.
    return found.stdout.split()[-1]


def in_memory(folder: Path) -> bool:
    """Tell whether a disk in `folder` would be the host's RAM."""
    return file_system(folder) in MEMORY_FILE_SYSTEMS


def plugin_hash() -> str:
    """Return a hash of the disk model's source."""
    return cache.key(_plugin_source())


def _plugin_source() -> Path:
    return project.root() / "vm-images" / "disk-model" / "disk-model.c"


def _plugin() -> Path:
    name = "disk-model.so"

    def compile_into(folder: Path) -> None:
        flags = ["-O2", "-Wall", "-shared", "-fPIC"]
        process.run(["gcc", *flags, "-o", folder / name, _plugin_source()])

    return cache.entry("disk-model", plugin_hash(), compile_into) / name


def _format(image: Path, size: int) -> None:
    with image.open("wb") as stream:
        stream.truncate(size)
    # Lazy initialisation would have the guest write to the disk during a measurement.
    eager = "lazy_itable_init=0,lazy_journal_init=0,root_owner=0:0"
    process.run(["mke2fs", "-q", "-F", "-t", "ext4", "-b", "4096", "-m", "0", "-E", eager, image])


def _copy(src: Path, dst: Path) -> None:
    options = ["--reflink=auto", "--sparse=always", "--no-preserve=mode", "--no-target-directory"]
    process.run(["cp", *options, "--", src, dst])


def _check_direct(image: Path) -> None:
    """Fail unless a sector can be read with O_DIRECT, and leave nothing of `image` dirty."""
    try:
        descriptor = os.open(image, os.O_RDWR | os.O_DIRECT)
        try:
            os.fdatasync(descriptor)
            with mmap.mmap(-1, _SECTOR) as aligned:
                os.preadv(descriptor, [aligned], _SECTOR)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise DiskError(
            f"{image.parent} refuses O_DIRECT ({error.strerror}). Set PAGECOMMONS_CACHE to a "
            "folder on another file system, or ask for a disk that the host caches."
        ) from error
