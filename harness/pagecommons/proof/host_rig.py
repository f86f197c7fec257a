"""A host with DoubleDecker, the guest that is being soaked, and its neighbour.

The rig sets them up, waits for the host to show an effect, and keeps count of the hits.
"""

import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from pagecommons.base.units import MIB
from pagecommons.machine import Guest, monitor
from pagecommons.proof import host_accounts
from pagecommons.proof.faults import PATIENCE_S, FaultError, afterwards
from pagecommons.proof.filesystems import MOUNT_POINT
from pagecommons.proof.soak_tools import FIO_CGROUP, FSCHECK_CGROUP
from pagecommons.systems import doubledecker_host as controls
from pagecommons.systems.cleancache import Cleancache
from pagecommons.systems.doubledecker_host import STORES, Listing, Vm

ROOT_CGROUP = "/sys/fs/cgroup"
WEIGHT = 100

# Each store holds what fio evicts, but only just.
_STORE_MIB = 8
# The store leaves this much blank at each end.  With only 3 MiB more, its blocks are soon reused.
SSD_MARGIN_MIB = 5
SSD_MIB = _STORE_MIB + 2 * SSD_MARGIN_MIB + 3
SSD_FILE = f"{MOUNT_POINT}/ssd"
DM_OPTIONS = "ssd --noudevsync"
SETTINGS = {
    "memory_mib": _STORE_MIB,
    "ssd": "/dev/mapper/ssd",
    "ssd_mib": _STORE_MIB,
    # Longer than a busy emulator takes, and shorter than a guest's watchdog waits.
    "ssd_timeout_ms": 10_000,
    "global": "N",
}

_LOOP = "/dev/loop0"
_POOLS = 3
_POLL_S = 1.0
# More than a readahead window, so that they cannot all be left over from before a fault.
_RECOVERY_HITS = 64
_MISMATCH = 77


class MismatchError(FaultError):
    """A file that a fault wrote has changed."""


def pool_command(cgroup: str, store: str, weight: int = WEIGHT) -> str:
    """Return the command that gives a cgroup a pool, or changes it."""
    files = f"{cgroup}/memory.cleancache"
    return f"echo {store} >{files}.store && echo {weight} >{files}.weight"


def store_command(file: str, size: int) -> str:
    """Return the command that writes noise to a file, notes its checksum, and evicts it."""
    write = f"head -c {size} /dev/urandom | tee {file} | cksum >{_checksum(file)}"
    return f"{write} && sync {file} && fileop evict {file}"


def check_command(file: str) -> str:
    """Return the command that reads such a file back."""
    complain = f"echo '{file} has changed' >&2; exit {_MISMATCH}"
    return f"{{ cksum <{file} | cmp -s - {_checksum(file)} || {{ {complain}; }}; }}"


def table_command(failing: bool) -> str:
    """Return the command that makes all of the SSD's I/O fail, or work."""
    return f"dmsetup load {DM_OPTIONS} {_table(failing)} && dmsetup resume {DM_OPTIONS}"


def _checksum(file: str) -> str:
    return f"/run/{file.rpartition('/')[2]}.cksum"


def _table(failing: bool) -> str:
    return f"--table '0 {SSD_MIB * MIB // 512} {'error' if failing else f'linear {_LOOP} 0'}'"


class Rig:
    """One thread applies the faults.  Any may ask for `totals` and `counters`."""

    def __init__(
        self,
        host: Guest,
        guest: Guest,
        neighbour: Guest,
        chance: random.Random,
        mounted: AbstractContextManager[Any],
    ) -> None:
        """The guest's file system stays mounted for whoever holds `mounted`."""
        self.host, self.guest, self.neighbour = host, guest, neighbour
        self.chance = chance
        self.store = STORES[0]
        """That of fio's pool."""
        self._mounted = mounted
        self._damaged = False
        # For all below.
        self._lock = threading.RLock()
        self._latest: Listing | None = None  # None while the host has no module
        self._counting = True
        self._hits: Counter[str] = Counter()
        self._ssd: Counter[str] = Counter()

    def connect(self) -> None:
        """Make the SSD, load the modules and make the programs' pools."""
        self.in_host(
            f"truncate -s {SSD_MIB}M {SSD_FILE} && losetup {_LOOP} {SSD_FILE} && modprobe dm-mod",
            f"dmsetup create {DM_OPTIONS} {_table(False)} && dmsetup mknodes",
        )
        self._load()
        controls.join(self.guest)
        controls.join(self.neighbour)
        self.in_guest(f"mkdir -p {FIO_CGROUP} {FSCHECK_CGROUP}")
        self.make_pools()

    def dismantle(self) -> None:
        """Kill the guest too, and see that the host is left with nothing."""
        self.kill(self.guest)
        self.audit()
        self.in_host("rmmod doubledecker_host", f"dmsetup remove {DM_OPTIONS}")

    def in_host(self, *commands: str) -> None:
        """Run commands, for as long as they succeed."""
        _run(self.host, *commands)

    def in_guest(self, *commands: str) -> None:
        """As `in_host`."""
        _run(self.guest, *commands)

    def on_files(self, command: str) -> None:
        """Run a command in the guest, at a time when fscheck will not unmount its files."""
        with self._mounted:
            self.in_guest(command)

    def use(self, store: str) -> None:
        """Give fio's pool this store, and the others the other."""
        self.store = store
        with self.uncounted():
            self.make_pools()

    def make_pools(self) -> None:
        """Put the guest's pools as they are between faults."""
        (other,) = set(STORES) - {self.store}
        stores = {FIO_CGROUP: self.store, FSCHECK_CGROUP: other, ROOT_CGROUP: other}
        self.in_guest(*(pool_command(cgroup, store) for cgroup, store in stores.items()))

    def weigh(self, guest: int, neighbour: int) -> None:
        """Set the VMs' weights."""
        controls.set_weight(self.host, self.guest, guest)
        controls.set_weight(self.host, self.neighbour, neighbour)

    def flood(self, size: int, endless: bool = False) -> None:
        """Have the neighbour evict so many bytes into each store; if `endless`, until it dies."""

        def inside(store: str, command: str) -> str:
            return f"(echo 0 >{ROOT_CGROUP}/flood-{store}/cgroup.procs && {command})"

        def fill() -> None:
            for store in STORES:
                group, file = f"{ROOT_CGROUP}/flood-{store}", f"{MOUNT_POINT}/flood-{store}"
                _run(
                    self.neighbour,
                    f"rm -f {file} && {{ [ ! -d {group} ] || rmdir {group}; }} && mkdir {group}",
                    pool_command(group, store),
                    inside(store, store_command(file, size)),
                )

        def filled(listing: Listing) -> bool:
            pools = vm.pools.values() if (vm := _vm(listing, self.neighbour)) else ()
            return {pool.store for pool in pools if pool.used or pool.evictions} == set(STORES)

        # An idle guest learns only from its first puts that the host's module is another.
        self._await(filled, f"{self.neighbour.name} got no pages into a store", fill)
        if endless:
            moved = self.sample().vms[controls.pid(self.neighbour)].pages
            for store in STORES:
                file = f"{MOUNT_POINT}/flood-{store}"
                again = f"while cat {file} >/dev/null; do fileop evict {file}; done"
                self.neighbour.submit(inside(store, again))
            self._await(
                lambda now: now.vms[controls.pid(self.neighbour)].pages > moved + _RECOVERY_HITS,
                f"{self.neighbour.name} did not go on with its flood",
            )

    def check_flood(self) -> None:
        """Have the neighbour read back what it has stored."""
        _run(self.neighbour, *(check_command(f"{MOUNT_POINT}/flood-{s}") for s in STORES))

    def kill(self, guest: Guest) -> None:
        """End a guest's QEMU, and wait for the host to forget it."""
        guest.kill()
        self._await(lambda now: not _vm(now, guest), f"the host did not forget {guest.name}")

    @contextmanager
    def without_host_module(self) -> Iterator[None]:
        """Unload the host's module for the block."""
        with self._lock:
            self.sample()
            self._latest = None
        self.in_host("rmmod doubledecker_host")
        self._damaged = False
        with afterwards(self._load):
            yield

    def _load(self) -> None:
        controls.load(self.host, **SETTINGS)
        with self._lock:
            self._latest = controls.Listing({"ssd": controls.Store("ssd", 0, 0)})

    def expect_damage(self) -> None:
        """Let the host find corrupt pages on its SSD from now on."""
        self.sample()
        self._damaged = True

    def forget_damage(self) -> None:
        """Undo `expect_damage`, as the SSD store is empty."""
        self.sample()
        self._damaged = False

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave out the block's hits, which cannot be traced to a store."""
        with self._lock:
            self.sample()
            self._counting = False
        yield
        with self._lock:
            self.sample()
            self._counting = True

    def sample(self, timeout: float = PATIENCE_S) -> Listing:
        """Read the host's listing, and count what has happened since the last."""
        with self._lock:
            now = controls.parse(self.host.run(f"cat {controls.LISTING}", timeout=timeout).stdout)
            before, self._latest = self._latest or now, now
            change = host_accounts.ssd_counters(now)
            change.subtract(host_accounts.ssd_counters(before))
            self._ssd.update(change)
            if self._counting:
                self._hits += host_accounts.hits_between(before, now, controls.pid(self.guest))
            if change["corrupt"] and not self._damaged:
                raise FaultError(f"{change['corrupt']} pages changed on an SSD that nobody touched")
            return now

    def totals(self, timeout: float = PATIENCE_S) -> tuple[Counter[str], Counter[str]]:
        """Return the guest's hits so far by store, and the SSD's counters."""
        with self._lock:
            if self._latest:
                self.sample(timeout)
            return self._hits.copy(), self._ssd.copy()

    def counters(self, guest: Guest, timeout: float = PATIENCE_S) -> dict[str, int]:
        """Return cleancache's counters in a guest that may be slow to answer."""
        command = f"cd {Cleancache.COUNTERS} && grep -HE '^[0-9]+$' *"
        lines = guest.run(command, timeout=timeout).stdout.splitlines()
        return {name: int(value) for name, _, value in (line.partition(":") for line in lines)}

    def audit(self) -> None:
        """Stop the guest for a moment, and raise unless the host's accounts add up."""
        last: Listing | None = None

        def steady(now: Listing) -> bool:
            nonlocal last
            before, last = last, now
            return before == now

        with self._stopped():
            # The listing is not read under one lock, and the SSD may still be writing.
            listing = self._await(steady, "the host's accounts did not stand still", poll_s=0)
        if wrong := list(host_accounts.discrepancies(listing)):
            raise FaultError(f"the host's accounts do not add up: {'; '.join(wrong)}")

    @contextmanager
    def _stopped(self) -> Iterator[None]:
        # Not Guest.pause, which would refuse the other threads' commands and not just delay them.
        def tell(command: str) -> None:
            if self.guest.running:
                monitor.execute(self.guest.folder, command, timeout=PATIENCE_S)

        tell("stop")
        with afterwards(lambda: tell("cont")):
            yield

    def await_hits(self) -> None:
        """Wait until each store serves the guest, and the SSD store from its device."""
        hits, ssd = self.totals()
        for store in STORES:
            self._await_growth(store, hits[store])
        self._await(lambda _: self._ssd["reads"] > ssd["reads"], "the host read nothing of its SSD")

    def _await_growth(self, store: str, hits: int) -> None:
        self._await(
            lambda _: self._hits[store] >= hits + _RECOVERY_HITS,
            f"{self.guest.name} got no pages from the {store} store",
        )

    def await_pools(self, number: int = _POOLS) -> None:
        """Wait until the host has as many pools as the guest."""
        self._await(
            lambda now: len(vm.pools if (vm := _vm(now, self.guest)) else ()) == number,
            f"the host did not come to have {number} pools for {self.guest.name}",
        )

    def await_freed(self, guest: Guest) -> None:
        """Wait until the host holds nothing for a guest."""
        self._await(
            lambda now: not (vm := _vm(now, guest)) or not (vm.used or vm.pools),
            f"the host did not free the pages and pools of {guest.name}",
        )

    def await_empty(self, store: str) -> None:
        """Wait until a store holds nothing."""
        self._await(lambda now: not now.stores[store].used, f"the {store} store did not empty")

    def await_evictions(self, provoke: Callable[[], None] = lambda: None) -> None:
        """Wait until the host evicts some of the guest's pages."""

        def evictions(listing: Listing) -> int:
            return sum(p.evictions for p in listing.vms[controls.pid(self.guest)].pools.values())

        before = evictions(self.sample())
        self._await(lambda now: evictions(now) > before, "the host evicted nothing", provoke)

    def await_ssd(self, counter: str, command: str = "", since: Listing | None = None) -> None:
        """Wait until one of the SSD's counters rises, running `command` in the host meanwhile."""
        before = host_accounts.ssd_counters(since or self.sample())[counter]
        self._await(
            lambda now: host_accounts.ssd_counters(now)[counter] > before,
            f"the SSD store's count of {counter} did not rise",
            lambda: self.in_host(command) if command else None,
        )

    def _await(
        self,
        reached: Callable[[Listing], bool],
        complaint: str,
        provoke: Callable[[], None] = lambda: None,
        poll_s: float | None = None,
    ) -> Listing:
        deadline = time.monotonic() + PATIENCE_S
        while True:
            provoke()
            if reached(now := self.sample()):
                return now
            if time.monotonic() > deadline:
                raise FaultError(f"{complaint} in {PATIENCE_S} s. The host has {now}")
            time.sleep(_POLL_S if poll_s is None else poll_s)


def _vm(listing: Listing, guest: Guest) -> Vm | None:
    return listing.vms.get(controls.pid(guest))


def _run(guest: Guest, *commands: str) -> None:
    command = " && ".join(commands)
    done = guest.run(command, timeout=PATIENCE_S, check=False)
    if done.status == _MISMATCH:
        raise MismatchError(f"{guest.name}: {done.stderr.strip()}")
    if done.status:
        said = done.stderr.strip()
        raise FaultError(f"{guest.name}: `{command}` failed with status {done.status}: {said}")
