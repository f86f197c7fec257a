"""What a module of this package provides."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import ClassVar

from pagecommons.base import plugins, process
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.metric import Metric
from pagecommons.base.settings import Settings
from pagecommons.machine import Guest


class WorkloadError(PagecommonsError):
    """A benchmark died, or gave no valid result."""


@dataclass(frozen=True)
class Stage:
    """Where a workload runs, and where its programs' output is kept."""

    guest: Guest
    seed: int
    logs: Path
    name: str
    # A shell command for the measured tool to run once it has loaded.  The guest's counters
    # then start from there, and leave out the pages that loading it read and evicted.
    begin: str = "true"
    # The same stage on each of the other guests.
    peers: Sequence["Stage"] = ()

    def run(self, step: str, argv: Sequence[str], timeout: float) -> str:
        """Run a program in the guest and return its stdout, which is kept even if it fails."""
        done = self.guest.run(argv, timeout=timeout, check=False)
        for suffix, text in (("out", done.stdout), ("err", done.stderr)):
            if text:
                path = self.logs / f"{self.name}.{step}.{suffix}"
                path.write_text(text, encoding="utf-8", errors="replace")
        if done.status:
            said = process.tail(done.stderr or done.stdout) or "    (it printed nothing)"
            raise WorkloadError(
                f"{argv[0]} ended with status {done.status} on {self.guest.name}, "
                f"in step {step!r}:\n{said}"
            )
        return done.stdout

    def script(self, step: str, commands: Sequence[str], timeout: float) -> str:
        """As `run`, for shell commands.  The first that fails ends the step."""
        return self.run(step, ["sh", "-ec", "\n".join(commands)], timeout)


def in_cgroup(folder: str, command: str) -> str:
    """Return a shell command that runs one program in a cgroup."""
    return shlex.join(["sh", "-c", f"echo $$ >{folder}/cgroup.procs && exec {command}"])


@dataclass(frozen=True)
class Outcome:
    """What a measurement did."""

    ops: int  # above zero: the divisor of every `_per_op` metric
    metrics: Mapping[str, float]


class Workload(Settings):
    """A workload's settings, as a table [workloads.NAME] gives them, and its steps."""

    # Must include ops_per_s.
    METRICS: ClassVar[Mapping[str, Metric]]
    # It gets one emulated guest with one CPU, whose clock advances 1 ns an instruction.
    COUNTS_INSTRUCTIONS: ClassVar[bool] = False
    # Counters are sampled only before and after it, since it would measure the sampler too.
    UNDISTURBED: ClassVar[bool] = False
    NEEDS_SYSTEMS: ClassVar[tuple[str, ...]] = ()

    may_fit_cache: bool = False

    @property
    def data_size(self) -> int:
        """The bytes that `prepare` puts in /data.  With 0, it is not called: /data is empty."""
        raise NotImplementedError

    @property
    def scratch_size(self) -> int:
        """The bytes of /data that it needs besides."""
        return 0

    @property
    def data_key(self) -> str:
        """A text that differs whenever `prepare` would write other data from the same seed."""
        raise NotImplementedError

    @property
    def starts_cold(self) -> bool:
        """Whether the measurement expects that no cache holds the data."""
        raise NotImplementedError

    def prepare(self, stage: Stage) -> None:
        """Write the data set.  This happens once: the disk's image is then cached."""
        raise NotImplementedError

    def warm(self, stage: Stage) -> None:
        """Bring the caches to their steady state, unless the workload starts cold."""
        raise NotImplementedError

    def run(self, stage: Stage) -> str:
        """Do the measured work, and return the tool's output."""
        raise NotImplementedError

    def parse(self, output: str) -> Outcome:
        """Read the output of `run`, or raise WorkloadError with a quote from it."""
        raise NotImplementedError


@cache
def available() -> dict[str, type[Workload]]:
    """Return every kind of workload, by name."""
    return plugins.discover("pagecommons.workloads", Workload)
