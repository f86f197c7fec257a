"""TPC-H: its 22 decision-support queries on PostgreSQL, one at a time."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Size
from pagecommons.base.units import GIB, KIB, MIB
from pagecommons.workloads.parts import postgres, timing
from pagecommons.workloads.parts.postgres import BufferPool, Postgres
from pagecommons.workloads.parts.rounds import Done, Rounds, Task, completed
from pagecommons.workloads.parts.tpch import answer, kit
from pagecommons.workloads.parts.tpch.answer import Answer
from pagecommons.workloads.workload import Outcome, Stage, WorkloadError

_KIT = Path(kit.__file__)
_SCHEMA, _INDEXES = (_KIT.with_name(f"{name}.sql") for name in ("schema", "indexes"))
# Holds qN.sql and its answer, qN.json.
_QUERIES = "queries"
# In PostgreSQL, indexes included, at scale factor 1.
_BYTES = 1_600_000_000
# Beyond it, order keys overflow their columns.
_LARGEST = 300

Query = Annotated[int, Field(ge=kit.QUERIES[0], le=kit.QUERIES[-1])]


def _possible(factor: float) -> float:
    """Return the nearest scale factor that the generator does justice to.

    It drops the fraction of any above 1, and repeats keys at some between the hundredths.
    """
    return float(round(factor)) if factor >= 1 else max(round(factor, 2), 0.01)


class Tpch(Rounds):
    """A round runs `queries` in order, each in a connection of its own."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        **timing.THROUGHPUT,
        "queries_per_hour": Metric("queries/h", "higher", timed=True),
        **timing.LATENCY,
    }
    TOOL: ClassVar[str] = "psql"

    size: Annotated[Size, Field(ge=MIB, le=_LARGEST * _BYTES)] | None = None
    scale_factor: Annotated[float, Field(gt=0, le=_LARGEST)] | None = None
    queries: list[Query] = Field(default=list(kit.QUERIES), min_length=1, max_length=200)
    buffer_pool: BufferPool = 16 * MIB
    work_memory: Annotated[Size, Field(ge=64 * KIB, le=1024 * GIB)] = 4 * MIB

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if not self.size and not self.scale_factor:
            raise BadKeyError("size", "is required, unless `scale_factor` is given")
        if self.scale_factor and self.scale_factor != self.factor:
            rule = "must be a multiple of 0.01 below 1, or a whole number"
            raise BadKeyError("scale_factor", f"{rule}, such as {self.factor:g}")
        return self

    @property
    def factor(self) -> float:
        """The scale factor, given or derived from `size`."""
        return _possible(self.scale_factor or (self.size or 0) / _BYTES)

    @property
    def needed_packages(self) -> Sequence[str]:
        return postgres.PACKAGES

    @property
    def about(self) -> Mapping[str, str]:
        return {"scale factor": f"{self.factor:g}"}

    @property
    def data_size(self) -> int:
        return round(self.factor * _BYTES)

    @property
    def scratch_size(self) -> int:
        # The staged rows, the cluster's own files, and sorts that spill.
        return 2 * self.data_size + 256 * MIB

    @property
    def data_key(self) -> str:
        sources = postgres.data_key(_KIT, Path(answer.__file__), _SCHEMA, _INDEXES)
        return f"{self.factor} {kit.version()} {sources}"

    def supply(self, folder: Path, seed: int) -> None:
        (folder / _QUERIES).mkdir()
        with kit.generate(self.factor, folder) as made:
            made.export(postgres.staging(folder))
            for number in kit.QUERIES:
                (folder / _QUERIES / f"q{number}.sql").write_text(made.query(number))
                (folder / _QUERIES / f"q{number}.json").write_text(made.answer(number).dump())

    def prepare(self, stage: Stage) -> None:
        schema, indexes = _SCHEMA.read_text(), _INDEXES.read_text()
        Postgres(stage).create(kit.TABLES, schema, indexes, self.data_size)

    def start(self, stage: Stage) -> None:
        settings = {
            "shared_buffers": postgres.memory(self.buffer_pool),
            "work_mem": postgres.memory(self.work_memory),
            # Not from the guest's RAM: every variant must run the same plans.
            "effective_cache_size": postgres.memory(self.data_size // 4),
            "autovacuum": "off",
        }
        Postgres(stage).server(settings).start()

    def tasks(self, stage: Stage) -> Sequence[Task]:
        psql = Postgres(stage).psql
        return [Task(f"q{n}", psql(f"--file={_QUERIES}/q{n}.sql")) for n in self.queries]

    def outcome(self, done: Sequence[Done]) -> Outcome:
        summed = super().outcome(done)
        hourly = {"queries_per_hour": 3600 * summed.metrics["ops_per_s"]}
        return replace(summed, metrics={**summed.metrics, **hourly})

    def verify(self, stage: Stage, output: str) -> None:
        done = completed(output, self.TOOL)
        names = sorted({task.name for task in done})
        files = shlex.join(f"{stage.folder}/{_QUERIES}/{name}.json" for name in names)
        lines = stage.guest.run(f"cat {files}").stdout.splitlines()
        check(done, dict(zip(names, map(Answer.load, lines), strict=True)))

    def stop(self, stage: Stage) -> None:
        Postgres(stage).server({}).stop()


def check(done: Sequence[Done], answers: Mapping[str, Answer]) -> None:
    """Raise WorkloadError at the first query whose rows are not the reference's."""
    for task in done:
        if objection := answers[task.name].objection(task.output):
            raise WorkloadError(f"PostgreSQL's answer to {task.name} is wrong: {objection}")
