"""Refuses guests for which the host has no room."""

import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from pagecommons.base import cache
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import KIB, MIB, format_size
from pagecommons.machine.disk import Volume
from pagecommons.machine.spec import GuestSpec, inner_specs

# QEMU's own memory, most of it translated code, and the disk server's.
_OVERHEAD = 128 * MIB


def check_resources(specs: Sequence[GuestSpec], *, freed: int = 0) -> None:
    """Raise unless the host has the memory and the disk space to run all of `specs` at once.

    `freed` is memory that will have been given back by then.
    """
    inner = inner_specs(specs)
    needed = sum(spec.memory + _OVERHEAD for spec in specs if spec not in inner)
    available = available_memory() + freed
    if needed > available:
        raise PagecommonsError(
            f"the guests need {format_size(needed)} of memory, QEMU's own included, "
            f"and the host has {format_size(available)} available"
        )
    folder = cache.directory("run")
    needed, available = sum(map(_disk_size, specs)), shutil.disk_usage(folder).free
    if needed > available:
        raise PagecommonsError(
            f"the guests' disks need {format_size(needed)}, "
            f"and {folder} has {format_size(available)} free"
        )


def _disk_size(spec: GuestSpec) -> int:
    parts = [Volume(spec.disk.size, spec.disk.image), *spec.disk.volumes]
    sizes = (p.image.stat().st_size if p.image and p.image.exists() else p.size for p in parts)
    return sum(sizes) + spec.ssd


def available_memory(root: Path = Path("/")) -> int:
    """Return the bytes that guests can take, within the limits of a container if in one."""
    host = _field(root / "proc/meminfo", "MemAvailable:") * KIB
    return min([host, *_cgroup_room(root)])


def _cgroup_room(root: Path) -> Iterator[int]:
    own = re.search(r"^0::/(.*)", (root / "proc/self/cgroup").read_text(), re.MULTILINE)
    for group in (Path(own[1]), *Path(own[1]).parents) if own else ():
        folder = root / "sys/fs/cgroup" / group
        try:
            # Not memory.current, which counts page cache that would make way.
            used = sum(_field(folder / "memory.stat", name) for name in ("anon", "shmem"))
            yield max(int((folder / "memory.max").read_text()) - used, 0)
        except (OSError, ValueError):
            continue  # No limit at this level.


def _field(path: Path, name: str) -> int:
    words = path.read_text().split()
    return int(words[words.index(name) + 1])
