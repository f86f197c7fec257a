"""Guest policy P: its settings, and base files made on the spot.

Commands go through `support.batch`.
"""

from contextlib import contextmanager

from pagecommons.machine.job import Streams
from pagecommons.systems import residency
from support.batch import ask, holds, send
from support.cached_files import PAGE, File, assert_same
from support.disks import MKFS_SMALL_XFS
from support.guests import eventually
from support.uncache import uncache_command

BASECACHE = "/sys/kernel/mm/basecache"
# With this cutoff, no timestamp makes a file private.
FAR_FUTURE = 2**40
STOPPED = holds(f"{BASECACHE}/adaptive_caching", 0)
CACHING = holds(f"{BASECACHE}/adaptive_caching", 1)
MKFS = {"ext4": "mkfs.ext4 -q -b 4096", "xfs": MKFS_SMALL_XFS}

_BALLAST = "/run/ballast"
_SETTINGS = ("cutoff", "adaptive_hold_ms")


def remount_command(mode, folder="/data"):
    return f"mount --options-source=mtab -o remount,basecache={mode} {folder}"


def remount(guest, mode, folder="/data"):
    send(guest, remount_command(mode, folder))


def configure(guest, **settings):
    for name, value in settings.items():
        send(guest, f"echo {value} >{BASECACHE}/{name}")


def values(guest):
    """Return the settings and the counters."""
    lines = ask(guest, f"cd {BASECACHE} && grep '' *").stdout.split()
    return {name: int(value) for name, value in (line.split(":") for line in lines)}


@contextmanager
def restoring(guest):
    """Yield a function that says how far the counters have moved.  Afterwards, P is off again."""
    before = values(guest)
    try:
        yield lambda: {name: value - before[name] for name, value in values(guest).items()}
    finally:
        configure(guest, **{name: before[name] for name in _SETTINGS})
        send(guest, f"! mountpoint -q /data || {remount_command('keep')}")


def cut_off_now(guest):
    """Put the cutoff after all changes so far, and before any to come."""
    send(guest, f"cutoff=$(($(date +%s) + 1)) && echo $cutoff >{BASECACHE}/cutoff")
    # Files are stamped by a clock that lags the one that `date` reads.
    send(
        guest,
        f"until touch /run/now && [ $(stat -c%Y /run/now) -ge $(cat {BASECACHE}/cutoff) ]; "
        "do sleep 0.1; done",
    )


def uncache(guest, *paths):
    for path in paths:
        send(guest, uncache_command(path))


def cached_pages(guest, *paths):
    """Return how many pages of each file are cached."""
    listing = ask(guest, f"resident files {' '.join(paths)}").stdout
    found = residency.parse(listing, map(str, range(len(paths))))
    return [ranges.size // PAGE for ranges in found.values()]


def base_file(guest, mode, size):
    """Return a base file that is not cached, with /data in that mode."""
    file = File(guest, size)
    uncache(guest, file.path)
    configure(guest, cutoff=FAR_FUTURE)
    remount(guest, mode)
    return file


def leaves_the_cache(file):
    return eventually(lambda: cached_pages(file.guest, file.path) == [0], limit=20)


def check(file, route="read", size=16 * PAGE, offset=0, shift=""):
    """Read a file from `offset` to its end with `chunks`, and compare it with its model."""
    data = bytearray()
    command = f"chunks {route} {size} {offset} {shift} <{file.path}"
    ask(file.guest, command, streams=Streams(stdout=data.extend))
    assert_same(data, file.model[offset:], file.path)


@contextmanager
def pressure(guest, base_file):
    """Take memory, reading a base file now and then, until `adaptive` stops caching."""
    send(
        guest,
        f"""mount -t tmpfs -o X-mount.mkdir,size=100% tmpfs {_BALLAST} &&
        {{ read -r _ total _ && read -r _ free _; }} </proc/meminfo &&
        taken=$((free > total / 6 ? free - total / 6 : 0)) &&
        until {STOPPED}; do
            fallocate -l $((taken += total / 48))K {_BALLAST}/file && cat {base_file} || exit
        done""",
    )
    try:
        yield
    finally:
        send(guest, f"umount {_BALLAST}")
