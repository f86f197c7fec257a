"""What a host and its guests cache of the guests' images, measured without our kernel code.

vm-images/tools/resident/ lists the cached pages on both sides, and qemu-img says where a guest's
blocks are in its images.  The sides are listed one after the other, so a figure is exact only
while the guests are idle.  A guest's page counts once it has a block, and its file a name.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.ranges import Ranges, Run
from pagecommons.systems import image_map
from pagecommons.systems.image_map import Layer

if TYPE_CHECKING:
    from pagecommons.machine import Guest, Nest

_FOLDER = "/data"
_DEVICE = "/dev/vdc"
_TIMEOUT_S = 600
_KINDS = ("stored", "cached", "mapped", "device")
_LINE = re.compile(r"(\w+) ([0-9]{1,20}) ([0-9]{1,20})")


@dataclass(frozen=True)
class Disk:
    """A guest's disk.  The ranges are places on it."""

    chain: tuple[Layer, ...]
    stored: Ranges
    """The data of its files."""
    cached: Ranges
    """Of that, what the guest caches."""
    mapped: Ranges
    """Of what is stored, the files that the guest has mapped."""
    device: Ranges
    """What the guest caches through the block device: ext4's metadata."""

    def in_images(self, on_disk: Ranges) -> dict[str, Ranges]:
        """Return, by path, the parts of the images that hold those of the disk."""
        return image_map.locate(self.chain, on_disk)


@dataclass(frozen=True)
class Snapshot:
    """The caches of one host and some of its guests."""

    host: Mapping[str, Ranges]
    """What the host caches of each image, by path."""
    shared: frozenset[str]
    """The paths of the base images."""
    disks: Mapping[str, Disk]
    """By the guest's name."""

    def guest_cached_bytes(self, guest: Guest) -> int:
        """Return how much of its disk a guest caches, metadata included."""
        disk = self.disks[guest.name]
        return (disk.cached | disk.device).size

    def host_cached_bytes(self, *guests: Guest) -> int:
        """Return how much the host caches of these guests' images.  A shared one counts once."""
        paths = {layer.path for guest in guests for layer in self.disks[guest.name].chain}
        return sum(self.host[path].size for path in paths)

    def duplicate_bytes(self, guest: Guest) -> int:
        """Return how much of what a guest caches is cached by the host too."""
        disk = self.disks[guest.name]
        return self._in_host(disk, disk.cached | disk.device)

    def base_copies(self) -> float | None:
        """Return how many caches hold a cached byte of a base image, on average.

        Only the data of files that are not mapped counts.  None if no such byte is cached.
        """
        disks = self.disks.values()
        data = [disk.in_images(disk.stored - disk.mapped) for disk in disks]
        in_guests = [disk.in_images(disk.cached - disk.mapped) for disk in disks]
        total = distinct = 0
        for path in self.shared:
            in_host = self.host[path] & Ranges.union(one[path] for one in data if path in one)
            copies = [in_host, *(one[path] for one in in_guests if path in one)]
            total += sum(copy.size for copy in copies)
            distinct += Ranges.union(copies).size
        return total / distinct if distinct else None

    def retained_fraction(self, guest: Guest, path: str) -> float:
        """Return the share of a guest's file, or folder, that the host cached at the time.

        This asks the guest where the blocks are, so they must not have moved since.
        """
        stored = _list(guest, ["disk", path], _KINDS)["stored"]
        if not stored.size:
            raise PagecommonsError(f"{guest.name}: {path} has no data on the disk")
        return self._in_host(self.disks[guest.name], stored) / stored.size

    def _in_host(self, disk: Disk, on_disk: Ranges) -> int:
        parts = disk.in_images(on_disk)
        return sum((part & self.host[path]).size for path, part in parts.items())


def snapshot(guests: Iterable[Guest], folder: str = _FOLDER, device: str = _DEVICE) -> Snapshot:
    """Measure guests that run in one host, each of which has `device` mounted on `folder`.

    No file's data is read.  Folders and inodes are, and the host may read ahead of them:
    a later snapshot shows that, and this one does not.  A disk in qcow2 is flushed at the end.
    """
    nests = {guest: _nest(guest) for guest in guests}
    hosts = {nest.host.name: nest.host for nest in nests.values()}
    if len(hosts) != 1:
        raise PagecommonsError(f"a snapshot is of the guests of one host, not of {len(hosts)}")
    (host,) = hosts.values()
    chains = {
        guest: [image for image in nest.images if image.device == device]
        for guest, nest in nests.items()
    }
    if lacking := [guest.name for guest, chain in chains.items() if not chain]:
        raise PagecommonsError(f"no image in the host is {lacking[0]}'s {device}")
    images = {image.path: image for chain in chains.values() for image in chain}

    positions = [str(position) for position in range(len(images))]
    in_host = _list(host, ["files", *images], positions)
    in_guests = {guest: _list(guest, ["disk", folder, device], _KINDS) for guest in nests}

    for guest, chain in chains.items():
        # QEMU keeps an overlay's tables to itself until the guest flushes the disk.
        if chain[0].format != "raw":
            guest.run(["sync", device], timeout=_TIMEOUT_S)
    layers = {path: _layer(host, path, image.format) for path, image in images.items()}

    return Snapshot(
        host=dict(zip(images, in_host.values(), strict=True)),
        shared=frozenset(path for path, image in images.items() if image.shared),
        disks={
            guest.name: Disk(tuple(layers[image.path] for image in chain), **in_guests[guest])
            for guest, chain in chains.items()
        },
    )


def parse(output: str, kinds: Iterable[str]) -> dict[str, Ranges]:
    """Return the runs of each of these kinds in the output of `resident`, which has no others."""
    runs: dict[str, list[Run]] = {kind: [] for kind in kinds}
    for line in output.splitlines():
        match = _LINE.fullmatch(line)
        if not match or match[1] not in runs or int(match[2]) >= int(match[3]):
            raise PagecommonsError(f"resident printed a line that is not a run: {line!r}")
        runs[match[1]].append((int(match[2]), int(match[3])))
    return {kind: Ranges(found) for kind, found in runs.items()}


def _nest(guest: Guest) -> Nest:
    if guest.nest is None:
        raise PagecommonsError(f"{guest.name} runs in no host: use the topology `host`")
    return guest.nest


def _list(machine: Guest, arguments: Sequence[str], kinds: Iterable[str]) -> dict[str, Ranges]:
    return parse(machine.run(["resident", *arguments], timeout=_TIMEOUT_S).stdout, kinds)


def _layer(host: Guest, path: str, image_format: str) -> Layer:
    if image_format == "raw":
        return Layer(path)
    command = image_map.map_command(path, image_format)
    return image_map.parse_map(path, host.run(command, timeout=_TIMEOUT_S).stdout)
