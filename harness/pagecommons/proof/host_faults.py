"""What can happen to DoubleDecker while a guest depends on it.

As in `faults`, each is a context manager, whose cause is gone afterwards.  None flips a static
key in the host, which an emulated one may not survive while its guests run.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

from pagecommons.base.units import KIB, MIB
from pagecommons.machine import power
from pagecommons.proof import host_rig
from pagecommons.proof.faults import afterwards, changed
from pagecommons.proof.filesystems import MOUNT_POINT
from pagecommons.proof.host_rig import ROOT_CGROUP, SETTINGS, Rig
from pagecommons.proof.soak_tools import FIO_CGROUP, FSCHECK_CGROUP
from pagecommons.systems.doubledecker_host import PARAMETERS, STORES, join

HostFault = Callable[[Rig], AbstractContextManager[None]]

_CGROUPS = (ROOT_CGROUP, FIO_CGROUP, FSCHECK_CGROUP)
_WEIGHTS = (0, 1, 100, 10000)
_PASSING_CGROUPS = 3
_STORE_CHANGES = 10
_SHORT_TIMEOUT_MS = 100
# A nested debug kernel takes minutes to fill stores of the usual size.
_SMALL_MIB = 3
_BALLAST = "/tmp/ballast"
# Of the host's available memory.
_LEFT = 32 * MIB


@contextmanager
def cgroups(rig: Rig) -> Iterator[None]:
    """Cgroups come, take pages of their own and of fio's, and go.  The programs' pools go too."""
    for number in range(_PASSING_CGROUPS):
        group, file = f"{ROOT_CGROUP}/passing{number}", f"{MOUNT_POINT}/passing"
        pool = host_rig.pool_command(group, rig.chance.choice(STORES), rig.chance.choice(_WEIGHTS))
        inside = f"{host_rig.store_command(file, MIB)} && cat {MOUNT_POINT}/fio.steady >/dev/null"
        rig.on_files(
            f"mkdir {group} && {pool} && (echo 0 >{group}/cgroup.procs && {inside}) && "
            # It fails if there is less to reclaim.  Pages that stayed would never be read again.
            f"{{ echo 64M >{group}/memory.reclaim; rmdir {group}; }} && "
            f"{host_rig.check_command(file)} && rm {file}"
        )
    with rig.uncounted(), afterwards(rig.make_pools):
        rig.in_guest(*(f"echo inherit >{group}/memory.cleancache.weight" for group in _CGROUPS[1:]))
        rig.await_pools(1)
        yield


@contextmanager
def reweighted(rig: Rig) -> Iterator[None]:
    """Pools and VMs get weights from none to the greatest, and the neighbour fills the stores."""
    weights = {group: rig.chance.choice(_WEIGHTS) for group in _CGROUPS}
    with (
        afterwards(rig.make_pools),
        afterwards(lambda: rig.weigh(host_rig.WEIGHT, host_rig.WEIGHT)),
    ):
        rig.in_guest(*(f"echo {w} >{g}/memory.cleancache.weight" for g, w in weights.items()))
        rig.weigh(*rig.chance.sample(_WEIGHTS, 2))
        with flooded(rig):
            yield


@contextmanager
def store_changed(rig: Rig) -> Iterator[None]:
    """Every pool changes its store again and again, and so has pages in both."""
    writes = (
        f"echo {rig.chance.choice(STORES)} >{group}/memory.cleancache.store"
        for _ in range(_STORE_CHANGES)
        for group in _CGROUPS
    )
    with rig.uncounted(), afterwards(rig.make_pools):
        rig.in_guest(" && sleep 0.1 && ".join(writes))
        yield


@contextmanager
def migrated(rig: Rig) -> Iterator[None]:
    """The files that the programs are using move from pool to pool."""
    with rig.uncounted():
        rig.on_files(
            f"for group in {' '.join(rig.chance.sample(_CGROUPS, len(_CGROUPS)))}; do "
            f"for file in $(find {MOUNT_POINT} -type f 2>/dev/null); do "
            # fscheck's files come and go.
            "{ exec 3<$file; } 2>/dev/null || continue; "
            "echo 3 >$group/memory.cleancache.migrate || exit; done; done"
        )
    yield


@contextmanager
def resized(rig: Rig) -> Iterator[None]:
    """Both stores shrink to less than the programs need, or to about one batch of evictions."""
    sizes = {"memory_mib": rig.chance.randint(1, 4), "ssd_mib": rig.chance.randint(1, 4)}
    with _overridden(rig, **sizes):
        rig.audit()
        yield


@contextmanager
def emptied(rig: Rig) -> Iterator[None]:
    """The memory store shrinks to nothing."""
    with _overridden(rig, memory_mib=0):
        rig.await_empty("memory")
        yield


@contextmanager
def global_mode(rig: Rig) -> Iterator[None]:
    """The host ignores the pools' weights, in stores so small that it has to evict."""
    with _small_stores(rig), _overridden(rig, **{"global": "Y"}):
        rig.await_evictions()
        yield


@contextmanager
def pressure(rig: Rig) -> Iterator[None]:
    """The host runs short of memory, and calls its shrinkers."""
    size = f"$(awk '/^MemAvailable/ {{ print $2 - {_LEFT // KIB} }}' /proc/meminfo)K"
    fill = f"mount -o remount,size=100% /tmp && fallocate -l {size} {_BALLAST}"
    with changed(rig.host, fill, f"rm {_BALLAST}"):
        # Reclaim itself would ask so small a store only just before it called the OOM killer.
        rig.await_evictions(lambda: rig.in_host("echo 2 >/proc/sys/vm/drop_caches"))
        yield


@contextmanager
def ssd_detached(rig: Rig) -> Iterator[None]:
    """The SSD is taken from the store, and given back with the old pages on it."""
    with _overridden(rig, ssd="none"):
        rig.await_empty("ssd")
        rig.forget_damage()
        yield


@contextmanager
def ssd_overwritten(rig: Rig) -> Iterator[None]:
    """The SSD's blocks get their neighbours' contents, or noise, until the host notices."""
    # Not its margins, or it would be refused when it is next attached.
    first, count = host_rig.SSD_MARGIN_MIB, host_rig.SSD_MIB - 2 * host_rig.SSD_MARGIN_MIB
    blocks = f"of={host_rig.SSD_FILE} bs=1M seek={first} count={count} conv=notrunc"
    shifted = f"if={host_rig.SSD_FILE} skip={first * MIB + 4 * KIB} iflag=skip_bytes"
    rig.expect_damage()
    for source in (shifted, "if=/dev/urandom iflag=fullblock"):
        rig.await_ssd("corrupt", f"dd {source} {blocks} status=none")
    yield


@contextmanager
def ssd_failing(rig: Rig) -> Iterator[None]:
    """Every read and write of the SSD fails."""
    with changed(rig.host, host_rig.table_command(True), host_rig.table_command(False)):
        rig.await_ssd("errors")
        yield


@contextmanager
def ssd_stalled(rig: Rig) -> Iterator[None]:
    """The SSD answers nothing.  Afterwards it does all that it was asked meanwhile."""
    suspend, resume = (f"dmsetup {verb} {host_rig.DM_OPTIONS}" for verb in ("suspend", "resume"))
    before = rig.sample()
    with _overridden(rig, ssd_timeout_ms=_SHORT_TIMEOUT_MS), changed(rig.host, suspend, resume):
        # Only the first read waits, and it may come before the next look.
        rig.await_ssd("timeouts", since=before)
        yield


def host_reloaded(rig: Rig) -> AbstractContextManager[None]:
    """The host unloads its module, and tells no guest."""
    return rig.without_host_module()


@contextmanager
def guest_reloaded(rig: Rig) -> Iterator[None]:
    """The guest unloads its module, and the host must free its pages."""
    with rig.uncounted(), afterwards(lambda: join(rig.guest)):
        rig.in_guest("rmmod doubledecker_guest")
        rig.await_freed(rig.guest)
        yield


@contextmanager
def flooded(rig: Rig) -> Iterator[None]:
    """The neighbour puts as much into each store as it holds, and afterwards reads it back."""
    with _flood(rig):
        rig.audit()
        yield
        rig.check_flood()


@contextmanager
def neighbour_reset(rig: Rig) -> Iterator[None]:
    """The neighbour is reset in the middle of a flood, and boots at once."""
    with _flood(rig, endless=True), _without_power(rig):
        pass
    yield


@contextmanager
def neighbour_off(rig: Rig) -> Iterator[None]:
    """The neighbour loses its power after a flood.  It boots afterwards."""
    with _flood(rig), _without_power(rig):
        yield


def neighbour_killed(rig: Rig) -> None:
    """The neighbour's QEMU is killed in the middle of a flood.  This cannot be undone."""
    with _flood(rig, endless=True):
        rig.kill(rig.neighbour)


HOST_FAULTS: Mapping[str, HostFault] = {
    "cgroups": cgroups,
    "reweighted": reweighted,
    "store-changed": store_changed,
    "migrated": migrated,
    "resized": resized,
    "emptied": emptied,
    "global": global_mode,
    "pressure": pressure,
    "ssd-detached": ssd_detached,
    "ssd-overwritten": ssd_overwritten,
    "ssd-failing": ssd_failing,
    "ssd-stalled": ssd_stalled,
    "host-reloaded": host_reloaded,
    "guest-reloaded": guest_reloaded,
    "flooded": flooded,
    "neighbour-reset": neighbour_reset,
    "neighbour-off": neighbour_off,
}

# Where fio's pool must be for a fault to meet many pages.  fscheck's stay in a store too briefly.
NEEDED_STORES = {
    **dict.fromkeys(("emptied", "pressure"), "memory"),
    **dict.fromkeys(("ssd-detached", "ssd-overwritten", "ssd-failing", "ssd-stalled"), "ssd"),
}


def _overridden(rig: Rig, **values: object) -> AbstractContextManager[None]:
    def writes(settings: Mapping[str, object]) -> str:
        return " && ".join(f"echo {settings[name]} >{PARAMETERS}/{name}" for name in values)

    return changed(rig.host, writes(values), writes(SETTINGS))


def _small_stores(rig: Rig) -> AbstractContextManager[None]:
    return _overridden(rig, memory_mib=_SMALL_MIB, ssd_mib=_SMALL_MIB)


@contextmanager
def _flood(rig: Rig, endless: bool = False) -> Iterator[None]:
    with _small_stores(rig):
        rig.flood(_SMALL_MIB * MIB, endless)
        yield


@contextmanager
def _without_power(rig: Rig) -> Iterator[None]:
    def restore() -> None:
        power.restore(rig.neighbour)
        join(rig.neighbour)

    power.cut(rig.neighbour)
    with afterwards(restore):
        rig.await_freed(rig.neighbour)
        yield
