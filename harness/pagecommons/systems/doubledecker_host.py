"""DoubleDecker's controls: the host's listing and parameters, and a guest's pools."""

from __future__ import annotations

import re
import shlex
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from pagecommons.base.errors import PagecommonsError
from pagecommons.systems import cleancache

if TYPE_CHECKING:
    from pagecommons.machine import Guest

LISTING = "/proc/doubledecker"
PARAMETERS = "/sys/module/doubledecker_host/parameters"
STORES = ("memory", "ssd")
MAX_WEIGHT = 10_000

_NUMBER = re.compile(r"[0-9]{1,20}")
# Shrinking or detaching a store returns once its pages have been evicted.
_TIMEOUT_S = 600


@dataclass(frozen=True)
class Store:
    """Sizes are in pages.  Only the SSD has the counters after `used`."""

    name: str
    capacity: int
    used: int
    reads: int = 0
    writes: int = 0
    errors: int = 0
    corrupt: int = 0
    timeouts: int = 0


@dataclass(frozen=True)
class Pool:
    """Sizes are in pages.  The entitlement is in the store that it uses now."""

    id: int
    weight: int
    store: str
    memory_used: int
    ssd_used: int
    entitlement: int
    hits: int
    evictions: int

    @property
    def used(self) -> int:
        """In both stores."""
        return self.memory_used + self.ssd_used


@dataclass(frozen=True)
class Vm:
    """Sizes are in pages, but `metadata` in bytes.  `pages` are the puts and gets in `calls`."""

    pid: int
    weight: int
    memory_used: int
    memory_entitlement: int
    ssd_used: int
    ssd_entitlement: int
    calls: int
    pages: int
    metadata: int
    pools: dict[int, Pool] = field(default_factory=dict)  # by id

    @property
    def used(self) -> int:
        """In both stores."""
        return self.memory_used + self.ssd_used


@dataclass(frozen=True)
class Listing:
    """The stores by name, and the VMs by their QEMU's process id."""

    stores: dict[str, Store] = field(default_factory=dict)
    vms: dict[int, Vm] = field(default_factory=dict)


def parse(text: str) -> Listing:
    """Read the host's listing.  Kinds of line and keys that a later module adds are ignored."""
    found, vm = Listing(), None
    for line in text.splitlines():
        kind = line.partition(" ")[0]
        if kind == "store":
            store = _entry(Store, line)
            found.stores[store.name] = store
        elif kind == "vm":
            vm = _entry(Vm, line)
            found.vms[vm.pid] = vm
        elif kind == "pool":
            if vm is None:
                raise PagecommonsError(f"{LISTING} has a pool before any VM: {line[:200]!r}")
            pool = _entry(Pool, line)
            vm.pools[pool.id] = pool
    return found


def _entry(kind: Any, line: str) -> Any:
    given = dict(word.partition("=")[::2] for word in line.split()[1:])
    values: dict[str, int | str] = {}
    for each in fields(kind):
        value = given.get(each.name, "")
        if each.type == "str" and value:
            values[each.name] = value
        elif each.type == "int" and _NUMBER.fullmatch(value):
            values[each.name] = int(value)
        elif each.type in ("str", "int") and (each.name in given or each.default != 0):
            raise PagecommonsError(f"{LISTING} has no valid {each.name} in {line[:200]!r}")
    return kind(**values)


def listing(host: Guest) -> Listing:
    """Return what the host holds now."""
    return parse(host.read(LISTING))


def load(host: Guest, **parameters: object) -> None:
    """Load the host's module.  Its parameter `global` is `global_fifo` here."""
    words = (f"{name}={value}" for name, value in _spelt(parameters).items())
    host.run(["modprobe", "doubledecker_host", *words], timeout=_TIMEOUT_S)


def set_parameters(host: Guest, **parameters: object) -> None:
    """Change parameters of the host's module, in order.  They are named as for `load`."""
    _write(host, {f"{PARAMETERS}/{name}": value for name, value in _spelt(parameters).items()})


def _spelt(parameters: dict[str, object]) -> dict[str, object]:
    return {
        "global" if name == "global_fifo" else name: "NY"[value] if type(value) is bool else value
        for name, value in parameters.items()
    }


def join(guest: Guest) -> None:
    """Have a guest store the pages of its data disks in its host."""
    guest.run("modprobe doubledecker_guest")
    cleancache.skip_system_disks(guest)
    cleancache.switch(guest, True)


def pid(guest: Guest) -> int:
    """Return the number by which the host knows an inner guest."""
    if not guest.nest:
        raise PagecommonsError(f"{guest.name} is not inside a host")
    return guest.nest.pid


def set_weight(host: Guest, guest: Guest, weight: int) -> None:
    """Set an inner guest's weight among the VMs."""
    _write(host, {LISTING: f"{pid(guest)} {weight}"})


def set_pool(
    guest: Guest, cgroup: str, weight: int | None = None, store: str | None = None
) -> None:
    """Make or change the pool of the cgroup whose folder this is."""
    given = {"store": store, "weight": weight}
    _write(guest, {f"{cgroup}/memory.cleancache.{k}": v for k, v in given.items() if v is not None})


def pool_stat(guest: Guest, cgroup: str) -> dict[str, int]:
    """Return the figures of the pool that a cgroup uses.  Sizes are in bytes."""
    lines = guest.read(f"{cgroup}/memory.cleancache.stat").splitlines()
    return {name: int(value) for name, value in map(str.split, lines)}


def _write(guest: Guest, values: dict[str, object]) -> None:
    writes = [f"echo {shlex.quote(str(v))} >{shlex.quote(path)}" for path, v in values.items()]
    if writes:
        guest.run(" && ".join(writes), timeout=_TIMEOUT_S)
