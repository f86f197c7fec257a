"""Which guests to boot."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from pagecommons.base.errors import InputError, choose
from pagecommons.base.units import MIB, format_size
from pagecommons.machine.disk import DiskSpec

# Every two nodes have a link, so their number grows with the square of this.
MAX_NODES = 8
POOL_NODES = ("borrower", "lender", *(f"lender{number}" for number in range(2, MAX_NODES)))
TOPOLOGIES: Mapping[str, tuple[str, ...]] = {
    "single": ("guest",),
    "pair": ("borrower", "lender"),
    "pool": POOL_NODES[:3],
}

DEFAULT_MEMORY = 512 * MIB
MIN_MEMORY = 96 * MIB
MAX_CPUS = 64  # CONFIG_NR_CPUS
# The kernel silently cuts its command line at 2048 bytes, and we need some of them.
_MAX_APPEND = 1536
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}")


def guest_names(topology: str, nodes: int | None = None) -> tuple[str, ...]:
    """Return the guests of a topology.  Only a pool takes a number of `nodes`."""
    names = TOPOLOGIES[choose("topology", topology, TOPOLOGIES)]
    if nodes is None:
        return names
    if topology != "pool":
        raise InputError(f"--nodes needs --topology pool, not {topology}")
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


@dataclass(frozen=True)
class GuestSpec:
    """One guest.  `memory` is in bytes; `append` is added to the kernel's command line.

    With `icount`, which needs emulation, its clock advances 1 ns for each instruction.
    """

    name: str
    memory: int = DEFAULT_MEMORY
    cpus: int = 1
    append: str = ""
    disk: DiskSpec = field(default_factory=DiskSpec)
    icount: bool = False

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
