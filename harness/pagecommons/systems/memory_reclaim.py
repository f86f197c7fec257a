"""What stock Linux offers against unmapped cache: a loop on the root cgroup's memory.reclaim."""

from __future__ import annotations

import mmap
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.metric import Metric
from pagecommons.base.settings import Duration, Size
from pagecommons.base.units import GIB, MIB
from pagecommons.machine import HOST
from pagecommons.systems.system import CGROUPS, Counters, InvalidTrialError, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster

_PID_FILE = "/run/trim-cache.pid"
_TIMEOUT_S = 120
_RESULT = re.compile(r"pages ([0-9]{1,18}) requests ([0-9]{1,18}) short ([0-9]{1,18})\n")
_NAMES = ("reclaim_pages", "reclaim_requests", "reclaim_shortfalls")


def parse(output: str) -> dict[str, int]:
    """Return the counters in the output of `trim-cache`."""
    if not (found := _RESULT.fullmatch(output)):
        raise PagecommonsError(f"trim-cache printed no result, but {output[:200]!r}")
    return {
        f"memory-reclaim.{name}": int(n) for name, n in zip(_NAMES, found.groups(), strict=True)
    }


class MemoryReclaim(System):
    """The loop runs in every guest but a host, once they are warm.  The metrics are their sums."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        "reclaim_pages": Metric("pages", "higher"),
        "reclaim_requests": Metric("requests", "lower"),
        "reclaim_shortfalls": Metric("requests", "lower"),
    }
    NEEDS_PATCHES: ClassVar[bool] = False

    ratio: Annotated[int, Field(ge=0, le=100)] = 1
    # The most that it asks for at a time.
    step: Annotated[Size, Field(ge=MIB, le=MIB * MIB)] = GIB
    interval: Annotated[Duration, Field(ge=0.001, le=3600)] = 0.1

    def apply(self, cluster: Cluster) -> None:
        pass

    @contextmanager
    def measuring(self, cluster: Cluster, counted: dict[str, int]) -> Iterator[None]:
        guests = [guest for name, guest in cluster.items() if name != HOST]
        numbers = f"{self.ratio} {self.step // mmap.PAGESIZE} {round(self.interval * 1000)}"
        loop = f"echo $$ >{_PID_FILE}; exec trim-cache {numbers} /proc/meminfo {CGROUPS}"
        jobs = [guest.start(loop) for guest in guests]
        yield
        for guest, job in zip(guests, jobs, strict=True):
            # If it has ended by itself, its own message says why.
            guest.run(f"kill $(cat {_PID_FILE})", check=False)
            for name, value in parse(job.wait(_TIMEOUT_S).stdout).items():
                counted[name] = counted.get(name, 0) + value

    def check(self, change: Counters) -> None:
        if not change.get("memory-reclaim.reclaim_pages"):
            raise InvalidTrialError("the loop on memory.reclaim ran, but was granted no request")

    @classmethod
    def metrics(cls, change: Counters, ops: int) -> dict[str, float]:
        keys = {name: f"memory-reclaim.{name}" for name in _NAMES}
        return {name: change[key] for name, key in keys.items() if key in change}
