"""Counters over the time of a measurement: the guests' own, and their disks'."""

import re
import shlex
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath
from typing import Literal

from pagecommons.machine import HOST, Cluster, Guest
from pagecommons.machine.disk import DiskCounters, total
from pagecommons.machine.job import Streams
from pagecommons.results import store
from pagecommons.results.store import Point
from pagecommons.systems import system
from pagecommons.systems.system import CGROUPS

Edge = Literal["begin", "end"]

INTERVAL_S = 2
WATCHED_INTERVAL_S = 1
_NEVER_S = 1 << 30

_VMSTAT = (
    *("nr_free_pages", "nr_file_pages", "nr_active_file", "nr_inactive_file", "nr_anon_pages"),
    *("workingset_refault_file", "pgsteal_kswapd", "pgsteal_direct", "pswpout", "oom_kill"),
    *("nr_mapped", "nr_dirty", "nr_writeback", "balloon_inflate", "balloon_deflate"),
)
_CGROUP_FILES = ("memory.current", "memory.max", "memory.swap.current", "memory.stat", "cpu.stat")
_CGROUP_STAT = ("anon", "file", "workingset_refault_anon", "workingset_refault_file", "usage_usec")
_POOL_FILE = "memory.cleancache.stat"
_POOL_STAT = ("id", "used", "entitlement", "hits", "misses", "evictions")

_FOLDER = "/tmp/pagecommons"
_MARK = re.compile(r"([\w-]+) (begin|end)", re.ASCII)
_HEADING = re.compile(rf"^==> {_FOLDER}/(\S+) <==$", re.MULTILINE)
# The disk's counters are the host's to read, so the tool waits while it does.
_MARK_SCRIPT = """cd {folder}
[ $2 = begin ] || [ -e ./$1.end ] || {snapshot} >./$1.end
[ -p ./$1.answer ] || mkfifo ./$1.answer
echo "$1 $2" >requests
read answer <./$1.answer
[ $2 = end ] || {snapshot} >./$1.begin"""
_RELAY = f'while read -r line && [ "$line" ]; do echo "$line"; done <>{_FOLDER}/requests'


def mark_command(name: str, edge: Edge) -> str:
    """Return a guest's command that moves a window's beginning to now, or ends it now."""
    return f"sh {_FOLDER}/mark {name} {edge}"


# Run in a guest, this starts its counts afresh.
BEGIN = mark_command("guest", "begin")


@dataclass(frozen=True)
class Window:
    """The part of a measurement that is one workload's, and its share of the guest."""

    vm: str
    name: str
    volume: int = 0
    has_cgroup: bool = False
    has_pool: bool = False


@dataclass
class Series:
    """The points of a measurement, in order of time for each counter."""

    points: list[Point] = field(default_factory=list)
    # Every counter of a guest at the edges of each window, by guest, window and edge.
    marks: dict[tuple[str, str, str], list[Point]] = field(default_factory=dict)
    origin: float = field(default_factory=time.monotonic)

    def now(self) -> float:
        """Return the seconds since the measurement began."""
        return round(time.monotonic() - self.origin, 2)

    def span(self, vm: str, name: str) -> tuple[float, float]:
        """Return when a window began and ended."""
        return _time(self.marks[vm, name, "begin"]), _time(self.marks[vm, name, "end"])

    def change(self, vm: str, name: str | None = None) -> dict[str, int]:
        """Return how a guest's counters changed: in one window, or from the first to the last."""
        mine = [point for point in self.points if point.vm == vm]
        begins, ends = (
            [points for key, points in self.marks.items() if key == (vm, name or key[1], edge)]
            for edge in ("begin", "end")
        )
        first = {p.counter: p.value for p in reversed(min(begins, key=_time, default=mine))}
        last = {p.counter: p.value for p in max(ends, key=_time, default=mine)}
        return {counter: last[counter] - first[counter] for counter in last if counter in first}

    def values(self, vm: str, counter: str, span: tuple[float, float] | None = None) -> list[int]:
        """Return a counter's values: all, or those from one time to another."""
        points = (point for point in self.points if (point.vm, point.counter) == (vm, counter))
        return [p.value for p in points if not span or span[0] <= p.time_s <= span[1]]

    def snapshots(self, vm: str, source: str) -> list[tuple[float, dict[str, int]]]:
        """Return one source's counters, without its name, at each time that it was read."""
        by_time: dict[float, dict[str, int]] = defaultdict(dict)
        for point in self.points:
            if point.vm == vm and point.counter.startswith(f"{source}."):
                by_time[point.time_s][point.counter.removeprefix(f"{source}.")] = point.value
        return sorted(by_time.items())


def _time(points: Sequence[Point]) -> float:
    return max(point.time_s for point in points)


class Sampler:
    """Samples one guest.  If that is inside a host, its windows are also those of `host`."""

    def __init__(
        self, guest: Guest, windows: Sequence[Window], series: Series, host: "Sampler | None" = None
    ) -> None:
        self._guest, self._series, self._host = guest, series, host
        self._windows = [window for window in windows if window.vm == guest.name]
        self._pid, self._booted = 0, 0.0
        self._requests = b""

    def start(self, between: bool, interval: int = INTERVAL_S) -> None:
        """Start a loop in the guest: a command over SSH for each snapshot would cost far more."""
        mark = _MARK_SCRIPT.format(folder=_FOLDER, snapshot=self._snapshot())
        loop = self._snapshot(interval if between else _NEVER_S)
        script = (
            f"rm -rf {_FOLDER}; mkdir {_FOLDER}; cd {_FOLDER}; mkfifo requests; "
            f"printf %s {shlex.quote(mark)} >mark; {self._snapshot()} >series; "
            f"{loop} >>series 2>&1 </dev/null & read uptime idle </proc/uptime; echo $! $uptime"
        )
        pid, uptime = self._guest.run(script).stdout.split()
        self._pid, self._booted = int(pid), time.monotonic() - float(uptime)
        self._guest.submit(["sh", "-c", _RELAY], Streams(stdout=self._answer))

    def mark(self, name: str, edge: Edge) -> None:
        """Do as `mark_command` does, from outside."""
        file = f"{_FOLDER}/{name}.{edge}"
        if edge == "end":
            self._mark_disk(name, edge)
        self._guest.run(f"[ -e {file} ] || {self._snapshot()} >{file}")
        self._mark_disk(name, edge)

    def sample_disk(self) -> list[Point]:
        """Add the disk's counters to the series, and any SSD's, and return them."""
        points = self._add("disk", self._guest.disk.counters)
        if ssd := self._guest.ssd:
            points += self._add("ssd", lambda _: ssd.counters())
        return points

    def _sample_requests(self) -> list[Point]:
        """Likewise for what an inner guest has asked of its QEMU.  Asking takes the host's time."""
        if not self._guest.nest:
            return []
        each = self._guest.nest.requests_by_volume()
        return self._add("requests", lambda volume: total(each) if volume is None else each[volume])

    def _add(self, prefix: str, read: Callable[[int | None], DiskCounters]) -> list[Point]:
        sources: dict[str, int | None] = {prefix: None}
        sources |= {f"{prefix}.{each.name}": each.volume for each in self._windows if each.volume}
        points = [
            Point(self._series.now(), self._guest.name, f"{source}.{counter}", value)
            for source, volume in sources.items()
            for counter, value in asdict(read(volume)).items()
        ]
        self._series.points.extend(points)
        return points

    def finish(self) -> None:
        """Stop the loop, and add what the guest has recorded to the series."""
        script = (
            f"kill {self._pid}; echo >{_FOLDER}/requests; {self._snapshot()} >>{_FOLDER}/series; "
            f"shopt -s nullglob; tail -v -n +1 {_FOLDER}/{{series,*.begin,*.end}}"
        )
        _, *parts = _HEADING.split(self._guest.run(script, timeout=None).stdout)
        found = []
        for file, log in zip(parts[::2], parts[1::2], strict=True):
            points = parse(log, self._guest.name, self._booted - self._series.origin)
            name, _, edge = file.partition(".")
            if edge:
                self._series.marks.setdefault((self._guest.name, name, edge), []).extend(points)
            found += points
        self._series.points.extend(sorted(found, key=lambda point: point.time_s))

    def _mark_disk(self, name: str, edge: str) -> None:
        key = (self._guest.name, name, edge)
        if edge == "begin" or key not in self._series.marks:
            if self._host:
                self._host._follow(name, edge)
            self._series.marks[key] = [*self._sample_requests(), *self.sample_disk()]

    def _follow(self, name: str, edge: str) -> None:
        """Mark in a host the edge that one of its guests is at."""
        self._guest.run(f"{self._snapshot()} >{_FOLDER}/{name}.{edge}", timeout=None)
        self._mark_disk(name, edge)

    def _answer(self, data: bytes) -> None:
        *lines, self._requests = (self._requests + data).split(b"\n")
        for line in lines:
            if request := _MARK.fullmatch(line.decode(errors="replace")):
                self._mark_disk(request[1], request[2])
                self._guest.submit(f"echo >{_FOLDER}/{request[1]}.answer")

    def _snapshot(self, interval: int = 0) -> str:
        """Return a command that prints all counters: once, or after each interval."""
        folders = (kind.COUNTERS for kind in system.available().values())
        files = [f"{shlex.quote(folder)}/*" for folder in folders if folder]
        groups = (window.name for window in self._windows if window.has_cgroup)
        files += [f"{CGROUPS}/{group}/{file}" for group in groups for file in _CGROUP_FILES]
        files += [f"{CGROUPS}/{each.name}/{_POOL_FILE}" for each in self._windows if each.has_pool]
        listing = [kind for kind in system.available().values() if kind.LISTING]
        files += [shlex.quote(kind.LISTING) for kind in listing]
        lines = (word for kind in listing for word in kind.LISTING_LINES)
        keep = ",".join((*_VMSTAT, *_CGROUP_STAT, *_POOL_STAT, *lines))
        return f"snapshots -k {keep} {interval} /proc/uptime /proc/vmstat {' '.join(files)}"


@contextmanager
def sampling(cluster: Cluster, folder: Path, between: bool = True) -> Iterator[Series]:
    """Sample until the block ends.  The series is then whole, and saved in `folder`.

    Without `between`, nothing runs in the guests between the first sample and the last.
    """
    series = Series()
    try:
        with samplers(cluster, series, between=between):
            yield series
    finally:
        store.write_series(folder, series.points)


@contextmanager
def samplers(
    cluster: Cluster,
    series: Series,
    windows: Sequence[Window] = (),
    between: bool = True,
    watched: Collection[str] = (),
) -> Iterator[dict[str, Sampler]]:
    """Yield each guest's sampler.  The series' time starts once they all run."""
    each: dict[str, Sampler] = {}
    for name, guest in cluster.items():
        each[name] = Sampler(guest, windows, series, each.get(HOST))
    for name, sampler in each.items():
        sampler.start(between, WATCHED_INTERVAL_S if name in watched else INTERVAL_S)
    series.origin = time.monotonic()
    finished = threading.Event()

    def sample_disks() -> None:
        for sampler in each.values():
            sampler.sample_disk()

    def watch() -> None:
        while not finished.wait(INTERVAL_S):
            sample_disks()

    sample_disks()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield each
    finally:
        finished.set()
        watcher.join()
    sample_disks()
    for sampler in each.values():
        sampler.finish()


def parse(log: str, vm: str, booted: float) -> list[Point]:
    """Return the points in a guest's snapshots, given when it booted on the series' clock."""
    sources = {kind.COUNTERS: name for name, kind in system.available().items()}
    listers = {kind.LISTING: name for name, kind in system.available().items() if kind.LISTING}
    listings: dict[tuple[float, str], str] = defaultdict(str)
    points, now = [], 0.0
    for line in log.splitlines():
        file, _, text = line.partition(":")
        path, words = PurePosixPath(file), text.split()
        if file == "/proc/uptime" and len(words) == 2:
            now = round(booted + float(words[0]), 2)
            continue
        if file in listers:
            listings[now, listers[file]] += f"{text}\n"
            continue
        if len(words) not in (1, 2) or not words[-1].removeprefix("-").isdecimal():
            continue
        name = words[0] if len(words) == 2 else path.name
        if file == "/proc/vmstat":
            source = "vmstat" if name in _VMSTAT else None
        elif path.name == _POOL_FILE:
            source = f"pool.{path.parent.name}"
        elif str(path.parent.parent) == CGROUPS:
            source = f"cgroup.{path.parent.name}" if name in (*_CGROUP_STAT, path.name) else None
        else:
            source = file if file == "sampler" else sources.get(str(path.parent))
        if source:
            points.append(Point(now, vm, f"{source}.{name}", int(words[-1])))
    for (now, source), text in listings.items():
        counters = system.available()[source].listed(text)
        points += [Point(now, vm, f"{source}.{name}", value) for name, value in counters.items()]
    return points
