"""Where each byte of a guest's disk is, in a chain of image files."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.ranges import Ranges

_BEYOND_ANY_DISK = 2**63


@dataclass(frozen=True)
class Extent:
    """A run of the disk that an image answers for."""

    start: int
    end: int
    offset: int | None
    """Where it starts in the file.  None for zeros that take no room, and for compressed data."""


@dataclass(frozen=True)
class Layer:
    """One image.  What its extents leave out comes from the next in the chain."""

    path: str
    extents: tuple[Extent, ...] = (Extent(0, _BEYOND_ANY_DISK, 0),)
    """By default a raw image's, whose holes are read and cached like the rest."""


def map_command(path: str, image_format: str) -> list[str]:
    """Return the command that lists an image's own extents, while it is in use.

    It reads directly, or the tables and what is read ahead with them would become cached.
    """
    file = {"driver": "file", "filename": path, "cache": {"direct": True}}
    image = {"driver": image_format, "backing": None, "file": file}
    return ["qemu-img", "map", "--force-share", "--output=json", f"json:{json.dumps(image)}"]


def parse_map(path: str, output: str) -> Layer:
    """Read the output of `map_command`."""
    try:
        extents = tuple(
            Extent(
                entry["start"],
                entry["start"] + entry["length"],
                entry.get("offset") if entry["data"] else None,
            )
            for entry in json.loads(output)
            if entry["present"]
        )
    except (ValueError, KeyError, TypeError) as error:
        raise PagecommonsError(f"qemu-img's map of {path} cannot be read: {error!r}") from error
    return Layer(path, extents)


def locate(chain: Sequence[Layer], on_disk: Ranges) -> dict[str, Ranges]:
    """Return, by path, the parts of the images that hold those of the disk.  The top is first."""
    found = {}
    for layer in chain:
        found[layer.path] = _in_file(layer.extents, on_disk)
        on_disk -= Ranges((extent.start, extent.end) for extent in layer.extents)
    return found


def _in_file(extents: Iterable[Extent], on_disk: Ranges) -> Ranges:
    return Ranges(
        (start - extent.start + extent.offset, end - extent.start + extent.offset)
        for extent in extents
        if extent.offset is not None
        for start, end in on_disk.within(extent.start, extent.end)
    )
