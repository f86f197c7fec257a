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
from pagecommons.base.units import MIB
from pagecommons.machine import Guest


class WorkloadError(PagecommonsError):
    """A benchmark died, or gave no valid result."""


def failure(problem: str, output: str) -> WorkloadError:
    """Return an error that quotes the end of a tool's output."""
    return WorkloadError(f"{problem}:\n{process.tail(output) or '    (no output)'}")


@dataclass(frozen=True)
class Stage:
    """Where a workload runs, and where its programs' output is kept."""

    guest: Guest
    seed: int
    logs: Path
    name: str
    # A shell command for the measured tool to run, as root, once it has loaded.  Counters then
    # start from there, and leave out the pages that loading it read and evicted.
    begin: str = "true"
    # The same stage on each of the other guests.
    peers: Sequence["Stage"] = ()
    # Like `begin`, for a tool that tidies up after the measured work: counters stop there.
    end: str = "true"
    # The workload's own file system.  It may be mounted elsewhere than when it was prepared.
    folder: str = "/data"
    # The folder of the cgroup that its programs run in, if it has one.
    cgroup: str | None = None
    # A TCP port that no other workload of the guest uses.
    port: int = 20000

    @property
    def runtime(self) -> str:
        """A folder in RAM for sockets and small files, which any user can write."""
        return f"/run/workloads/{self.name}"

    def set_up(self) -> None:
        """Create the runtime folder and the cgroup."""
        group = f" && mkdir {self.cgroup}" if self.cgroup else ""
        self.guest.run(f"mkdir -p -m 1777 {self.runtime}{group}")

    def run(self, step: str, argv: Sequence[str], timeout: float, tool: str = "") -> str:
        """Run a program in the guest and return its stdout, which is kept even if it fails.

        An error calls the program `tool`, if that is given.
        """
        command: str | Sequence[str] = argv
        if self.cgroup:
            command = f"echo $$ >{self.cgroup}/cgroup.procs && exec {shlex.join(argv)}"
        done = self.guest.run(command, timeout=timeout, check=False)
        for suffix, text in (("out", done.stdout), ("err", done.stderr)):
            if text:
                path = self.logs / f"{self.name}.{step}.{suffix}"
                path.write_text(text, encoding="utf-8", errors="replace")
        if done.status:
            quotes = (process.tail(text) for text in (done.stdout, done.stderr) if text.strip())
            said = "\n".join(quotes) or "    (it printed nothing)"
            raise WorkloadError(
                f"{tool or argv[0]} ended with status {done.status} on {self.guest.name}, "
                f"in step {step!r}:\n{said}"
            )
        return done.stdout

    def script(self, step: str, commands: Sequence[str], timeout: float, tool: str = "") -> str:
        """As `run`, for shell commands.  The first that fails ends the step."""
        return self.run(step, ["sh", "-ec", "\n".join(commands)], timeout, tool)


def in_cgroup(folder: str, command: str) -> str:
    """Return a shell command that runs one program in a cgroup."""
    return shlex.join(["sh", "-c", f"echo $$ >{folder}/cgroup.procs && exec {command}"])


@dataclass(frozen=True)
class Outcome:
    """What a measurement did."""

    ops: int  # above zero: the divisor of every `_per_op` metric
    metrics: Mapping[str, float]
    # The time series: seconds since the measurement began, and the operations done by then.
    progress: Sequence[tuple[float, int]] = ()


class Workload(Settings):
    """A workload's settings, as a table [workloads.NAME] gives them, and its steps.

    Once for a data set: `supply`, `prepare`.
    In each trial: `start`, `load`, `warm`, `run`, `parse`, `verify`, `stop`.
    Only `run` is measured.
    """

    # Must include ops_per_s.
    METRICS: ClassVar[Mapping[str, Metric]]
    # It gets one emulated guest with one CPU, whose clock advances 1 ns an instruction.
    COUNTS_INSTRUCTIONS: ClassVar[bool] = False
    # Counters are sampled only before and after it, since it would measure the sampler too.
    UNDISTURBED: ClassVar[bool] = False
    NEEDS_SYSTEMS: ClassVar[tuple[str, ...]] = ()
    # The memory of the guest that runs `prepare`.
    PREPARE_MEMORY: ClassVar[int] = 256 * MIB
    # Its data set holds results that only the very same packages repeat.
    DATA_FOLLOWS_IMAGE: ClassVar[bool] = False
    # Whether multiples of a guest's memory follow each variant's, rather than the baseline's.
    SIZES_FOLLOW_VARIANT: ClassVar[bool] = True

    may_fit_cache: bool = False

    @property
    def declared(self) -> Mapping[str, Metric]:
        """The metrics that `parse` may return."""
        return self.METRICS

    @property
    def needed_packages(self) -> Sequence[str]:
        """The Debian packages that its guest needs, beyond vm-images/packages.txt."""
        return ()

    @property
    def about(self) -> Mapping[str, str]:
        """Facts that results must name, since figures with different ones do not compare."""
        return {}

    @property
    def data_size(self) -> int:
        """About how many bytes the data set has.  With 0 there is none: its folder is empty."""
        raise NotImplementedError

    @property
    def working_set(self) -> int:
        """The bytes of files that it works on.  Unless `may_fit_cache`, they must exceed RAM."""
        return self.data_size

    @property
    def scratch_size(self) -> int:
        """The bytes of its folder that it needs besides, while preparing or running."""
        return 0

    @property
    def data_key(self) -> str:
        """A text that differs whenever `prepare` would write other data from the same seed."""
        raise NotImplementedError

    @property
    def starts_cold(self) -> bool:
        """Whether the measurement expects that no cache holds the data."""
        raise NotImplementedError

    def supply(self, folder: Path, seed: int) -> None:
        """Write files on the host, where that is fast.  `prepare` finds them in its folder."""

    def prepare(self, stage: Stage) -> None:
        """Finish the data set in a guest.  This happens once: the disk's image is then cached."""

    def start(self, stage: Stage) -> None:
        """Start its server, if it has one, and wait until that answers."""

    def load(self, stage: Stage) -> None:
        """Do a fixed amount of warming.  No workload's `warm` begins until all have done so."""

    def warm(self, stage: Stage) -> None:
        """Bring the caches to their steady state, unless the workload starts cold."""
        raise NotImplementedError

    def run(self, stage: Stage) -> str:
        """Do the measured work, and return the tool's output."""
        raise NotImplementedError

    def parse(self, output: str) -> Outcome:
        """Read the output of `run`, or raise WorkloadError with a quote from it."""
        raise NotImplementedError

    def verify(self, stage: Stage, output: str) -> None:
        """Raise WorkloadError if what `run` printed or left behind is wrong."""

    def stop(self, stage: Stage) -> None:
        """Stop its server, or raise WorkloadError if that has died.  Also after a failure."""


@cache
def available() -> dict[str, type[Workload]]:
    """Return every kind of workload, by name."""
    return plugins.discover("pagecommons.workloads", Workload)
