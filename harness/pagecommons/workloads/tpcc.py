"""A TPC-C-derived order-entry workload: pgbench's clients call procedures in PostgreSQL."""

import math
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Size
from pagecommons.base.units import GIB, MIB
from pagecommons.workloads.parts import postgres, preload, timing
from pagecommons.workloads.parts.application import GRACE_S, Application, RunTime, WarmUpTime
from pagecommons.workloads.parts.postgres import BufferPool, Postgres
from pagecommons.workloads.parts.tpcc import audit, log, population, terminal
from pagecommons.workloads.parts.tpcc.population import Scale
from pagecommons.workloads.workload import Outcome, Stage, failure

_POPULATION = Path(population.__file__)
_SCHEMA, _INDEXES, _TRANSACTIONS = (
    _POPULATION.with_name(f"{name}.sql") for name in ("schema", "indexes", "transactions")
)
_NEW_ORDERS = ("new_order", "rollback")
_OTHERS = tuple(kind for kind in terminal.WEIGHTS if kind not in _NEW_ORDERS)


class Tpcc(Application):
    """The five transactions in the specified mix, with no pause between them."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        **timing.THROUGHPUT,
        "new_orders_per_min": Metric("orders/min", "higher", timed=True),
        **timing.LATENCY,
        "new_order_p90_us": timing.TIME_US,
        **{f"{kind}_pct": Metric("%", "higher") for kind in ("new_order", *_OTHERS)},
        "rollback_pct": Metric("%", "lower"),
    }

    size: Annotated[Size, Field(ge=MIB)] | None = None
    warehouses: Annotated[int, Field(ge=1, le=100_000)] | None = None
    shrink: Annotated[int, Field(ge=1, le=100)] = 1
    clients: Annotated[int, Field(ge=1, le=500)] = 4
    duration: RunTime
    warmup: WarmUpTime = 0.0
    warmup_passes: preload.Passes = 0
    buffer_pool: BufferPool = 16 * MIB

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if not self.size and not self.warehouses:
            raise BadKeyError("size", "is required, unless `warehouses` is given")
        return self

    @property
    def scale(self) -> Scale:
        """The database's cardinalities."""
        if self.warehouses:
            return Scale(self.warehouses, self.shrink)
        return Scale.nearest(self.size or 0, self.shrink)

    @property
    def needed_packages(self) -> Sequence[str]:
        return postgres.PACKAGES

    @property
    def about(self) -> Mapping[str, str]:
        return {"warehouses": str(self.scale.warehouses), "shrink": str(self.shrink)}

    @property
    def data_size(self) -> int:
        return self.scale.size

    @property
    def scratch_size(self) -> int:
        # The staged rows while preparing; in a trial, the log and the new rows.
        return 2 * self.data_size + GIB

    @property
    def data_key(self) -> str:
        return f"{self.scale} {postgres.data_key(_POPULATION, _SCHEMA, _INDEXES, _TRANSACTIONS)}"

    @property
    def starts_cold(self) -> bool:
        return not self.warmup and not self.warmup_passes

    def supply(self, folder: Path, seed: int) -> None:
        population.write(postgres.staging(folder), self.scale, seed)

    def prepare(self, stage: Stage) -> None:
        finish = _INDEXES.read_text() + _TRANSACTIONS.read_text()
        Postgres(stage).create(population.TABLES, _SCHEMA.read_text(), finish, self.data_size)

    def start(self, stage: Stage) -> None:
        settings = {
            "shared_buffers": postgres.memory(self.buffer_pool),
            "max_connections": str(self.clients + 10),
            "max_wal_size": postgres.memory(max(self.data_size, 256 * MIB)),
            "maintenance_work_mem": "8MB",
            "plan_cache_mode": "force_generic_plan",
        }
        Postgres(stage).server(settings).start()

    def warm(self, stage: Stage) -> None:
        if self.warmup_passes:
            preload.read(stage, postgres.TABLE_FILES, self.warmup_passes, self.data_size)
        if self.warmup:
            # With the measurement's seed, it would fetch the very rows that are then asked for.
            log.read(self._drive(stage, "warm", self.warmup, 2 * stage.seed + 1))

    def run(self, stage: Stage) -> str:
        return self._drive(stage, "measure", self.duration, 2 * stage.seed)

    def parse(self, output: str) -> Outcome:
        run = log.read(output)
        done = run.transactions
        orders = [one.latency_us for one in done if one.kind in _NEW_ORDERS]
        if not orders:
            raise failure(f"none of pgbench's {len(done)} transactions was a new order", output)
        metrics = {
            "ops_per_s": len(done) / run.seconds,
            "new_orders_per_min": 60 * len(orders) / run.seconds,
            **timing.latencies([one.latency_us for one in done]),
            "new_order_p90_us": timing.percentile(orders, 90),
            "new_order_pct": 100 * len(orders) / len(done),
            **{f"{kind}_pct": 100 * run.counts[kind] / len(done) for kind in _OTHERS},
            "rollback_pct": 100 * run.counts["rollback"] / len(orders),
        }
        ends = (((one.end_us - run.start_us) / 1e6, 1) for one in done)
        return Outcome(len(done), metrics, timing.progress(ends))

    def verify(self, stage: Stage, output: str) -> None:
        run = log.read(output)
        query = audit.query(self.scale, run)
        audit.check(Postgres(stage).sql("audit", query, postgres.patience(self.data_size)), run)

    def stop(self, stage: Stage) -> None:
        Postgres(stage).server({}).stop()

    def _drive(self, stage: Stage, step: str, seconds: float, seed: int) -> str:
        """Run pgbench, and return the output that `log.read` takes."""
        database = Postgres(stage)
        scripts = terminal.scripts(self.scale, terminal.Shifts.draw(stage.seed))
        mark = f"SELECT '{log.SINCE}', localtimestamp FROM setval('skipped_districts', 0)"
        pgbench = database.client(
            "pgbench",
            *("--no-vacuum", "--protocol=prepared", f"--random-seed={seed}"),
            *(f"--client={self.clients}", f"--time={math.ceil(seconds)}"),
            *("--log", f"--log-prefix={step}"),
            *(f"--file={kind}.sql@{weight}" for kind, weight in terminal.WEIGHTS.items()),
            postgres.DATABASE,
        )
        # The log's name ends in pgbench's pid.  Sent to the host as it grows, it takes no RAM.
        logged = f"ln -sf /dev/stdout {step}.$$ && exec {pgbench}"
        steps = [
            f"cd {shlex.quote(stage.runtime)}",
            *(f"printf %s {shlex.quote(text)} >{kind}.sql" for kind, text in scripts.items()),
            database.psql(f"--command={mark}"),
            stage.begin,
            shlex.join(["sh", "-c", logged]),
            stage.end,
        ]
        return stage.script(step, steps, GRACE_S + seconds, "pgbench")
