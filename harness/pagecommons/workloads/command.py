"""command: the user's own program, described wholly in the experiment file."""

import math
import re
import shlex
import shutil
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from pagecommons.base import cache
from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, HostPath, Settings, Size
from pagecommons.image import rootfs
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.rounds import Done, Rounds, Task
from pagecommons.workloads.parts.server import USER, Server
from pagecommons.workloads.workload import Outcome, Stage, failure


def _pattern(text: str) -> str:
    try:
        groups = re.compile(text).groups
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"is not a regular expression: {error}") from error
    if groups != 1:
        raise ValueError("needs one group in parentheses, around the number")
    return text


def _package(name: str) -> str:
    if not rootfs.is_package(name):
        raise ValueError(f"{name!r} is not the name of one package")
    return name


def _existing(path: str) -> str:
    if not (Path(path).is_file() or Path(path).is_dir()):
        raise ValueError(f"{path}: no such file or folder")
    for inside in Path(path).rglob("*"):
        if inside.is_symlink() and not inside.is_file():
            raise ValueError(
                f"{inside} is a link to a folder or to nothing: name its target instead"
            )
    return path


Pattern = Annotated[str, AfterValidator(_pattern)]
Shell = Annotated[str, Field(min_length=1, max_length=1 << 15)]


class Reading(Settings):
    """[workloads.NAME.metrics.NAME]"""

    pattern: Pattern
    unit: str
    better: Literal["higher", "lower"]
    timed: bool = True


class Command(Rounds):
    """A round runs `command` once.  Each command is bash, and starts in the workload's folder."""

    METRICS: ClassVar[Mapping[str, Metric]] = {**timing.THROUGHPUT, **timing.LATENCY}
    TOOL: ClassVar[str] = "the command"

    command: Shell
    ops: Annotated[int, Field(ge=1, le=10**15)] = 1
    ops_pattern: Pattern | None = None
    metrics: dict[str, Reading] = Field(default_factory=dict)
    packages: list[Annotated[str, AfterValidator(_package)]] = Field(default_factory=list)
    files: list[Annotated[HostPath, AfterValidator(_existing)]] = Field(default_factory=list)
    size: Size = 0
    scratch: Size = 0
    prepare_command: Shell | None = None
    server_command: Shell | None = None
    ready_command: Shell | None = None
    check_command: Shell | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.server_command and not self.ready_command:
            raise BadKeyError("server_command", "needs ready_command, which succeeds once it is up")
        if self.ready_command and not self.server_command:
            raise BadKeyError("ready_command", "needs server_command")
        if self.size and not self.prepare_command:
            raise BadKeyError("size", "needs prepare_command, to write that much data")
        if self.ops_pattern and "ops" in self.model_fields_set:
            raise BadKeyError("ops", "cannot be given with ops_pattern")
        if len({Path(path).name for path in self.files}) < len(self.files):
            raise BadKeyError("files", "two have the same name, and would land in one folder")
        for name in self.metrics:
            if not re.fullmatch(r"[a-z]\w{0,63}", name, re.ASCII) or name in self.METRICS:
                problem = f"{name!r} is taken, or is not a name such as rows_per_s"
                raise BadKeyError("metrics", problem)
        return self

    @property
    def declared(self) -> Mapping[str, Metric]:
        own = {name: Metric(m.unit, m.better, m.timed) for name, m in self.metrics.items()}
        return {**self.METRICS, **own}

    @property
    def needed_packages(self) -> Sequence[str]:
        return self.packages

    @property
    def data_size(self) -> int:
        paths = (each for path in map(Path, self.files) for each in (path, *path.rglob("*")))
        copied = sum(path.stat().st_size for path in paths if path.is_file())
        return max(self.size + copied, 1 if self.prepare_command or self.files else 0)

    @property
    def working_set(self) -> int:
        return self.size

    @property
    def scratch_size(self) -> int:
        return self.scratch

    @property
    def data_key(self) -> str:
        files = [
            (path.name, path.stat().st_mode, cache.key(path)) for path in map(Path, self.files)
        ]
        return repr((self.size, self.prepare_command, sorted(self.packages), files))

    def supply(self, folder: Path, seed: int) -> None:
        for path in map(Path, self.files):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)

    def prepare(self, stage: Stage) -> None:
        if self.prepare_command:
            self.execute(stage, "prepare", [self._task(stage, self.prepare_command)])

    def start(self, stage: Stage) -> None:
        if self.server_command:
            stage.script("chown", [f"chown -R {USER}:{USER} {stage.folder}"], self.round_timeout)
            self._server(stage).start()

    def tasks(self, stage: Stage) -> Sequence[Task]:
        return [self._task(stage, self.command)]

    def outcome(self, done: Sequence[Done]) -> Outcome:
        if self.ops_pattern:
            done = [replace(t, ops=int(_number(self.ops_pattern, "ops", t.output))) for t in done]
            if idle := [task for task in done if task.ops < 1]:
                raise failure("the command did no operation", idle[0].output)
        outcome = super().outcome(done)
        own = {
            name: statistics.fmean(_number(reading.pattern, name, task.output) for task in done)
            for name, reading in self.metrics.items()
        }
        return replace(outcome, metrics={**outcome.metrics, **own})

    def verify(self, stage: Stage, output: str) -> None:
        if self.check_command:
            self.execute(stage, "verify", [self._task(stage, self.check_command)])

    def stop(self, stage: Stage) -> None:
        if self.server_command:
            self._server(stage).stop()

    def _task(self, stage: Stage, command: str) -> Task:
        return Task("command", f"{self._prologue(stage)}\n{command}", self.ops)

    def _server(self, stage: Stage) -> Server:
        program, probe = (
            ["bash", "-c", f"{self._prologue(stage)}\n{command}"]
            for command in (self.server_command, self.ready_command)
        )
        return Server(stage, "the server", program, shlex.join(probe))

    def _prologue(self, stage: Stage) -> str:
        values = f"SEED={stage.seed} SIZE={self.size} PORT={stage.port} RUNTIME={stage.runtime}"
        return f"cd {stage.folder}; export {values} ROUND=${{round-0}}"


def _number(pattern: str, name: str, output: str) -> float:
    """Return the number in the last match."""
    if not (found := re.findall(pattern, output, re.MULTILINE)):
        raise failure(f"the command printed no {name}: nothing matches {pattern!r}", output)
    try:
        if math.isfinite(value := float(found[-1])):
            return value
    except ValueError:
        pass
    raise failure(f"the command's {name} is {found[-1]!r}, which is not a number", output)
