"""Workloads that are a list of commands, each with a known amount of work, run in rounds."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.application import GRACE_S, Application, RunTime
from pagecommons.workloads.workload import Outcome, Stage, failure

_DONE = re.compile(r"^#done (\S+) ([0-9]{1,18}) ([0-9]{1,18}) ([0-9]{1,18})\n", re.MULTILINE)
_END = "#end"
# More than the repeats of a run, whose seeds are consecutive.
_WARM_SEEDS = 1 << 10

# Times are microseconds since the start.  bash reads its clock without starting a program.
_SCRIPT = """cd {folder}
task() {{
    local from=$((${{EPOCHREALTIME/.}} - start))
    (eval "$3")
    local to=$((${{EPOCHREALTIME/.}} - start))
    printf '\\n#done %s %d %d %d\\n' "$1" "$2" $from $to
    if (({limit} && to >= {limit})); then finish; fi
}}
finish() {{ {end}; echo '{_END}'; exit; }}
{begin}
start=${{EPOCHREALTIME/.}}
for ((round = 1; {limit} || round <= {rounds}; round++)); do
{tasks}
done
finish"""


@dataclass(frozen=True)
class Task:
    """bash text that runs in the workload's folder, and may use `$round`, which counts from 1."""

    name: str  # without white space
    command: str
    ops: int = 1


@dataclass(frozen=True)
class Done:
    """A task that has ended well, and what it printed."""

    name: str
    ops: int
    start_us: int
    end_us: int
    output: str


def completed(output: str, tool: str) -> list[Done]:
    """Return the tasks in the output of `Rounds.run`, which must be whole."""
    found, position = [], 0
    for line in _DONE.finditer(output):
        text = output[position : line.start()].removesuffix("\n")
        found.append(Done(line[1], int(line[2]), int(line[3]), int(line[4]), text))
        position = line.end()
    if not found or output[position:].strip() != _END:
        raise failure(f"{tool} did not finish", output)
    if any(not done.ops or done.end_us <= done.start_us for done in found):
        raise failure(f"{tool} did nothing, or took no time", output)
    return found


class Rounds(Application):
    """It runs `rounds` rounds or, given a `duration`, up to the first task that ends after it."""

    METRICS: ClassVar[Mapping[str, Metric]] = timing.THROUGHPUT
    # What errors call it.
    TOOL: ClassVar[str]

    rounds: Annotated[int, Field(ge=1, le=10**6)] = 1
    duration: RunTime | None = None
    warmup_rounds: Annotated[int, Field(ge=0, le=1000)] = 0
    round_timeout: RunTime = 3600.0

    @property
    def starts_cold(self) -> bool:
        return not self.warmup_rounds

    def tasks(self, stage: Stage) -> Sequence[Task]:
        """Return one round."""
        raise NotImplementedError

    def outcome(self, done: Sequence[Done]) -> Outcome:
        """Sum the tasks up.  If latencies are declared, they are those of whole tasks."""
        ops = sum(task.ops for task in done)
        metrics = {"ops_per_s": 1e6 * ops / done[-1].end_us}
        if "latency_us" in self.METRICS:
            metrics |= timing.latencies([task.end_us - task.start_us for task in done])
        return Outcome(ops, metrics, timing.progress((t.end_us / 1e6, t.ops) for t in done))

    def warm(self, stage: Stage) -> None:
        self.warm_for(stage, None)

    def warm_for(self, stage: Stage, duration: float | None) -> None:
        """Run `warmup_rounds` unmeasured or, given a duration, for so long."""
        # With the same seed, the measurement would ask for just what has been warmed.
        tasks = self.tasks(replace(stage, seed=stage.seed + _WARM_SEEDS))
        self.parse(self.execute(stage, "warm", tasks, self.warmup_rounds, duration))

    def run(self, stage: Stage) -> str:
        return self.execute(stage, "measure", self.tasks(stage), self.rounds, self.duration)

    def parse(self, output: str) -> Outcome:
        return self.outcome(completed(output, self.TOOL))

    def execute(
        self,
        stage: Stage,
        step: str,
        tasks: Sequence[Task],
        rounds: int = 1,
        duration: float | None = None,
    ) -> str:
        """Run tasks, and return the output that `completed` reads.  A failure ends the step."""
        script = _SCRIPT.format(
            folder=stage.folder,
            limit=round(1e6 * (duration or 0)),
            rounds=rounds,
            begin=stage.begin,
            end=stage.end,
            _END=_END,
            tasks="\n".join(shlex.join(["task", t.name, str(t.ops), t.command]) for t in tasks),
        )
        limit = duration + self.round_timeout if duration else rounds * self.round_timeout
        argv = ["bash", "-e", "-o", "pipefail", "-c", script]
        return stage.run(step, argv, GRACE_S + limit, self.TOOL)
