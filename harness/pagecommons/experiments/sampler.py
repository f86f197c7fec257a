"""Counters over the time of a measurement: the guests' own, and their disks'."""

import shlex
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath

from pagecommons.machine import Cluster, Guest
from pagecommons.results import store
from pagecommons.results.store import Point
from pagecommons.systems import system

INTERVAL_S = 2
_NEVER_S = 1 << 30

_VMSTAT = (
    *("nr_free_pages", "nr_file_pages", "nr_active_file", "nr_inactive_file", "nr_anon_pages"),
    *("workingset_refault_file", "pgsteal_kswapd", "pgsteal_direct", "pswpout", "oom_kill"),
)
_LOG = "/tmp/pagecommons-series"
_BEGIN_SCRIPT = "/tmp/pagecommons-begin"

# Run in a guest, this starts its series afresh.
BEGIN = f"sh {_BEGIN_SCRIPT}"


@dataclass
class Series:
    """The points of a measurement, in order of time for each counter."""

    points: list[Point] = field(default_factory=list)

    def change(self, vm: str) -> dict[str, int]:
        """Return the last value of each of a guest's counters, less the first."""
        mine = [point for point in self.points if point.vm == vm]
        first = {point.counter: point.value for point in reversed(mine)}
        return {point.counter: point.value - first[point.counter] for point in mine}


@contextmanager
def sampling(cluster: Cluster, folder: Path, between: bool = True) -> Iterator[Series]:
    """Sample until the block ends.  The series is then whole, and saved in `folder`.

    Without `between`, nothing runs in the guests between the first sample and the last.
    """
    series = Series()
    origin = time.monotonic()
    loops = {name: _start_loop(guest, origin, between) for name, guest in cluster.items()}
    try:
        with _watching_disks(cluster, origin, series):
            yield series
        for name, (pid, booted) in loops.items():
            log = cluster[name].run(f"kill {pid}; cat {_LOG}; echo; {_snapshot()}; true").stdout
            series.points += parse(log, name, booted)
    finally:
        store.write_series(folder, series.points)


def parse(log: str, vm: str, booted: float) -> list[Point]:
    """Return the points in a guest's snapshots, given when it booted on the series' clock."""
    sources = {kind.COUNTERS: name for name, kind in system.available().items()}
    points, now = [], 0.0
    for line in log.splitlines():
        file, _, text = line.partition(":")
        path, words = PurePosixPath(file), text.split()
        if file == "/proc/uptime" and len(words) == 2:
            now = round(booted + float(words[0]), 2)
        elif file == "/proc/vmstat" and len(words) == 2 and words[0] in _VMSTAT:
            points.append(Point(now, vm, f"vmstat.{words[0]}", int(words[1])))
        elif (source := sources.get(str(path.parent))) and text.removeprefix("-").isdecimal():
            points.append(Point(now, vm, f"{source}.{path.name}", int(text)))
    return points


def _snapshot(interval: int = 0) -> str:
    """Return a command that prints all counters: once, or after each interval."""
    files = " ".join(f"{shlex.quote(kind.COUNTERS)}/*" for kind in system.available().values())
    return f"snapshots {interval} /proc/uptime /proc/vmstat {files}"


def _start_loop(guest: Guest, origin: float, between: bool) -> tuple[int, float]:
    """Return the loop's process id, and when the guest booted, in seconds from `origin`."""
    # In the guest: a command over SSH for each snapshot would cost many times as much.
    loop = _snapshot(INTERVAL_S if between else _NEVER_S)
    begin = f": >{_LOG}; {_snapshot()} >>{_LOG}; true"
    script = (
        f"printf %s {shlex.quote(begin)} >{_BEGIN_SCRIPT}; {BEGIN}; "
        f"{loop} >>{_LOG} 2>&1 </dev/null & read uptime idle </proc/uptime; echo $! $uptime"
    )
    pid, uptime = guest.run(script).stdout.split()
    return int(pid), time.monotonic() - origin - float(uptime)


@contextmanager
def _watching_disks(cluster: Cluster, origin: float, series: Series) -> Iterator[None]:
    finished = threading.Event()

    def sample() -> None:
        now = round(time.monotonic() - origin, 2)
        for vm, guest in cluster.items():
            for name, value in asdict(guest.disk.counters()).items():
                series.points.append(Point(now, vm, f"disk.{name}", value))

    def watch() -> None:
        while not finished.wait(INTERVAL_S):
            sample()

    sample()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
    sample()
