"""Where inner guests' disks are in their host: image files, on volumes of the host's own disk.

Each file has a volume to itself, so the disk server counts its reads apart from the others'.
The volumes are filled before the host boots, since a copy through an emulated host is slow.
"""

import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from pagecommons.base import cache, process
from pagecommons.base.errors import InputError
from pagecommons.base.units import MIB
from pagecommons.machine import disk
from pagecommons.machine.disk import MAX_VOLUMES, Volume
from pagecommons.machine.spec import GuestSpec

_TOP = "/images"
# For the file system's own blocks.  XFS also has a least size, of 300 MB.
_SPARE_BYTES = 320 * MIB
_VOLUME = "volume.raw"


@dataclass(frozen=True)
class ImageFile:
    """One layer of an inner guest's disk."""

    path: str
    """In the host."""
    format: str
    shared: bool
    """Whether it is a read-only base, under an overlay for each guest."""
    volume: int
    """Which of the guest's disks it belongs to: 0 for /data."""
    host_volume: int
    sharers: int = 1
    direct: bool = False
    """Whether QEMU has it open with O_DIRECT."""

    @property
    def device(self) -> str:
        """The guest's block device that it is a layer of."""
        return disk.volume_device(self.volume)

    def under(self, host_cache: str) -> "ImageFile":
        """Return it as it is opened in a mode of the host's cache."""
        cached = host_cache == "on" or (host_cache == "base" and self.shared)
        return replace(self, direct=not cached)


@dataclass(frozen=True)
class Shelf:
    """A volume of the host's disk, and the one image file on it."""

    path: PurePosixPath
    format: str
    contents: Volume
    file_system: str
    backing: PurePosixPath | None = None
    """The base of an overlay, which starts empty."""

    @property
    def size(self) -> int:
        """Room for the file once the guest has written all of its disk."""
        return (_size(self.contents) * 21 // 20 + _SPARE_BYTES) // MIB * MIB


@dataclass(frozen=True)
class Layout:
    """The host's volumes, from number 1, and each guest's files: by disk, the top layer first."""

    shelves: tuple[Shelf, ...]
    images: dict[str, tuple[ImageFile, ...]]


def plan(guests: Sequence[GuestSpec]) -> Layout:
    """Return the places of these inner guests' disks."""
    bases: dict[tuple[object, str], Shelf] = {}
    layers: list[tuple[str, int, Shelf]] = []
    for spec in guests:
        kind = spec.host_file_system
        for number, part in enumerate(
            [Volume(spec.disk.size, spec.disk.image), *spec.disk.volumes]
        ):
            folder = PurePosixPath(_TOP, f"{spec.name}.{number}" if number else spec.name)
            if not spec.shared_base:
                path = folder / f"data.{spec.image_format}"
                layers.append((spec.name, number, Shelf(path, spec.image_format, part, kind)))
                continue
            fresh = Shelf(PurePosixPath(_TOP, f"base.{len(bases) + 1}/base.raw"), "raw", part, kind)
            base = bases.setdefault((part.image or part.size, kind), fresh)
            top = Shelf(folder / "overlay.qcow2", "qcow2", part, kind, base.path)
            layers += [(spec.name, number, top), (spec.name, number, base)]
    uses = Counter(shelf for _, _, shelf in layers)
    if len(uses) > MAX_VOLUMES:
        raise InputError(f"a host holds up to {MAX_VOLUMES} image files, not {len(uses)}")
    images: dict[str, tuple[ImageFile, ...]] = {spec.name: () for spec in guests}
    for name, number, shelf in layers:
        shared, place = shelf in bases.values(), list(uses).index(shelf) + 1
        file = ImageFile(str(shelf.path), shelf.format, shared, number, place, uses[shelf])
        images[name] += (file,)
    return Layout(tuple(uses), images)


def fill(shelf: Shelf, scratch: Path) -> Volume:
    """Return an ext4 volume that holds the shelf's file.  It may be in the new folder `scratch`."""
    source = shelf.contents.image
    if source and not shelf.backing and source.is_relative_to(cache.directory()):
        # A data set, which is large and comes again.  Reading it for a hash would take too long.
        about = source.stat()
        facts = (source, about.st_size, about.st_mtime_ns, shelf.path.name, shelf.size)
        name = cache.key(*map(str, facts))
        folder = cache.entry("host-volumes", name, lambda entry: _wrap(shelf, entry))
    else:
        scratch.mkdir(parents=True)
        _wrap(shelf, folder := scratch)
    return Volume(shelf.size, folder / _VOLUME)


def mount_commands(number: int, shelf: Shelf) -> list[str]:
    """Return what mounts a filled volume in the host, and leaves none of its file cached."""
    device, folder = disk.volume_device(number), shelf.path.parent
    ext4 = f"mount -t ext4 -o X-mount.mkdir,{disk.MOUNT_OPTIONS} {device} {folder}"
    if shelf.file_system == "ext4":
        return [ext4]
    # mkfs.xfs cannot fill a file system with a sparse file, so that waits on the host's /data.
    xfs = f"mount -t xfs -o noatime {device} {folder}"
    return [
        *(ext4, f"cp {shelf.path} /data/.image", f"umount {folder}"),
        *(f"mkfs.xfs -q -f -K {device}", xfs, f"mv /data/.image {shelf.path}"),
        *(f"umount {folder}", xfs),
    ]


def _size(contents: Volume) -> int:
    return contents.image.stat().st_size if contents.image else contents.size


def _wrap(shelf: Shelf, folder: Path) -> None:
    files = folder / "files"
    files.mkdir()
    file, source = files / shelf.path.name, shelf.contents.image
    if shelf.backing:
        base = ("-u", "-b", str(shelf.backing), "-F", "raw")
        size = str(_size(shelf.contents))
        process.run(["qemu-img", "create", "-q", "-f", "qcow2", *base, file, size])
    else:
        if source is None:
            disk.format_image(source := folder / "empty.raw", shelf.contents.size)
        process.run(
            ["qemu-img", "convert", "-f", "raw", "-O", shelf.format, source.absolute(), file]
        )
    disk.format_image(folder / _VOLUME, shelf.size, files)
    shutil.rmtree(files)
