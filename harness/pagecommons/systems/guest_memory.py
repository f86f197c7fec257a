"""What guests keep in their memory, and take of their host's.  It switches nothing on."""

from __future__ import annotations

import mmap
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.base.settings import Duration
from pagecommons.base.units import KIB, MIB
from pagecommons.machine import HOST, ram
from pagecommons.systems.system import Counters, History, Site, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster


def unmapped_pages(vmstat: Counters) -> int:
    """Return the clean, unmapped cache in one reading of /proc/vmstat."""
    cache = vmstat["nr_active_file"] + vmstat["nr_inactive_file"]
    return max(cache - vmstat["nr_mapped"] - vmstat["nr_dirty"] - vmstat["nr_writeback"], 0)


def shares(snapshots: Sequence[tuple[float, Counters]], total: int) -> dict[str, float]:
    """Return the metrics in a series of /proc/vmstat, for a guest of `total` pages."""
    # Weighted by time, as snapshots crowd where a workload begins and ends.
    cache = [(moment, unmapped_pages(vmstat)) for moment, vmstat in snapshots]
    area = sum((end - begin) * (a + b) / 2 for (begin, a), (end, b) in pairwise(cache))
    seconds = cache[-1][0] - cache[0][0]
    return {
        "unmapped_cache_pct": 100 * (area / seconds if seconds else cache[0][1]) / total,
        "free_pct": 100 * snapshots[0][1]["nr_free_pages"] / total,
    }


class GuestMemory(System):
    """Every guest but a host has the metrics, none of which comes from our kernel code."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        "guest_rss_mib": Metric("MiB", "lower"),
        "unmapped_cache_pct": Metric("%", "lower"),
        "free_pct": Metric("%", "higher"),
    }
    NEEDS_PATCHES: ClassVar[bool] = False

    # From the end of the work to the reading of guest_rss_mib: free pages are reported slowly.
    settle: Annotated[Duration, Field(le=3600)] = 0.0

    def apply(self, cluster: Cluster) -> None:
        pass

    def survey(self, cluster: Cluster, sites: Mapping[str, Site]) -> dict[str, dict[str, float]]:
        time.sleep(self.settle)
        return {
            name: {"guest_rss_mib": ram.resident_bytes(guest) / MIB}
            for name, guest in cluster.items()
            if name != HOST
        }

    def conclude(
        self, cluster: Cluster, history: History, changes: Sequence[tuple[float, Self]]
    ) -> dict[str, dict[str, float]]:
        found = {}
        for name in cluster.keys() - {HOST}:
            total = int(cluster[name].read("/proc/meminfo").split()[1]) * KIB // mmap.PAGESIZE
            found[name] = shares(history.snapshots(name, "vmstat"), total)
        return found
