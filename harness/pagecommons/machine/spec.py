"""Which guests to boot."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pagecommons.base.errors import InputError, choose
from pagecommons.base.units import MIB, format_size
from pagecommons.kernel import FLAVOURS
from pagecommons.machine.disk import DiskSpec

# Every two nodes have a link, so their number grows with the square of this.
MAX_NODES = 8
POOL_NODES = ("borrower", "lender", *(f"lender{number}" for number in range(2, MAX_NODES)))
# The guest of this name runs the others of its cluster inside itself.
HOST = "host"
INNER_GUESTS = tuple(f"guest{number}" for number in range(1, MAX_NODES))
TOPOLOGIES: Mapping[str, tuple[str, ...]] = {
    "single": ("guest",),
    "pair": ("borrower", "lender"),
    "pool": POOL_NODES[:3],
    "host": (HOST, *INNER_GUESTS[:2]),
}

IMAGE_FORMATS = ("raw", "qcow2")
HOST_CACHES = ("on", "base", "off")
HOST_FILE_SYSTEMS = ("ext4", "xfs")
# The fields of GuestSpec that only an inner guest may set.
INNER_FIELDS = (
    *("kernel", "image_format", "shared_base"),
    *("host_cache", "host_file_system", "write_through"),
)
HOST_CPUS = 3
# What a host needs for itself, and for each QEMU besides the guest's RAM.
_HOST_MEMORY = 96 * MIB
_QEMU_MEMORY = 32 * MIB

DEFAULT_MEMORY = 512 * MIB
MIN_MEMORY = 96 * MIB
MAX_CPUS = 64  # CONFIG_NR_CPUS
# The kernel silently cuts its command line at 2048 bytes, and we need some of them.
_MAX_APPEND = 1536
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}")


def guest_names(topology: str, nodes: int | None = None) -> tuple[str, ...]:
    """Return the guests of a topology.  `nodes` counts those of a pool, or those inside a host."""
    names = TOPOLOGIES[choose("topology", topology, TOPOLOGIES)]
    if nodes is None:
        return names
    if topology == "host":
        if not 1 <= nodes <= len(INNER_GUESTS):
            raise InputError(f"a host runs 1 to {len(INNER_GUESTS)} guests, not {nodes}")
        return (HOST, *INNER_GUESTS[:nodes])
    if topology != "pool":
        raise InputError(f"--nodes needs --topology pool or host, not {topology}")
    if not len(names) <= nodes <= MAX_NODES:
        raise InputError(f"a pool has {len(names)} to {MAX_NODES} nodes, not {nodes}")
    return POOL_NODES[:nodes]


def check_name(what: str, name: str) -> str:
    """Return `name` if it can be both a host name and a file name."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot be {what}: use up to 63 letters, digits, '-' and '_', "
            "and start with a letter or a digit"
        )
    return name


def check_host_cache(mode: str, shared_base: bool) -> None:
    """Refuse a mode of the host's cache that a guest cannot have."""
    if choose("mode of the host's cache", mode, HOST_CACHES) == "base" and not shared_base:
        raise InputError('host_cache "base" caches only a shared base image: set shared_base')


@dataclass(frozen=True)
class GuestSpec:
    """One guest.  `memory` is in bytes; `append` is added to the kernel's command line.

    With `icount`, which needs emulation, its clock advances 1 ns for each instruction.
    INNER_FIELDS are for a guest inside a host, whose `disk` is image files there.
    """

    name: str
    memory: int = DEFAULT_MEMORY
    cpus: int = 1
    append: str = ""
    disk: DiskSpec = field(default_factory=DiskSpec)
    icount: bool = False
    kernel: str | None = None  # a flavour; None: the host's
    image_format: str = "raw"
    # A qcow2 overlay, on one raw file for all such guests whose disks start alike.
    shared_base: bool = False
    host_cache: str = "on"
    host_file_system: str = "ext4"
    # The size of a further disk, blank and of the model `ssd`.  Not for a guest inside a host.
    ssd: int = 0
    # A virtio balloon that reports free pages and deflates on OOM.
    balloon: bool = False
    # A write ends only once it is on the host's disk.
    write_through: bool = False

    def __post_init__(self) -> None:
        check_name("a guest's name", self.name)
        if self.memory < MIN_MEMORY:
            raise InputError(
                f"a guest needs at least {format_size(MIN_MEMORY)} of memory, "
                f"not {format_size(self.memory)}"
            )
        if not 1 <= self.cpus <= MAX_CPUS:
            raise InputError(f"a guest has 1 to {MAX_CPUS} CPUs, not {self.cpus}")
        if not self.append.isprintable():
            raise InputError(f"kernel arguments must be one line of text, not {self.append!r}")
        if len(self.append.encode()) > _MAX_APPEND:
            raise InputError(f"kernel arguments may take up to {_MAX_APPEND} bytes")
        if self.ssd < 0 or self.ssd % MIB:
            raise InputError(f"an SSD's size is a whole number of MiB, not {self.ssd} bytes")
        if self.kernel is not None:
            choose("kernel", self.kernel, FLAVOURS)
        choose("image format", self.image_format, IMAGE_FORMATS)
        choose("file system", self.host_file_system, HOST_FILE_SYSTEMS)
        check_host_cache(self.host_cache, self.shared_base)


def topology_specs(topology: str, nodes: int | None = None, **fields: Any) -> list[GuestSpec]:
    """Return a topology's guests, all with these fields.  A host is sized to hold its own."""
    specs = [GuestSpec(name, **fields) for name in guest_names(topology, nodes) if name != HOST]
    return [host_for(specs), *specs] if topology == "host" else specs


def host_for(guests: Sequence[GuestSpec]) -> GuestSpec:
    """Return a host with room for these guests, and for a page cache."""
    memory = host_memory([guest.memory for guest in guests]) + DEFAULT_MEMORY
    cpus = max(HOST_CPUS, min(1 + max(guest.cpus for guest in guests), MAX_CPUS))
    return GuestSpec(HOST, memory, cpus, guests[0].append)


def host_memory(guests: Sequence[int]) -> int:
    """Return the least memory of a host whose guests have these sizes."""
    return _HOST_MEMORY + sum(memory + _QEMU_MEMORY for memory in guests)


def check_fit(host: int, guests: Sequence[int]) -> None:
    """Refuse guests of these sizes in a host with that much memory."""
    if (needed := host_memory(guests)) > host:
        raise InputError(
            f"the host needs {format_size(needed)} of memory for its guests, their QEMUs "
            f"and itself, and has {format_size(host)}"
        )


def inner_specs(specs: Sequence[GuestSpec]) -> list[GuestSpec]:
    """Return those of a cluster's guests that run inside its host, if it has one."""
    others = [spec for spec in specs if spec.name != HOST]
    return others if len(others) < len(specs) else []


def check_nesting(specs: Sequence[GuestSpec]) -> None:
    """Refuse settings that a guest cannot have where it runs."""
    inner = inner_specs(specs)
    for spec in specs:
        plain = GuestSpec(spec.name)
        given = [key for key in INNER_FIELDS if getattr(spec, key) != getattr(plain, key)]
        if given and spec not in inner:
            raise InputError(f"{spec.name} cannot have {given[0]}, as it is not inside a host")
        if spec in inner and (spec.disk.model != "native" or spec.disk.direct):
            raise InputError(f"{spec.name}'s disk is files in the host: model the host's instead")
        if spec in inner and spec.ssd:
            raise InputError(f"{spec.name} cannot have an SSD, as it is inside a host")
        if inner and spec.icount:
            raise InputError("neither a host nor its guests can count their instructions")
        if inner and spec.name == HOST:
            if spec.disk.volumes:
                raise InputError("a host's volumes are for its guests' images: it takes no others")
            check_fit(spec.memory, [guest.memory for guest in inner])
