"""The real engine: a user's Filebench program, copied into the guest.

Filebench can neither pause nor start its counts anew.  So it runs for longer than needed and
prints them at intervals.  A measurement is the difference of two printings, and a signal holds
it between the warm-up and that.
"""

import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from pagecommons.base import cache
from pagecommons.workloads.wml import dialect, summary
from pagecommons.workloads.wml.binary import Binary
from pagecommons.workloads.wml.engine import (
    ENDED,
    Engine,
    Totals,
    folder_of,
    follow,
    signal,
    source_key,
)
from pagecommons.workloads.wml.script import OPERATIONS, kind_of
from pagecommons.workloads.workload import Stage, failure

_SPARE_PERIODS = 30
_LONGEST_PERIOD_S = 5


@dataclass(frozen=True)
class Real(Engine):
    """`definitions` is the script in the program's dialect, up to `create files`."""

    TOOL: ClassVar[str] = "Filebench"

    binary: Binary
    definitions: str

    @property
    def length(self) -> int:
        return len(self.definitions)

    @property
    def about(self) -> Mapping[str, str]:
        return {"engine": "filebench", "filebench_sha256": self.binary.sha256}

    @property
    def data_key(self) -> str:
        return f"filebench {source_key(__file__)} {self.binary.key} {cache.key(self.definitions)}"

    def prepare(self, stage: Stage) -> None:
        self._install(stage, f'{self.definitions}system "touch created"\nquit\n')
        steps = [f"mkdir {folder_of(stage)}", _command(stage), "test -e created", "sync"]
        # Filebench leaves zeros in its files.
        steps.append(f"flowrun fill {dialect.DATA} {stage.seed}")
        self.converse(stage, "create", steps, 2 * self.patience)

    def start(self, stage: Stage) -> None:
        waiting = 'system "echo ready; read go"\n'
        self._install(stage, self.definitions + waiting + self._running())
        self.launch(stage, _command(stage))
        steps = [
            f"flowrun fill {dialect.DATA}/{fileset.name} {stage.seed}"
            for fileset in self.script.filesets
            if not dialect.is_reusable(fileset, self.binary)
        ]
        # A thread that runs while the statistics are added up then sleeps for a second.
        steps.append("chrt --fifo --reset-on-fork --pid 1 $(cat master)")
        # It has cleared some 40 MiB of its shared memory, and opened every file.
        steps += [f"fallocate --dig-holes {_shared_folder(stage)}/filebench-shm-*", "sync"]
        self.converse(stage, "settle", [*steps, "echo 3 >/proc/sys/vm/drop_caches"], self.patience)

    def warm(self, stage: Stage) -> None:
        steps = ["echo >in", follow(summary.MARK, self._periods(self.warmup)), signal("STOP")]
        # Statistics from before the pause must not begin the measurement.
        steps.append("dd if=out iflag=nonblock bs=64K status=none 2>/dev/null || :")
        output = self.converse(stage, "warm", steps, 2 * self.warmup)
        if ENDED in output or "NO VALID RESULTS" in output:
            raise failure("Filebench ended during its warm-up", output)

    def run(self, stage: Stage) -> str:
        steps = [stage.begin, "echo >in"]
        if self.warmup:
            # It runs on through both marks, so each comes equally soon after its statistics.
            steps = [signal("CONT"), follow(summary.MARK, if_ended="exit 0"), stage.begin]
        steps += [follow(summary.MARK, self._periods(self.duration)), stage.end, signal("STOP")]
        return self.converse(stage, "measure", steps, 2 * self.duration)

    def totals(self, output: str) -> Totals:
        kinds = {str(op.get("name")): kind_of(op) for op in self.script.flowops}
        found = summary.snapshots(output, {n: k for n, k in kinds.items() if k in OPERATIONS})
        first = found.pop(0) if self.warmup and found else summary.START
        if not found or found[-1].ops <= first.ops or found[-1].seconds <= first.seconds:
            raise failure("Filebench reported no operation", output)
        totals = summary.between(first, found)
        printed = output.count(summary.MARK) - bool(self.warmup)
        done = self._may_finish and output.endswith(f"{ENDED} 0\n")
        if printed < self._periods(self.duration) and not done:
            problem = f"Filebench stopped after {totals.seconds:.3g} s of {self.duration:g}"
            raise failure(problem, output)
        return totals

    def stop(self, stage: Stage) -> None:
        super().stop(stage)
        stage.guest.run(f"rm -rf {_shared_folder(stage)}")

    @property
    def _may_finish(self) -> bool:
        modes = [command.arguments[-1] for command in self.script.named("set mode")]
        return "firstdone" in modes or "alldone" in modes

    @property
    def _period(self) -> int:
        """Seconds between printings: few are better where threads have other CPUs to run on."""
        seconds = math.ceil(self.duration)
        fitting = range(1, min(max(seconds // 4, 1), _LONGEST_PERIOD_S) + 1)
        return max(period for period in fitting if seconds % period == 0)

    def _periods(self, seconds: float) -> int:
        return math.ceil(seconds / self._period)

    def _running(self) -> str:
        count = self._periods(self.warmup) + self._periods(self.duration) + _SPARE_PERIODS
        if self.binary.old:
            period = f"sleep {self._period}\nstats snap\n"
            return f"create processes\nstats clear\n{period * count}quit\n"
        return f"enable lathist\npsrun {self._period} {count * self._period}\n"

    def _install(self, stage: Stage, wml: str) -> None:
        (stage.logs / f"{stage.name}.f").write_text(wml, encoding="utf-8")
        stage.guest.write(f"{stage.runtime}/workload.f", wml)
        stage.guest.push(self.binary.path, f"{stage.runtime}/filebench")
        steps = ["chmod 755 filebench", f"ln -sfn {folder_of(stage)} {dialect.DATA}"]
        self.converse(stage, "install", [*steps, f"mkdir -p {_shared_folder(stage)}"], 0)
        for library in self.binary.cvar_libraries if "= cvar(" in wml else ():
            # The program looks where it was installed, which may be under its own /tmp.
            place = str(library.parent)
            if library.is_relative_to("/tmp"):
                place = f"/var/tmp/filebench.{stage.name}/{library.parent.relative_to('/tmp')}"
            stage.guest.run(["mkdir", "-p", place])
            stage.guest.push(library, f"{place}/")


def _shared_folder(stage: Stage) -> str:
    return shlex.quote(f"/var/tmp/filebench.{stage.name}")


def _command(stage: Stage) -> str:
    """Its shared memory is a file in /tmp.  On the root disk, that takes no RAM for good."""
    inside = f"echo $$ >master; mount --bind {_shared_folder(stage)} /tmp"
    inside += " && exec ./filebench -f workload.f"
    return shlex.join(["unshare", "--mount", "sh", "-c", inside])
