"""cleancache: offers evicted clean pages to a backend, and asks it before the disk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

from pagecommons.base.metric import Metric
from pagecommons.systems.system import Counters, System, read_counters

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest

_SYSFS = "/sys/kernel/mm/cleancache"


def counters(guest: Guest) -> dict[str, int]:
    """Return the guest's counters, in pages."""
    found = read_counters(guest, _SYSFS)
    found.pop("enabled", None)
    return found


def switch(guest: Guest, on: bool) -> None:
    """Turn cleancache on or off."""
    guest.write(f"{_SYSFS}/enabled", str(int(on)))


def skip_system_disks(guest: Guest) -> None:
    """Store no page of the disks that hold the guest's programs."""
    guest.run(f"echo $(cat /sys/block/vd[ab]/dev) >{_SYSFS}/skip_devices")


class Cleancache(System):
    """The hooks alone, for a backend that a guest's `setup` commands load."""

    COUNTERS: ClassVar[str] = _SYSFS
    METRICS: ClassVar[Mapping[str, Metric]] = {
        "puts_per_op": Metric("pages/op", "lower"),
        "hits_per_op": Metric("pages/op", "higher"),
        "hit_pct": Metric("%", "higher"),
    }

    enabled: bool = True

    def apply(self, cluster: Cluster) -> None:
        for guest in cluster.values():
            switch(guest, self.enabled)

    def change(self, cluster: Cluster) -> None:
        self.apply(cluster)

    @classmethod
    def metrics(cls, change: Counters, ops: int) -> dict[str, float]:
        if "cleancache.puts" not in change:  # a stock kernel
            return {}
        hits = change["cleancache.hits"]
        found = {"puts_per_op": change["cleancache.puts"] / ops, "hits_per_op": hits / ops}
        if lookups := hits + change["cleancache.misses"]:
            found["hit_pct"] = 100 * hits / lookups
        return found
