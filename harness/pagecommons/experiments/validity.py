"""Refuses a trial that would measure nothing."""

from pagecommons.base.units import KIB, MIB, format_size
from pagecommons.machine.disk import DiskCounters
from pagecommons.systems.system import InvalidTrialError
from pagecommons.workloads.workload import Workload

# Mounting reads about this much, and a cold start may have touched this share of its data.
_METADATA_BYTES = MIB
_COLD_SHARE = 0.02


def check_exceeds_cache(
    workload: Workload, meminfo: str, limit: int | None = None, beside: int = 0
) -> None:
    """Refuse a data set that the guest's own cache can hold.

    `limit` is its cgroup's, and `beside` the memory for which other workloads compete with it.
    """
    fields = dict(line.split()[:2] for line in meminfo.splitlines())
    room = int(fields["MemAvailable:"]) * KIB - beside
    room = min(room, limit or room)
    if 0 < workload.working_set <= room and not workload.may_fit_cache:
        raise InvalidTrialError(
            f"the data set, {format_size(workload.working_set)}, fits in the guest's cache, "
            f"{format_size(room)}. Enlarge it, or set may_fit_cache = true if that is meant."
        )


def check_cold(workload: Workload, since_boot: DiskCounters) -> None:
    """Refuse a cold start with data in a cache.

    Whatever any cache holds, the guest's or a lender's, has passed through the disk since boot.
    """
    moved = since_boot.read_bytes + since_boot.written_bytes
    if workload.starts_cold and moved > _METADATA_BYTES + _COLD_SHARE * workload.data_size:
        raise InvalidTrialError(
            f"the workload has no warm-up, but starts warm: the guest has already read or "
            f"written {format_size(moved)} of its disk"
        )
