"""Switches and counters of unmapped page control and the cooperative balloon."""

from contextlib import contextmanager

from pagecommons.base.units import MIB
from pagecommons.machine import monitor
from pagecommons.systems.system import read_counters
from support.guests import eventually
from support.lending import PAGES_PER_MIB, resident

CONTROL = "/proc/sys/vm/unmapped_page_control"
RATIO = "/proc/sys/vm/min_unmapped_ratio"
COOPERATIVE = "/sys/module/virtio_balloon/parameters/cooperative"
LRU_GEN = "/sys/kernel/mm/lru_gen/enabled"
SWAP = (
    "fallocate -l 64M /data/swap && chmod 600 /data/swap && mkswap /data/swap && swapon /data/swap"
)

# mmap(2) with MAP_SHARED | MAP_POPULATE
_MAP = 'open F, shift; syscall(9, 0, -s F, 1, 0x8001, fileno F, 0) != -1 or die "mmap: $!";'
# The same with anonymous memory, and then madvise(MADV_FREE)
_LAZYFREE = (
    "$n = shift() << 20; $at = syscall(9, 0, $n, 3, 0x8022, -1, 0);"
    'syscall(28, $at, $n, 8) == 0 or die "madvise: $!";'
)
_HOLD = 'open M, ">/tmp/held"; sleep 1 while -e "/tmp/held"'


def stats(guest):
    guest.run("cat /proc/sys/vm/stat_refresh")
    return read_counters(guest, "/sys/kernel/mm/unmapped")


def vmstat(guest, name):
    return int(dict(map(str.split, guest.read("/proc/vmstat").splitlines()))[name])


def reset(guest):
    """Switch both off, and leave no file of a test's and no cache."""
    guest.run(
        f"set -e; echo 0 >{CONTROL}; echo 1 >{RATIO}; echo 0 >{COOPERATIVE}; echo n >{LRU_GEN};"
        "rm -rf /data/file-* /tmp/file-*; sync; echo 3 >/proc/sys/vm/drop_caches",
        timeout=300,
    )


@contextmanager
def _holding(guest, script, argument):
    job = guest.start(["perl", "-e", script + _HOLD, argument])
    guest.run("until [ -e /tmp/held ]; do sleep .1; done")
    try:
        yield
    finally:
        guest.run("rm /tmp/held")
        job.wait(60)


def mapped(guest, path):
    """Keep all of a file mapped during the block."""
    return _holding(guest, _MAP, path)


def lazily_freed(guest, mib):
    """Keep anonymous memory on the file lists during the block."""
    return _holding(guest, _LAZYFREE, str(mib))


def balloon_mib(guest):
    left = monitor.execute(guest.folder, "query-balloon")["actual"]
    return (guest.record.spec.memory - left) / MIB


def aim_balloon(guest, mib):
    monitor.execute(guest.folder, "balloon", {"value": guest.record.spec.memory - mib * MIB})


def inflate(guest, mib):
    aim_balloon(guest, mib)
    assert eventually(lambda: balloon_mib(guest) == mib, 180)


def refusal(guest, path, value):
    """Write a bad value, which must change nothing, and return what the kernel said."""
    before = guest.read(path)
    assert guest.run(f"echo {value} >{path}", check=False).status
    assert guest.read(path) == before
    return guest.run("dmesg | tail -n 5").stdout


def within_limit(guest, path):
    """Tell whether control gets a file's cache down.  It allows 1 MiB more on each of two nodes."""
    allowed = stats(guest)["limit_pages"] + 2 * PAGES_PER_MIB
    return eventually(lambda: resident(guest, path) <= allowed, 120)
