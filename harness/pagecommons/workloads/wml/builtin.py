"""The built-in engine: flowrun, of vm-images/tools."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from pagecommons.workloads.wml.engine import Engine, Totals, folder_of, follow, source_key
from pagecommons.workloads.workload import Stage, failure

_N = "([0-9]{1,20})"
_PROGRESS = re.compile(rf"^progress {_N} ns {_N} ops$", re.MULTILINE)
_FLOWOP = re.compile(rf"^flowop (\w+) \S+ {_N} ops {_N} bytes {_N} ns$", re.MULTILINE)
_LATENCY = re.compile(rf"^latency {_N} ns {_N} ops$", re.MULTILINE)
_TOTAL = re.compile(rf"^total {_N} ns {_N} ops\n", re.MULTILINE)


@dataclass(frozen=True)
class BuiltIn(Engine):
    """It runs for each number of seconds that it is sent, and reports."""

    TOOL: ClassVar[str] = "the built-in Filebench engine"

    plan: str

    @property
    def length(self) -> int:
        return len(self.plan)

    @property
    def about(self) -> Mapping[str, str]:
        return {"engine": "built-in"}

    @property
    def data_key(self) -> str:
        return f"built-in {source_key(__file__)} {self.script.filesets}"

    def prepare(self, stage: Stage) -> None:
        stage.guest.write(f"{stage.runtime}/plan", self.plan)
        steps = [f"mkdir {folder_of(stage)}", f"flowrun create {_arguments(stage)}"]
        self.converse(stage, "create", steps, self.patience)

    def start(self, stage: Stage) -> None:
        stage.guest.write(f"{stage.runtime}/plan", self.plan)
        self.launch(stage, f"flowrun run {_arguments(stage)}")

    def warm(self, stage: Stage) -> None:
        output = self._window(stage, "warm", self.warmup)
        if not _TOTAL.search(output):
            raise failure(f"{self.TOOL} did not finish its warm-up", output)

    def run(self, stage: Stage) -> str:
        return self._window(stage, "measure", self.duration)

    def totals(self, output: str) -> Totals:
        if not (total := _TOTAL.search(output)):
            raise failure(f"{self.TOOL} did not finish", output)
        seconds, ops = int(total[1]) / 1e9, int(total[2])
        if not ops:
            raise failure(f"{self.TOOL} completed no operation", output)
        if seconds < 0.95 * self.duration:
            raise failure(f"{self.TOOL} stopped after {seconds:g} s of {self.duration:g}", output)
        flowops = [(kind, *map(int, rest)) for kind, *rest in _FLOWOP.findall(output)]
        mix = {
            kind: sum(count for other, count, _, _ in flowops if other == kind)
            for kind in self.script.operations
        }
        histogram = [(int(ns) / 1000, int(count)) for ns, count in _LATENCY.findall(output)]
        if not ops == sum(mix.values()) == sum(count for _, count in histogram):
            raise failure(f"the counts of {self.TOOL} do not add up", output)
        progress = [(int(ns) / 1e9, int(count)) for ns, count in _PROGRESS.findall(output)]
        moved, busy_us = sum(op[2] for op in flowops), sum(op[3] for op in flowops) / 1000
        return Totals(seconds, mix, moved, busy_us, histogram, [*progress, (seconds, ops)])

    def _window(self, stage: Stage, step: str, seconds: float) -> str:
        steps = [stage.begin, f"echo {seconds:f} >in", follow("^total "), stage.end]
        return self.converse(stage, step, steps, seconds)


def _arguments(stage: Stage) -> str:
    return f"{folder_of(stage)} {stage.seed} plan"
