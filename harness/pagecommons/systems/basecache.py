"""Small is Big's policy P: a guest leaves the base image's files to its host's cache."""

from __future__ import annotations

import mmap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar

from pagecommons.base.metric import Metric
from pagecommons.base.settings import one_of
from pagecommons.machine import HOST
from pagecommons.systems.system import Counters, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest

MODES = ("keep", "drop", "direct", "adaptive", "none")


def set_mode(guest: Guest, mode: str) -> None:
    """Remount /data, and the file systems of several workloads below it."""
    mounts = "$(findmnt --list --noheadings --submounts --output TARGET /data)"
    guest.run(f'set -e; for at in {mounts}; do mount -o remount,basecache={mode} "$at"; done')


class Basecache(System):
    """The mode of /data in every guest but a host."""

    COUNTERS: ClassVar[str] = "/sys/kernel/mm/basecache"
    METRICS: ClassVar[Mapping[str, Metric]] = {
        "bypassed_bytes_per_op": Metric("B/op", "higher"),
        "adaptive_switches": Metric("switches", "lower"),
    }
    REPORTS_WHEN_OFF: ClassVar[bool] = False

    mode: Annotated[str, one_of("mode", MODES)] = "drop"

    def apply(self, cluster: Cluster) -> None:
        for name, guest in cluster.items():
            if name != HOST:
                set_mode(guest, self.mode)

    def change(self, cluster: Cluster) -> None:
        self.apply(cluster)

    @classmethod
    def metrics(cls, change: Counters, ops: int) -> dict[str, float]:
        dropped = change.get("basecache.dropped", 0) * mmap.PAGESIZE
        if not (bypassed := dropped + change.get("basecache.direct_bytes", 0)):
            return {}
        return {
            "bypassed_bytes_per_op": bypassed / ops,
            "adaptive_switches": change["basecache.adaptive_switches"],
        }
