"""States of a file and its kernel that the tests of the known hazards start from."""

import re
from contextlib import contextmanager

import pytest

from support.batch import ask, flush, holds, send, together, wait_until
from support.cached_files import CLEANCACHE, HOSTILE, PAGE, PAGES, File, pattern
from support.pause import paused
from support.thorough import thorough

# The part of a file that a test changes.  The rest is its control, and must still hit.
CHANGED = 16
TARGET = (32 * PAGE, CHANGED * PAGE)
REST = PAGES - CHANGED

on_both = pytest.mark.parametrize("filesystem", ["ext4", *thorough("xfs")])

_SECTOR = 512
_TIMEOUT_S = 120
_PID = "/run/blocked.pid"
# The pages that one node of the page cache's tree covers.
_NODE_PAGES = 64
_BALLAST_NODES = 48


def exact_hits(file, *extent):
    """Check a file a page at a time, so that every ticket is a hit whatever its neighbours are."""
    return file.check("random", *extent)


def evicted(guest):
    """Return a file with a ticket for every page."""
    file = File(guest)
    file.evict()
    return file


def folios(file):
    """Return how many pages each of a file's cached folios has."""
    return [int(word) for word in ask(file.guest, f"fileop folios {file.path}").stdout.split()]


def switch(guest, on):
    send(guest, f"echo {int(on)} >{CLEANCACHE}/enabled")


def behave(guest, **settings):
    """As `hostile.behave`, but in its turn among commands that are held back."""
    for name, value in settings.items():
        send(guest, f"echo {value} >{HOSTILE}/{name}")


@contextmanager
def cgroup(guest, name="/sys/fs/cgroup/hazard"):
    """Yield the path of a new cgroup, which the block may remove."""
    send(guest, f"mkdir -p {name}")
    yield name
    send(guest, f"[ ! -d {name} ] || rmdir {name}")


def within(group, command):
    """Return a command that runs in a cgroup, to which the pages that it reads are charged."""
    return f"(echo 0 >{group}/cgroup.procs && {command})"


def with_empty_mapping(guest):
    """Return a file with a ticket for every page, and neither pages nor shadow entries.

    Reclaim keeps a few nodes of shadow entries for each cgroup, the newest ones.
    A sparse file supplies those.
    """
    ballast = "/data/ballast"
    offsets = range(0, _BALLAST_NODES * _NODE_PAGES * PAGE, _NODE_PAGES * PAGE)
    reads = "".join(f" -c 'pread -q {offset} 1'" for offset in offsets)
    count = "echo 1 >/proc/sys/vm/stat_refresh; grep workingset_nodereclaim /proc/vmstat"
    with together(guest), cgroup(guest) as group:
        file = File(guest, 0)
        file.write(0, PAGES * PAGE, "direct")
        send(guest, within(group, file.read_command("random")))
        file.evict()
        send(guest, f"xfs_io -f -c 'truncate {offsets.stop}' {ballast}")
        send(guest, within(group, f"xfs_io -r -c 'fadvise -r'{reads} {ballast}"))
        send(guest, f"fileop evict {ballast}")
        # It cannot reclaim that much, and says so.
        script = f"{count}; echo 1G >{group}/memory.reclaim; {count}; rm {ballast}"
        before, after = ask(guest, script).stdout.split()[1::2]
    assert int(after) - int(before) > PAGES / _NODE_PAGES, "the shadow entries are still there"
    return file


def block_map(file):
    """Return a file's extents: its first and last sector, and the disk's first."""
    listing = ask(file.guest, f"xfs_io -r -c fiemap {file.path}").stdout
    return [tuple(map(int, row)) for row in re.findall(r"\[(\d+)\.\.(\d+)\]: (\d+)", listing)]


def change_on_disk(file, extents):
    """Overwrite TARGET from the host, so that the guest's kernel knows nothing of it."""
    flush(file.guest)
    start, length = TARGET
    file.model[start : start + length] = pattern(start, length, stamp=0)
    with file.guest.disk.image.open("r+b") as disk:
        for first, last, sector in extents:
            disk.seek(sector * _SECTOR)
            disk.write(file.model[first * _SECTOR : (last + 1) * _SECTOR])


def prefetch_command(file):
    """Return a command that starts to read TARGET ahead, and ends without waiting for it."""
    return "xfs_io -r -c 'fadvise -w {} {}' {}".format(*TARGET, file.path)


def stall_fetch(file, command=None):
    """Leave TARGET's folios locked, and their fetches unanswered until `hold` is 0."""
    behave(file.guest, hold=1)
    send(file.guest, command or prefetch_command(file))
    wait_until(file.guest, holds(f"{HOSTILE}/stats/pending", CHANGED))


def stall_put(file, group):
    """As `paused`, for the put of one of TARGET's pages, which are read in for `group`.

    Unlike `fileop evict`, this reclaim holds neither file nor mount, and never reads a page again.
    """
    send(file.guest, within(group, file.read_command("random", *TARGET)))
    return paused(file, "put", f"echo 1M >{group}/memory.reclaim", check=False)


@contextmanager
def blocked(guest, command, function, timeout=_TIMEOUT_S):
    """Run a program until it sleeps in a kernel function whose name has that part.

    The block must let it go on.  It then has `timeout` seconds to end.
    """
    ask(guest, f"rm -f {_PID}")
    job = guest.start(f"echo $$ >{_PID}; exec {command}")
    sleeps = f'{{ read -r at </proc/$pid/wchan; [ "${{at#*{function}}}" != "$at" ]; }}'
    with together(guest):
        wait_until(guest, f"read -r pid <{_PID} && {{ [ ! -d /proc/$pid ] || {sleeps}; }}")
        state = ask(guest, "[ ! -d /proc/$pid ] || echo asleep").stdout
    assert state, f"`{command}` did not wait in {function}"
    yield
    flush(guest)
    job.wait(timeout)
