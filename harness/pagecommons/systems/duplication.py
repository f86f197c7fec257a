"""What host and guests cache of the images once the work has ended.  It switches nothing on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

from pagecommons.base.metric import Metric
from pagecommons.base.units import MIB
from pagecommons.machine import HOST
from pagecommons.systems import residency
from pagecommons.systems.system import InvalidTrialError, Site, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster


class Duplication(System):
    """Each inner guest has its own figures, and the host has their sums."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        "duplicate_mib": Metric("MiB", "lower"),
        "host_cached_mib": Metric("MiB", "lower"),
        "guest_cached_mib": Metric("MiB", "lower"),
        "retained_pct": Metric("%", "higher"),
        "base_copies": Metric("copies", "lower"),
    }
    NEEDS_HOST: ClassVar[bool] = True
    NEEDS_PATCHES: ClassVar[bool] = False

    # Whether to report how much of each guest's files the host caches.
    retained: bool = False

    def apply(self, cluster: Cluster) -> None:
        pass

    def survey(self, cluster: Cluster, sites: Mapping[str, Site]) -> dict[str, dict[str, float]]:
        if any(site.folder != "/data" for site in sites.values()):
            raise InvalidTrialError("duplication is measured on /data: run one workload a guest")
        guests = [guest for guest in cluster.values() if guest.nest]
        seen = residency.snapshot(guests)
        found = {
            guest.name: {
                "duplicate_mib": seen.duplicate_bytes(guest) / MIB,
                "guest_cached_mib": seen.guest_cached_bytes(guest) / MIB,
            }
            for guest in guests
        }
        names = ("duplicate_mib", "guest_cached_mib")
        host = {name: sum(own[name] for own in found.values()) for name in names}
        host["host_cached_mib"] = seen.host_cached_bytes(*guests) / MIB
        if (copies := seen.base_copies()) is not None:
            host["base_copies"] = copies
        for guest in guests:
            own = found[guest.name]
            own["host_cached_mib"] = seen.host_cached_bytes(guest) / MIB
            if self.retained and seen.disks[guest.name].stored.size:
                own["retained_pct"] = 100 * seen.retained_fraction(guest, "/data")
        return found | {HOST: host}
