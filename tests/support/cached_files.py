"""Files in a guest, each beside a model of what it should hold, and the counters that they move.

The backend is PUMA or the hostile one.  Commands go through `support.batch`.
"""

import itertools
import struct
from collections import Counter
from contextlib import contextmanager

from pagecommons.machine.job import Streams
from pagecommons.proof.hostile import DEBUGFS as HOSTILE
from pagecommons.systems import puma
from support.batch import ask, holds, send, together, wait_until

PAGE = 4096
# Fewer than the put pool holds, so that evicting a whole file loses no page.
PAGES = 96
CLEANCACHE = "/sys/kernel/mm/cleancache"
PUMA = "/sys/kernel/config/puma"

_serials = itertools.count()
_stamps = itertools.count(1)


def pattern(offset, length, stamp):
    """Return what `fileop write` makes of these arguments."""
    indices = range(offset // 8, (offset + length + 7) // 8)
    words = (((stamp << 32) + index) * 0x9E3779B97F4A7C15 % 2**64 for index in indices)
    data = struct.pack(f"<{len(indices)}Q", *(word ^ word >> 32 for word in words))
    return data[offset % 8 :][:length]


def assert_same(found, expected, what):
    """Fail in the words by which `./invoke mutants` knows a wrong byte."""
    if found != expected:
        offsets = range(0, max(len(found), len(expected)), PAGE)
        wrong = [at // PAGE for at in offsets if found[at : at + PAGE] != expected[at : at + PAGE]]
        raise AssertionError(
            f"wrong bytes in {what}: read {len(found)} bytes of {len(expected)}, "
            f"and {len(wrong)} pages differ, first {wrong[:16]}"
        )


class File:
    """Data stamped with its offset and its write, written through the page cache."""

    def __init__(self, guest, size=PAGES * PAGE, folder="/data"):
        self.guest = guest
        self.path = f"{folder}/file-{next(_serials)}"
        self.model = bytearray()
        self.write(0, size)

    def write(self, offset, length, mode="buffered"):
        send(self.guest, self.write_command(offset, length, mode))

    def write_command(self, offset, length, mode="buffered"):
        """Change the model, and return the command that changes the file likewise."""
        stamp = next(_stamps)
        self.model += bytes(max(0, offset - len(self.model)))
        self.model[offset : offset + length] = pattern(offset, length, stamp)
        return f"fileop write {mode} {self.path} {offset} {length} {stamp}"

    def truncate(self, size):
        send(self.guest, f"truncate --size={size} {self.path}")
        self.model = self.model[:size].ljust(size, b"\0")

    def fallocate(self, mode, offset, length):
        send(self.guest, self.fallocate_command(mode, offset, length))

    def fallocate_command(self, mode, offset, length):
        """Change the model, and return the command that changes the file likewise."""
        replaced = 0 if mode == "insert-range" else length
        zeros = 0 if mode == "collapse-range" else length
        self.model[offset : offset + replaced] = bytes(zeros)
        return f"fallocate --{mode} -o{offset} -l{length} {self.path}"

    def evict(self, *extent):
        """Sync, and reclaim every page, or those of an offset and a length.

        With PUMA, wait until it has sent them, so that a hit crosses the link.
        """
        queued = f"{PUMA}/stats/pool_pages_used"
        with together(self.guest):
            send(self.guest, _words("fileop evict", self.path, *extent))
            wait_until(self.guest, f"[ ! -e {queued} ] || {holds(queued, 0)}")

    def read_command(self, mode="buffered", *extent):
        return _words("fileop read", mode, self.path, *extent)

    def read(self, mode="buffered", *extent):
        """Return the file, or an offset and a length of it, and how many pages were hits."""
        return read(self.guest, self.read_command(mode, *extent))

    def check(self, mode="buffered", *extent):
        """As `read`, but compare the data with the model, and return only the hits."""
        offset, length = extent or (0, len(self.model))
        data, hit = self.read(mode, *extent)
        where = f"{self.path} from byte {offset}" if offset else self.path
        assert_same(data, self.model[offset : offset + length], where)
        return hit

    @property
    def pages(self):
        return -(-len(self.model) // PAGE)


def read(guest, command):
    """Return a command's output, and how many pages were hits while it ran."""
    data = bytearray()
    count = f"read -r count <{CLEANCACHE}/hits"
    script = f"{count} && before=$count && {command} && {count} && echo $((count - before)) >&2"
    result = ask(guest, script, streams=Streams(stdout=data.extend))
    return data, int(result.stderr.split()[-1])


def _words(*words):
    return " ".join(map(str, words))


def counters(guest):
    """Return cleancache's counters together with its backend's: no name is in both."""
    files = f"{CLEANCACHE}/* {PUMA}/stats/* {HOSTILE}/stats/*"
    lines = ask(guest, f"grep -sHx '[0-9][0-9]*' {files}; :").stdout.splitlines()
    pairs = (line.rpartition("/")[2].split(":") for line in lines)
    return {name: int(value) for name, value in pairs if name != "enabled"}


@contextmanager
def change(guest):
    """Yield a mapping that, after the block, says how far each counter moved."""
    moved = Counter()
    before = counters(guest)
    yield moved
    moved.update({name: value - before.get(name, 0) for name, value in counters(guest).items()})


def hits(file, mode="buffered"):
    """Check a file, and return how many pages came from cleancache."""
    return file.check(mode)


def served(guest, folder="/data"):
    """Return an evicted file that has come back from the cache once: a test's control."""
    with together(guest):
        file = File(guest, folder=folder)
        file.evict()
        assert hits(file) == PAGES
        file.evict()
    return file


def state(borrower):
    return borrower.read(f"{PUMA}/peers/lender/state").strip()


def connected(cluster, strategy="non-inclusive"):
    """Connect a pair for tests that count hits exactly, and return the borrower and the lender."""
    puma.connect(cluster, strategy)
    # A busy host must not turn hits into misses.
    cluster["borrower"].write(f"{PUMA}/get_timeout_ms", "20000")
    for guest in cluster.values():
        guest.write(f"{PUMA}/latency_control", "0")
    return cluster["borrower"], cluster["lender"]


def start_afresh(borrower, strategy="non-inclusive"):
    """Leave the borrower with no files and no tickets."""
    borrower.run(
        f"rm -rf /data/file-*; echo {strategy} >{PUMA}/strategy;"
        f"echo 0 >{CLEANCACHE}/enabled; echo 1 >{CLEANCACHE}/enabled"
    )
