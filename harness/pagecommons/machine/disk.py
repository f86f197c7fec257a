"""A guest's data disk: a private image, served by nbdkit with the timing of a model."""

import json
import mmap
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from string import ascii_lowercase

from pagecommons.base import cache, process, project
from pagecommons.base.errors import PagecommonsError, choose
from pagecommons.base.units import GIB
from pagecommons.image.rootfs import fakeroot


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

# The name of a guest's further, blank disk: its files', its serial number and its model.
SSD = "ssd"

MAX_VOLUMES = 16
# For ext4 on a volume: as for /data, in vm-images/etc/fstab.
MOUNT_OPTIONS = "noatime,noinit_itable,no_prefetch_block_bitmaps"

# struct control in disk-model.c: the timing, then the counters of the disk and of each volume.
_TIMING = struct.Struct("3Q")
_COUNTERS = struct.Struct("4Q")
_SECTOR = 512
MEMORY_FILE_SYSTEMS = ("tmpfs", "ramfs")


class DiskError(PagecommonsError):
    """The host cannot provide the disk that was asked for."""


@dataclass(frozen=True)
class Volume:
    """A further file system on a disk, which shares its time and has its own counters."""

    size: int
    image: Path | None = None  # as in DiskSpec


@dataclass(frozen=True)
class DiskSpec:
    """A disk to make."""

    model: str = "native"
    size: int = GIB
    image: Path | None = None  # raw ext4 to start from, never modified; None: an empty ext4
    direct: bool = False  # bypass the host's page cache
    volumes: tuple[Volume, ...] = ()  # numbered from 1; the guest does not mount them by itself


@dataclass(frozen=True)
class DiskCounters:
    """Requests that reached the server.  QEMU merges some, so bytes are counted too."""

    reads: int
    read_bytes: int
    writes: int
    written_bytes: int


def total(parts: Iterable[DiskCounters]) -> DiskCounters:
    """Return the sum of one or more sets of counters."""
    return DiskCounters(*map(sum, zip(*map(astuple, parts), strict=True)))


class Disk:
    """A disk's files.  The object holds no state, so any process can make one."""

    def __init__(self, folder: Path, name: str = "disk") -> None:
        self.socket = folder / f"{name}.sock"
        self.image = folder / f"{name}.raw"
        self._control = folder / f"{name}.control"
        self._options = folder / f"{name}.json"

    def server_argv(self) -> list[str]:
        """Return the command that serves the disk on `socket`, in the foreground."""
        options = json.loads(self._options.read_text())
        files = (f"file={self._image(number)}" for number in range(1 + options.get("volumes", 0)))
        return process.resolve(
            [
                *("nbdkit", "--foreground", "--unix", self.socket, _plugin()),
                *(*files, f"control={self._control}", f"direct={int(options['direct'])}"),
            ]
        )

    def set_model(self, model: str) -> None:
        """Change the timing, from the next request on.  `native` lifts it."""
        timing = TIMINGS[choose("disk model", model, MODELS)]
        with self._mapped() as control:
            control[: _TIMING.size] = _TIMING.pack(*astuple(timing))

    def counters(self, volume: int | None = None) -> DiskCounters:
        """Return the totals since the disk was made: of one volume, or of all of the disk."""
        with self._mapped() as control:
            each = [DiskCounters(*row) for row in _COUNTERS.iter_unpack(control[_TIMING.size :])]
        return total(each) if volume is None else each[volume]

    def save(self, dst: Path) -> None:
        """Write the current contents as a raw, sparse image."""
        _copy(self.image, dst)

    def _image(self, volume: int) -> Path:
        return self.image.with_stem(f"volume{volume}") if volume else self.image

    def _create(self, spec: DiskSpec) -> None:
        parts = [Volume(spec.size, spec.image), *spec.volumes]
        for number, part in enumerate(parts):
            if part.image is None:
                format_image(self._image(number), part.size)
            else:
                _copy(part.image, self._image(number))
            if spec.direct:
                _check_direct(self._image(number))
        self._describe(spec)

    def _describe(self, spec: DiskSpec) -> None:
        self._options.write_text(json.dumps({"direct": spec.direct, "volumes": len(spec.volumes)}))
        self._control.write_bytes(bytes(_TIMING.size + (1 + len(spec.volumes)) * _COUNTERS.size))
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


def make_ssd(size: int, folder: Path) -> Disk:
    """Create a blank disk in `folder`, whose time and counters are not the data disk's."""
    ssd = open_ssd(folder)
    with ssd.image.open("wb") as stream:
        stream.truncate(size)
    ssd._describe(DiskSpec(SSD, size))
    return ssd


def open_ssd(folder: Path) -> Disk:
    """Return the disk that `make_ssd` created in `folder`."""
    return Disk(folder.absolute(), SSD)


def volume_device(number: int) -> str:
    """Return a volume's block device in the guest.  Number 0 is the one under /data."""
    # After the root disk and /usr/local's.  vdz is followed by vdaa.
    laps, letter = divmod(2 + number, len(ascii_lowercase))
    return f"/dev/vd{ascii_lowercase[laps - 1] if laps else ''}{ascii_lowercase[letter]}"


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
        flags = ["-O2", "-Wall", "-shared", "-fPIC", "-pthread"]
        process.run(["gcc", *flags, "-o", folder / name, _plugin_source()])

    return cache.entry("disk-model", plugin_hash(), compile_into) / name


def format_image(image: Path, size: int, contents: Path | None = None) -> None:
    """Write an ext4 image: empty, or with a folder's files, which then belong to root."""
    with image.open("wb") as stream:
        stream.truncate(size)
    # Lazy initialisation would have the guest write to the disk during a measurement.
    eager = "lazy_itable_init=0,lazy_journal_init=0,root_owner=0:0"
    mke2fs = process.resolve(["mke2fs", "-q", "-F", "-t", "ext4", "-b", "4096", "-m0", "-E", eager])
    process.run([*fakeroot(), *mke2fs, "-d", contents, image] if contents else [*mke2fs, image])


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
