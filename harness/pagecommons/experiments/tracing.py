"""Saves the events of our tracepoints, and a profile of the kernel, from each guest of a trial.

Both stay in the guest's memory, in a fixed space, until the measurement is over: to send them
as they come would take much of an emulated CPU, and would be most of what the profile shows.
"""

import gzip
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pagecommons.base import textfile
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import KIB, MIB
from pagecommons.machine import Cluster, Guest
from pagecommons.machine.job import Streams

# No multiple or fraction of the kernel's tick, with which the samples would fall into step.
HERTZ = 199

_TRACING = "/sys/kernel/tracing"
_EVENTS = f"{_TRACING}/events/cleancache"
_SAMPLES = "/tmp/pagecommons.profile"
_LARGEST_BUFFER = 8 * MIB
_SMALLEST_PER_CPU = 8 * KIB
_LOST = re.compile(r"^(?:overrun|commit overrun|dropped events): (\d+)$", re.MULTILINE)
_KEPT = re.compile(r"^entries: (\d+)$", re.MULTILINE)
_SAMPLE = re.compile(r"^(\d+) (.+)$", re.MULTILINE)


class Recorder:
    """The trace and the profile of one guest."""

    def __init__(self, guest: Guest) -> None:
        self._guest = guest
        self._buffer = 0
        self._profiler = 0
        self._problem = "the measurement did not begin"
        self._uptimes: list[str] = []

    def prepare(self) -> None:
        """Take the trace's memory.  That may evict pages, so it comes before any counting."""
        found = self._run(f"[ ! -d {_EVENTS} ] || cat /proc/meminfo")
        if found:
            cpus = self._guest.spec.cpus
            each = max(buffer_size(found) // cpus, _SMALLEST_PER_CPU)
            self._run(f"echo {each // KIB} >{_TRACING}/buffer_size_kb")
            self._buffer = each * cpus

    def start(self) -> None:
        """Begin to record."""
        started = self._guest.run(["profile", str(HERTZ), _SAMPLES], timeout=None, check=False)
        # A fragment may have taken perf events out of the kernel.
        self._problem = started.stderr.strip() or "the profiler was killed"
        self._profiler = 0 if started.status else int(started.stdout)
        on = f": >{_TRACING}/trace && echo 1 >{_EVENTS}/enable && echo 1 >{_TRACING}/tracing_on"
        self._mark(on if self._buffer else ":")

    def stop(self) -> None:
        """End the recording, unless it has ended or never began."""
        if len(self._uptimes) == 1:
            off = f"echo 0 >{_TRACING}/tracing_on" if self._buffer else ":"
            self._mark(f"{off}; kill {self._profiler} || :" if self._profiler else off)

    def save(self, folder: Path) -> None:
        """Write VM.profile and VM.trace.gz, if anything was recorded."""
        self.stop()
        if not self._uptimes:
            return
        name = self._guest.name
        heading = f"# {name}, from {' to '.join(self._uptimes)} s after its boot\n"
        samples = self._run(f"flock {_SAMPLES} cat {_SAMPLES}") if self._profiler else ""
        profile = render_profile(samples) if samples else f"# No profile: {self._problem}\n"
        textfile.replace(folder / f"{name}.profile", heading + profile)
        with gzip.open(folder / f"{name}.trace.gz", "wb", compresslevel=6) as trace:
            trace.write(heading.encode())
            if not self._buffer:
                trace.write(b"# No events: this kernel has none of our tracepoints\n")
                return
            stats = self._run(f"cat {_TRACING}/per_cpu/cpu*/stats")
            kept, lost = (sum(map(int, pattern.findall(stats))) for pattern in (_KEPT, _LOST))
            size = self._buffer // KIB
            trace.write(f"# {kept} events kept in {size} KiB, {lost} earlier ones lost\n".encode())
            streams = Streams(stdout=trace.write)
            self._guest.run(["cat", f"{_TRACING}/trace"], timeout=None, streams=streams)

    def _mark(self, command: str) -> None:
        self._uptimes.append(self._run(f"{command} && cat /proc/uptime").split()[0])

    def _run(self, command: str) -> str:
        return self._guest.run(command, timeout=None).stdout


def buffer_size(meminfo: str) -> int:
    """Return the bytes that a guest can spare for events."""
    sizes = {name: int(kib) * KIB for name, kib in re.findall(r"(\w+): +(\d+) kB", meminfo)}
    return min(sizes["MemTotal"] // 32, sizes["MemAvailable"] // 8, _LARGEST_BUFFER)


def render_profile(samples: str) -> str:
    """Return the table of symbols, the busiest first, for what the guest's `profile` wrote."""
    counts: Counter[str] = Counter()
    for count, symbol in _SAMPLE.findall(samples):
        counts[symbol.replace("\t", " ")] += int(count)
    lost = counts.pop("[lost]", 0)
    total = counts.total()
    lines = [f"# {total} samples at {HERTZ} Hz a CPU, {lost} lost", "#  share  samples  symbol"]
    lines += [f"{n / total:8.2%} {n:8}  {symbol}" for symbol, n in counts.most_common() if n]
    return "\n".join(lines) + "\n"


@contextmanager
def saved(cluster: Cluster, folder: Path) -> Iterator[list[Recorder]]:
    """Yield a recorder for each guest, and save what they hold when the block ends."""
    recorders = [Recorder(guest) for guest in cluster.values()]
    for recorder in recorders:
        recorder.prepare()
    try:
        yield recorders
    except PagecommonsError:
        # What led up to a failure is worth having, from the guests that can still tell.
        for recorder in recorders:
            with suppress(PagecommonsError):
                recorder.save(folder)
        raise
    for recorder in recorders:
        recorder.save(folder)


@contextmanager
def recording(recorders: Sequence[Recorder]) -> Iterator[None]:
    """Record during the block.  A host starts before its guests, and stops after them."""
    for recorder in recorders:
        recorder.start()
    yield
    for recorder in reversed(recorders):
        recorder.stop()
