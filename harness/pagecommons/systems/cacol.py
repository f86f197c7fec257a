"""Cacol: the host keeps only those pages of an image that its guest has asked for again."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

from pagecommons.base.metric import Metric
from pagecommons.base.units import MIB
from pagecommons.machine import HOST
from pagecommons.systems.system import Counters, InvalidTrialError, Site, System, read_counters

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest
    from pagecommons.machine.nest import Nest

_SYSFS = "/sys/kernel/mm/cacol"


def counters(host: Guest) -> dict[str, int]:
    """Return the totals over all images."""
    return read_counters(host, _SYSFS)


def register(nest: Nest) -> None:
    """Register all of an inner guest's images."""
    for shared, flags in ((False, []), (True, ["--shared"])):
        if paths := [image.path for image in nest.images if image.shared == shared]:
            nest.host.run(["cacolctl", "register", *flags, str(nest.pid), *paths])


class Cacol(System):
    """Every inner guest's images are registered.  The metrics are the host's."""

    COUNTERS: ClassVar[str] = _SYSFS
    METRICS: ClassVar[Mapping[str, Metric]] = {
        "cacol_hit_pct": Metric("%", "higher"),
        "cacol_evictions_per_op": Metric("pages/op", "lower"),
        "metadata_pct": Metric("%", "lower"),
    }
    REPORTS_WHEN_OFF: ClassVar[bool] = False
    NEEDS_HOST: ClassVar[bool] = True

    def apply(self, cluster: Cluster) -> None:
        for nest in _nests(cluster):
            register(nest)

    def survey(self, cluster: Cluster, sites: Mapping[str, Site]) -> dict[str, dict[str, float]]:
        if not (read := sum(nest.requests().read_bytes for nest in _nests(cluster))):
            return {}
        return {HOST: {"metadata_pct": 100 * counters(cluster[HOST])["metadata_bytes"] / read}}

    def check(self, change: Counters) -> None:
        seen = change.get("cacol.hits", 0) + change.get("cacol.misses", 0)
        if change.get("requests.read_bytes", 0) > MIB and not seen:
            raise InvalidTrialError("the guests read their images, but not through Cacol")

    @classmethod
    def metrics(cls, change: Counters, ops: int) -> dict[str, float]:
        hits = change.get("cacol.hits", 0)
        if not (reads := hits + change.get("cacol.misses", 0)):
            return {}
        return {
            "cacol_hit_pct": 100 * hits / reads,
            "cacol_evictions_per_op": change["cacol.evictions"] / ops,
        }


def _nests(cluster: Cluster) -> list[Nest]:
    return [guest.nest for guest in cluster.values() if guest.nest]
