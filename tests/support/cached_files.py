"""Files in a guest, each beside a model of what it should hold, and the counters that they move."""

import hashlib
import io
import itertools
import random
from collections import Counter
from contextlib import contextmanager

from pagecommons.machine.job import Streams
from pagecommons.systems import cleancache, puma
from support.guests import eventually

PAGE = 4096
# Fewer than the put pool holds, so that evicting a whole file loses no page.
PAGES = 96
CLEANCACHE = "/sys/kernel/mm/cleancache"
PUMA = "/sys/kernel/config/puma"

_serials = itertools.count()


class File:
    """Seeded random data, written through the page cache."""

    def __init__(self, guest, size=PAGES * PAGE, folder="/data"):
        serial = next(_serials)
        self.guest = guest
        self.path = f"{folder}/file-{serial}"
        self.model = bytearray()
        self._random = random.Random(serial)
        self.write(0, size)

    def write(self, offset, length, mode="buffered"):
        data = self._random.randbytes(length)
        command = ["fileop", "write", mode, self.path, str(offset)]
        self.guest.run(command, streams=Streams(stdin=io.BytesIO(data)))
        self.model += bytes(max(0, offset - len(self.model)))
        self.model[offset : offset + length] = data

    def truncate(self, size):
        self.guest.run(["truncate", f"--size={size}", self.path])
        self.model = self.model[:size].ljust(size, b"\0")

    def fallocate(self, mode, offset, length):
        self.guest.run(["fallocate", f"--{mode}", f"-o{offset}", f"-l{length}", self.path])
        replaced = 0 if mode == "insert-range" else length
        zeros = 0 if mode == "collapse-range" else length
        self.model[offset : offset + replaced] = bytes(zeros)

    def evict(self):
        """Reclaim every page, and wait until PUMA has sent them, so that a hit crosses the link."""
        self.guest.run(["fileop", "evict", self.path])
        assert eventually(lambda: puma.counters(self.guest)["pool_pages_used"] == 0)

    def check(self, mode="buffered"):
        """Read the whole file, and compare it with the model."""
        digest = self.guest.run(f"fileop read {mode} {self.path} | sha256sum").stdout.split()[0]
        assert digest == hashlib.sha256(self.model).hexdigest(), f"wrong bytes in {self.path}"

    @property
    def pages(self):
        return -(-len(self.model) // PAGE)


def counters(guest):
    """Return cleancache's and PUMA's counters together: no name is in both."""
    return cleancache.counters(guest) | puma.counters(guest)


@contextmanager
def change(guest):
    """Yield a mapping that, after the block, says how far each counter moved."""
    moved = Counter()
    before = counters(guest)
    yield moved
    moved.update({name: value - before[name] for name, value in counters(guest).items()})


def hits(file, mode="buffered"):
    """Check a file, and return how many pages came from cleancache."""
    before = int(file.guest.read(f"{CLEANCACHE}/hits"))
    file.check(mode)
    return int(file.guest.read(f"{CLEANCACHE}/hits")) - before


def served(guest, folder="/data"):
    """Return an evicted file that has come back from the cache once: a test's control."""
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
    return cluster["borrower"], cluster["lender"]


def start_afresh(borrower, strategy="non-inclusive"):
    """Leave the borrower with no files and no tickets."""
    borrower.run(
        f"rm -rf /data/file-*; echo {strategy} >{PUMA}/strategy;"
        f"echo 0 >{CLEANCACHE}/enabled; echo 1 >{CLEANCACHE}/enabled"
    )
