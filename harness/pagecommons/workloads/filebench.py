"""Filebench: a profile or a user's workload file, on the built-in engine or the real program."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, ClassVar, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from pagecommons.base import textfile
from pagecommons.base.errors import InputError, suggest
from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, HostPath, Size, one_of, resolve_size
from pagecommons.base.units import GIB, KIB, MIB, format_size
from pagecommons.workloads.parts import preload, timing
from pagecommons.workloads.parts.application import Application, RunTime, WarmUpTime
from pagecommons.workloads.wml import binary, dialect, plan, profiles, script, syntax
from pagecommons.workloads.wml.builtin import BuiltIn
from pagecommons.workloads.wml.engine import Engine, folder_of
from pagecommons.workloads.wml.real import Real
from pagecommons.workloads.wml.script import Script
from pagecommons.workloads.wml.syntax import Value, WmlError
from pagecommons.workloads.workload import Outcome, Stage

_DEFAULT_S = 60
_FILES_A_THREAD = 4
# mke2fs makes an inode for each 16 KiB, and folders need theirs.
_DISK_A_FILE = 24 * KIB


class Filebench(Application):
    """See docs/filebench.md."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        **timing.THROUGHPUT,
        "mib_per_s": Metric("MiB/s", "higher", timed=True),
        **timing.LATENCY,
    }
    UNSAID: ClassVar[tuple[str, ...]] = ("warmup_passes",)

    profile: Annotated[str, one_of("profile", profiles.PROFILES)] | None = None
    file: HostPath | None = None
    variables: dict[str, bool | int | str] = Field(default_factory=dict)
    size: Annotated[Size, Field(ge=MIB)] | None = None
    file_size: Annotated[Size, Field(ge=512, le=64 * MIB)] | None = None
    threads: Annotated[int, Field(ge=1, le=script.MAX_THREADS - 1)] | None = None
    duration: RunTime | None = None
    warmup: WarmUpTime = 0.0
    warmup_passes: preload.Passes = 0
    growth: Size = GIB
    program: HostPath | None = None

    _engine: Engine = PrivateAttr()

    @model_validator(mode="after")
    def _load(self, info: ValidationInfo) -> Self:
        memories = info.context or {}
        try:
            commands = syntax.parse(self._text())
            meaning = script.interpret(commands, self._overrides(commands, memories))
            self._engine = self._choose_engine(meaning)
            _check_memory(meaning, memories.get("RAM"))
        except WmlError as error:
            if self.file:
                place = f"{self.file}:{error.line}" if error.line else self.file
                raise BadKeyError("file", f"{place}: {error}") from error
            raise BadKeyError("profile", f"with these settings, {error}") from error
        return self

    def _text(self) -> str:
        if self.file is None:
            return self._render()
        if self.profile:
            raise BadKeyError("file", "cannot go with a profile: give one of the two")
        for key in ("size", "file_size", "threads"):
            if getattr(self, key) is not None:
                raise BadKeyError(key, "is for profiles. With a file, use the table `variables`.")
        try:
            return textfile.read(Path(self.file))
        except InputError as error:
            raise BadKeyError("file", str(error)) from error

    def _render(self) -> str:
        if self.profile is None:
            raise ValueError(f"needs a file, or a profile: {', '.join(profiles.PROFILES)}")
        if self.size is None:
            raise ValueError('a profile needs a size, such as "2 x RAM"')
        defaults = profiles.PROFILES[self.profile]
        if self.file_size and not defaults.file_size:
            raise BadKeyError("file_size", f"has no meaning for {self.profile}: size decides it")
        if each := self.file_size or defaults.file_size:
            least = _FILES_A_THREAD * (self.threads or defaults.threads) * each
            if self.size < least:
                raise BadKeyError("size", f"must be {format_size(least)} or more for its threads")
        return profiles.render(self.profile, self.size, self.threads, self.file_size)

    def _overrides(
        self, commands: list[syntax.Command], memories: Mapping[str, int]
    ) -> dict[str, Value]:
        known, found = script.variables_of(commands), {}
        for key, value in self.variables.items():
            if (name := key.removeprefix("$")) not in known:
                raise BadKeyError("variables", f"there is no ${name}. {suggest(name, known)}")
            try:
                found[name] = _value(value, memories)
            except (InputError, WmlError) as error:
                raise BadKeyError("variables", f"{key}: {error}") from error
        return found

    def _choose_engine(self, meaning: Script) -> Engine:
        duration = self.duration or meaning.seconds or _DEFAULT_S
        if self.program is None:
            return BuiltIn(meaning, self.warmup, duration, plan.compile_plan(meaning))
        try:
            program = binary.inspect(Path(self.program))
        except ValueError as error:
            raise BadKeyError("program", str(error)) from error
        return Real(meaning, self.warmup, duration, program, dialect.translate(meaning, program))

    @property
    def declared(self) -> Mapping[str, Metric]:
        share = Metric("%", "higher")
        return {**self.METRICS, **{f"{kind}_pct": share for kind in self._engine.script.operations}}

    @property
    def compiled_length(self) -> int:
        """The length of the text that its engine gets."""
        return self._engine.length

    @property
    def about(self) -> Mapping[str, str]:
        return self._engine.about

    @property
    def data_size(self) -> int:
        # Empty filesets have folders to prepare too.
        return max(sum(fileset.size for fileset in self._engine.script.filesets), 1)

    @property
    def working_set(self) -> int:
        return self._engine.script.bytes_read

    @property
    def scratch_size(self) -> int:
        room = float(self.growth if self._engine.script.grows else 0)
        for fileset in self._engine.script.filesets:
            count, sizes = fileset.entries, fileset.sizes
            room += (count - fileset.present) * sizes.mean + 5 * math.sqrt(count) * sizes.deviation
            room += (count + fileset.folders) * max(_DISK_A_FILE - sizes.mean, 4 * KIB)
            room += count / (fileset.width - 1) * _DISK_A_FILE
        return round(room)

    @property
    def data_key(self) -> str:
        return self._engine.data_key

    @property
    def starts_cold(self) -> bool:
        return not self.warmup and not self.warmup_passes

    def prepare(self, stage: Stage) -> None:
        self._engine.prepare(stage)

    def start(self, stage: Stage) -> None:
        self._engine.start(stage)

    def load(self, stage: Stage) -> None:
        if self.warmup_passes:
            # The order of names is that of the rotation.
            files = sum(fileset.present for fileset in self._engine.script.filesets)
            preload.read_in_order(
                stage, folder_of(stage), self.warmup_passes, self.data_size, files
            )

    def warm(self, stage: Stage) -> None:
        if self.warmup:
            self._engine.warm(stage)

    def run(self, stage: Stage) -> str:
        return self._engine.run(stage)

    def parse(self, output: str) -> Outcome:
        return self._engine.totals(output).outcome()

    def stop(self, stage: Stage) -> None:
        self._engine.stop(stage)


def _value(given: bool | int | str, memories: Mapping[str, int]) -> Value:
    """Text is a value of WML, or a size as elsewhere in an experiment."""
    if not isinstance(given, str):
        return given
    if given.lstrip()[:1] not in tuple("0123456789."):
        return syntax.parse_value(given)
    with suppress(WmlError):
        return syntax.parse_value(given)
    return resolve_size(given, memories)


def _check_memory(meaning: Script, memory: int | None) -> None:
    wants = [(thread, count * thread.number("memsize", 0)) for thread, count in meaning.threads]
    total = sum(size for _, size in wants)
    if memory and total >= memory:
        greediest = max(wants, key=lambda pair: pair[1])[0]
        problem = f"comes to {format_size(total)} over all threads"
        raise greediest.error("memsize", f"{problem}, and the guest has {format_size(memory)}")
