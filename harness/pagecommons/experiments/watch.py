"""The metrics of a guest's memory and of its lending, which `watch` asks for by name."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from pagecommons.base.metric import Metric
from pagecommons.base.units import KIB, MIB
from pagecommons.results.store import Point

METRICS = {
    "lent_pct": Metric("%", "higher"),
    "lent_mib": Metric("MiB", "higher"),
    "cache_mib": Metric("MiB", "higher"),
    "active_pct": Metric("%", "higher"),
    "swap_out_pages": Metric("pages", "lower"),
    "oom_kills": Metric("kills", "lower"),
    "detected": Metric("share", "higher"),
    "detect_s": Metric("s", "lower", timed=True),
    "detect_from_start_s": Metric("s", "lower", timed=True),
    "paused_pct": Metric("%", "higher", timed=True),
    "idle_paused_pct": Metric("%", "lower", timed=True),
    "resume_s": Metric("s", "lower", timed=True),
    "relent_mib": Metric("MiB", "higher"),
}

_PAGES_PER_MIB = MIB // (4 * KIB)

# A guest's counters at one moment, and its `time_s`.
Snapshot = Mapping[str, float]
Span = tuple[float, float]


def metrics(points: Iterable[Point], vm: str, work: Span | None) -> dict[str, float]:
    """Return those of METRICS that a guest's series defines.

    `work` is from the launch of its first workload to the end of its last, if it has any.
    """
    snapshots = _snapshots(points, vm)
    first, last = snapshots[0], snapshots[-1]
    idle = [each for each in snapshots if not work or each["time_s"] <= work[0]] or [first]
    lent, cache = idle[-1].get("puma.lent_pages", 0), _cache(idle[-1])
    found = {
        "lent_pct": 100 * lent / (cache or 1),
        "lent_mib": lent / _PAGES_PER_MIB,
        "cache_mib": cache / _PAGES_PER_MIB,
        "active_pct": 100 * first["vmstat.nr_active_file"] / (_cache(first) or 1),
        # Since boot: lending that made the guest swap while it was being filled counts too.
        "swap_out_pages": last["vmstat.pswpout"],
        "oom_kills": last["vmstat.oom_kill"],
    }
    if "puma.lend_busy" in first:
        found["idle_paused_pct"] = _paused_pct(idle)
        if work:
            during = [each for each in snapshots[len(idle) :] if each["time_s"] <= work[1]]
            found.update(_detection(idle[-1], during, work[0]))
            found.update(_resumption(snapshots[len(idle) + len(during) - 1 :], work[1]))
    return found


def _snapshots(points: Iterable[Point], vm: str) -> list[Snapshot]:
    by_time: dict[float, dict[str, float]] = defaultdict(dict)
    for point in points:
        if point.vm == vm and point.counter.startswith(("vmstat.", "puma.")):
            by_time[point.time_s][point.counter] = point.value
    return [{**by_time[time], "time_s": time} for time in sorted(by_time)]


def _cache(snapshot: Snapshot) -> float:
    return snapshot["vmstat.nr_active_file"] + snapshot["vmstat.nr_inactive_file"]


def _paused_pct(snapshots: Sequence[Snapshot]) -> float:
    return 100 * sum(each["puma.lend_busy"] for each in snapshots) / len(snapshots)


def _risen(counter: str, before: Snapshot, later: Iterable[Snapshot]) -> list[float]:
    return [each["time_s"] for each in later if each[counter] > before[counter]]


def _detection(
    before: Snapshot, during: Sequence[Snapshot], launched: float
) -> Iterator[tuple[str, float]]:
    if not during:
        return
    yield "paused_pct", _paused_pct(during)
    # A short pause may begin and end between two snapshots.
    noticed = _risen("puma.lend_pauses", before, during)
    noticed += [each["time_s"] for each in during if each["puma.lend_busy"]]
    yield "detected", float(bool(noticed))
    if noticed:
        refaults = _risen("vmstat.workingset_refault_file", before, during)
        yield "detect_s", min(noticed) - min(refaults + noticed)
        yield "detect_from_start_s", min(noticed) - launched


def _resumption(snapshots: Sequence[Snapshot], ended: float) -> Iterator[tuple[str, float]]:
    """The first snapshot is the last of the guest's work."""
    before, *after = snapshots
    if after:
        gained = after[-1]["puma.lent_pages"] - before["puma.lent_pages"]
        yield "relent_mib", gained / _PAGES_PER_MIB
    if accepted := _risen("puma.lend_accepted", before, after):
        yield "resume_s", accepted[0] - ended
