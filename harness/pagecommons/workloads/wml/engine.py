"""What the two engines share: one process for a whole trial, and the figures that it yields.

Neither can hand its place in the rotation, or which files exist, to another process.  So one
starts in the background, and each step talks to it through two pipes in the runtime folder.
"""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from pagecommons.base import cache, project
from pagecommons.base.units import MIB
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.application import GRACE_S
from pagecommons.workloads.wml.script import Script
from pagecommons.workloads.workload import Outcome, Stage, failure

# What the output ends with, before the status, if the process has ended.
ENDED = "#ended"

# Bounds on the wait for a guest that hangs, far below the speed of any that works.
_SLOWEST_BYTES_PER_S = 2 * MIB
_SLOWEST_FILES_PER_S = 20


@dataclass(frozen=True)
class Totals:
    """What the operations of a measurement did."""

    seconds: float
    mix: Mapping[str, int]  # operations, by the kind of flowop
    bytes: float
    busy_us: float
    histogram: Sequence[tuple[float, int]]  # upper bounds in us, and counts
    progress: Sequence[tuple[float, int]]

    def outcome(self) -> Outcome:
        """Return the metrics.  There must have been an operation."""
        ops = sum(self.mix.values())
        metrics = {"ops_per_s": ops / self.seconds}
        # Filebench's rounding can leave nothing of a small figure.
        if self.bytes > 0:
            metrics["mib_per_s"] = self.bytes / MIB / self.seconds
        if self.busy_us > 0:
            metrics["latency_us"] = self.busy_us / ops
        if any(count for _, count in self.histogram):
            metrics |= timing.percentiles(self.histogram)
        metrics |= {f"{kind}_pct": 100 * count / ops for kind, count in self.mix.items()}
        return Outcome(ops, metrics, self.progress)


@dataclass(frozen=True)
class Engine:
    """The steps of the workload, for one script."""

    TOOL: ClassVar[str]

    script: Script
    warmup: float
    duration: float

    @property
    def length(self) -> int:
        """That of the text which it runs."""
        raise NotImplementedError

    @property
    def about(self) -> Mapping[str, str]:
        """As for `Workload`."""
        raise NotImplementedError

    @property
    def data_key(self) -> str:
        """As for `Workload`."""
        raise NotImplementedError

    def prepare(self, stage: Stage) -> None:
        """Create the files."""
        raise NotImplementedError

    def start(self, stage: Stage) -> None:
        """Start the process, up to where its threads are about to run."""
        raise NotImplementedError

    def warm(self, stage: Stage) -> None:
        """Let the threads run, and hold them again."""
        raise NotImplementedError

    def run(self, stage: Stage) -> str:
        """Let them go on, and return the output."""
        raise NotImplementedError

    def totals(self, output: str) -> Totals:
        """Read the output of `run`, or raise WorkloadError."""
        raise NotImplementedError

    def stop(self, stage: Stage) -> None:
        """End the process."""
        self.converse(stage, "stop", [f"{signal('KILL')} || :", "rm -f pid in out"], 0)

    @property
    def patience(self) -> float:
        """The seconds that creating the files may take."""
        return sum(
            fileset.size / _SLOWEST_BYTES_PER_S
            + (fileset.entries + fileset.folders) / _SLOWEST_FILES_PER_S
            for fileset in self.script.filesets
        )

    def converse(self, stage: Stage, step: str, commands: Sequence[str], seconds: float) -> str:
        """Run shell commands in the runtime folder."""
        commands = [f"cd {shlex.quote(stage.runtime)}", *commands]
        return stage.script(step, commands, GRACE_S + seconds, self.TOOL)

    def launch(self, stage: Stage, command: str) -> None:
        """Start a shell command, and wait until it prints `ready`."""
        # Someone must hold the pipes open, or a reader would miss the last words and wait.
        keeper = f'echo $$ >pid; {command}; echo "{ENDED} $?"; exec sleep infinity'
        started = f"setsid sh -c {shlex.quote(keeper)} 0<>in 1<>out 2>&1 &"
        steps = ["mkfifo in out", started, follow("^ready$")]
        output = self.converse(stage, "start", steps, self.patience)
        if ENDED in output:
            self.stop(stage)
            raise failure(f"{self.TOOL} did not start", output)


def folder_of(stage: Stage) -> str:
    """Return where the filesets lie, quoted.  Other workloads may be mounted beside that."""
    return shlex.quote(f"{stage.folder}/.filesets")


def follow(pattern: str, count: int = 1, if_ended: str = ":") -> str:
    """Return a command that prints the process's output, until `count` lines have matched."""
    program = f"{{ print }} /^{ENDED}/ {{ exit 1 }} /{pattern}/ && ++seen == {count} {{ exit }}"
    return f"mawk -W interactive {shlex.quote(program)} <out || {if_ended}"


def signal(name: str) -> str:
    """Return a command that sends a signal to the process and its children."""
    return f"kill -s {name} -- -$(cat pid)"


def source_key(module: str) -> str:
    """Return a hash of the code that writes the data: flowrun, and an engine's file."""
    tool = project.root() / "vm-images/tools/flowrun"
    return cache.key(*sorted(tool.glob("*.[ch]")), Path(__file__), Path(module))
