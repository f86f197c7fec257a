"""What stock Linux offers: dm-cache under /data, its cache device in another guest's RAM by NBD."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import Field, model_validator

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Size
from pagecommons.base.units import GIB, KIB, MIB, format_size
from pagecommons.machine.disk import volume_device
from pagecommons.systems.system import Counters, InvalidTrialError, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest

_NAME = "data"
_DEVICE = "/dev/dm-0"
_SECTOR = 512
_TIMEOUT_S = 3600
_FRUITLESS_ROUNDS = 3
_STATUS = re.compile(
    r"0 \d+ cache \d+ \d+/\d+ \d+ (?P<used_blocks>\d{1,18})/(?P<blocks>\d{1,18}) "
    r"(?P<read_hits>\d{1,18}) (?P<read_misses>\d{1,18}) \d+ \d+ \d+ \d+ \d+ .* rw - *\n",
    re.ASCII,
)

_LEND = """read -r _ available _ < <(grep MemAvailable /proc/meminfo)
if ((available < {kib})); then
    echo "dm-cache needs {kib} KiB of the lender, which has $available KiB available." >&2
    exit 1
fi
nbdkit --ipaddr {address} --threads {threads} memory {kib}K allocator=malloc"""

_BORROW = """if grep -q ' /data/' /proc/mounts; then
    echo 'dm-cache goes under /data, so its guest can run only one workload.' >&2
    exit 1
fi
modprobe nbd nbds_max=1 max_part=0
modprobe -a dm-cache dm-cache-smq
nbd-client {address} /dev/nbd0 -name cache -connections {connections}
echo none >/sys/block/nbd0/queue/scheduler
# RAM has nothing to flush.
echo 'write through' >/sys/block/nbd0/queue/write_cache
truncate -s {metadata} /run/dm-cache
metadata=$(losetup --find --show /run/dm-cache)
umount /data
dmsetup create {name} --noudevsync --table "0 $(blockdev --getsz {disk}) cache $metadata \\
/dev/nbd0 {disk} {block} 2 writethrough metadata2 smq 2 migration_threshold {threshold}"
blockdev --setra $(blockdev --getra {disk}) {device}
mount -t ext4 -o $(findmnt --fstab -no OPTIONS /data) {device} /data"""


def parse_status(output: str) -> dict[str, int]:
    """Return the counters in `dmsetup status`, unless the cache has failed."""
    if not (found := _STATUS.fullmatch(output)):
        raise PagecommonsError(f"dm-cache is not working: its status is {output.strip()[:200]!r}")
    return {name: int(value) for name, value in found.groupdict().items()}


def counters(guest: Guest) -> dict[str, int]:
    """Return the cache's occupancy, in blocks, and its reads since it was made."""
    return parse_status(guest.run(["dmsetup", "status", _NAME]).stdout)


class DmCache(System):
    """The first guest borrows `size` from the second.  Writes go through to the disk."""

    METRICS: ClassVar[Mapping[str, Metric]] = {"dmcache_hit_pct": Metric("%", "higher")}
    MIN_GUESTS: ClassVar[int] = 2
    NEEDS_PATCHES: ClassVar[bool] = False

    size: Annotated[Size, Field(ge=MIB)]
    block_size: Annotated[Size, Field(ge=32 * KIB, le=GIB, multiple_of=32 * KIB)] = 256 * KIB
    connections: Annotated[int, Field(ge=1, le=16)] = 1
    server_threads: Annotated[int, Field(ge=1, le=64)] = 1

    @model_validator(mode="after")
    def _holds_a_block(self) -> Self:
        if self.size < self.block_size:
            raise BadKeyError("size", f"is less than a block, {format_size(self.block_size)}")
        return self

    def apply(self, cluster: Cluster) -> None:
        borrower, lender, *_ = cluster.values()
        lend = _LEND.format(
            address=lender.address, kib=self.size // KIB, threads=self.server_threads
        )
        lender.run(["bash", "-ec", lend], timeout=_TIMEOUT_S)
        borrow = _BORROW.format(
            address=lender.address,
            connections=self.connections,
            # Sparse: only what dm-cache writes takes memory.
            metadata=8 * MIB + 64 * (self.size // self.block_size),
            name=_NAME,
            device=_DEVICE,
            disk=volume_device(0),
            block=self.block_size // _SECTOR,
            threshold=min(self.size, GIB) // _SECTOR,
        )
        borrower.run(["bash", "-ec", borrow], timeout=_TIMEOUT_S)

    @contextmanager
    def measuring(self, cluster: Cluster, counted: dict[str, int]) -> Iterator[None]:
        borrower = next(iter(cluster.values()))
        before = self._fill(borrower)
        yield
        after = counters(borrower)
        for name in ("read_hits", "read_misses"):
            counted[f"dmcache.{name}"] = after[name] - before[name]

    def check(self, change: Counters) -> None:
        if not change.get("dmcache.read_hits"):
            raise InvalidTrialError("dm-cache is on, but served no read from the lender")

    @classmethod
    def metrics(cls, change: Counters, ops: int) -> dict[str, float]:
        hits = change.get("dmcache.read_hits", 0)
        reads = hits + change.get("dmcache.read_misses", 0)
        return {"dmcache_hit_pct": 100 * hits / reads} if reads else {}

    def _fill(self, guest: Guest) -> dict[str, int]:
        """Touch each block that holds a file's data, until none misses.  Return the counters.

        smq promotes only the blocks that have missed the most, so a workload's warm-up leaves it
        partly cold.  Dozens of misses in a row get any block promoted.
        """
        touch = f"touch-blocks /data {_DEVICE} {self.block_size} /sys/block/nbd0/stat"
        used: list[int] = []
        while True:
            before = counters(guest)
            needed = int(guest.run(touch, timeout=_TIMEOUT_S).stdout)
            after = counters(guest)
            if not (missed := after["read_misses"] - before["read_misses"]):
                return after
            if needed > after["blocks"]:
                raise InvalidTrialError(
                    f"dm-cache cannot be fully warm: the files take "
                    f"{format_size(needed * self.block_size)}, and its size is "
                    f"{format_size(self.size)}"
                )
            used.append(after["used_blocks"])
            if used.count(used[-1]) > _FRUITLESS_ROUNDS:
                raise InvalidTrialError(
                    f"dm-cache does not get warm: {missed} of {needed} blocks still miss, "
                    f"with {after['used_blocks']} of its {after['blocks']} in use"
                )
