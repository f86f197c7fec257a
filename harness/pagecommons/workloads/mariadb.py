"""MariaDB, under sysbench's OLTP transactions on one InnoDB table."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.base.settings import Size, one_of
from pagecommons.base.units import GIB, MIB
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.application import GRACE_S, Application, RunTime, WarmUpTime
from pagecommons.workloads.parts.server import USER, Server
from pagecommons.workloads.workload import Outcome, Stage, failure

_MIXES = {"read-write": "oltp_read_write", "read-only": "oltp_read_only"}
_DISTRIBUTIONS = ("uniform", "zipfian", "pareto", "special")
_ROW_BYTES = 240  # with its two indexes
_SLOWEST_ROWS_PER_S = 200
_OPTIONS = (
    *("--skip-networking", "--skip-grant-tables", "--performance-schema=OFF"),
    *("--key-buffer-size=64K", "--aria-pagecache-buffer-size=1M", "--max-connections=600"),
    *("--innodb-log-buffer-size=2M", "--innodb-log-file-size=32M", "--innodb-use-native-aio=OFF"),
    # Through the page cache, which is what is under test.  The second is MariaDB 11's spelling.
    *("--innodb-flush-method=fsync", "--loose-innodb-data-file-buffering=ON"),
    # Or it would read in the background what it had cached when the data set was written.
    *("--innodb-buffer-pool-load-at-startup=OFF", "--innodb-buffer-pool-dump-at-shutdown=OFF"),
)

_NUMBER = r"([0-9]{1,15}(?:\.[0-9]{1,9})?)"
_SECOND = re.compile(rf"^\[ {_NUMBER}s \] thds: \d+ tps: {_NUMBER} ", re.MULTILINE)
_BUCKET = re.compile(rf"^ +{_NUMBER} \|[* ]* ([0-9]{{1,18}})$", re.MULTILINE)
_FIELDS = ("transactions", "total time", "avg")


class Mariadb(Application):
    """An operation is a transaction: ten point reads, four range reads, and perhaps four writes."""

    METRICS: ClassVar[Mapping[str, Metric]] = {**timing.THROUGHPUT, **timing.LATENCY}
    PREPARE_MEMORY: ClassVar[int] = GIB

    size: Annotated[Size, Field(ge=MIB, le=256 * GIB)]
    duration: Annotated[RunTime, Field(ge=1)]
    warmup: WarmUpTime = 0.0
    mix: Annotated[str, one_of("mix", _MIXES)] = "read-write"
    distribution: Annotated[str, one_of("distribution", _DISTRIBUTIONS)] = "uniform"
    clients: Annotated[int, Field(ge=1, le=512)] = 2
    buffer_pool: Annotated[Size, Field(ge=8 * MIB)] = 8 * MIB

    @property
    def needed_packages(self) -> Sequence[str]:
        return ("mariadb-server-core", "mariadb-client-core", "sysbench")

    @property
    def data_size(self) -> int:
        return self.size

    @property
    def scratch_size(self) -> int:
        """The logs, growth, and the sort that builds an index."""
        return 128 * MIB + self.size // 2

    @property
    def data_key(self) -> str:
        return str(self._rows)

    @property
    def starts_cold(self) -> bool:
        return not self.warmup

    def prepare(self, stage: Stage) -> None:
        """Load the table.  With no grant tables, the server needs no database of its own."""
        folders = f"{stage.folder}/mariadb {stage.folder}/mariadb/sbtest"
        stage.script("install", [f"install -d -o {USER} -g {USER} {folders}"], GRACE_S)
        with self._server(stage, 512 * MIB).running():
            load = [*self._sysbench(stage, stage.seed), "prepare"]
            stage.run("load", load, GRACE_S + self._rows / _SLOWEST_ROWS_PER_S)

    def start(self, stage: Stage) -> None:
        self._server(stage, self.buffer_pool).start()

    def warm(self, stage: Stage) -> None:
        self._drive(stage, "warm", 2 * stage.seed, self.warmup)

    def run(self, stage: Stage) -> str:
        return self._drive(stage, "measure", 2 * stage.seed + 1, self.duration)

    def parse(self, output: str) -> Outcome:
        found = [
            re.search(rf"^ +{re.escape(f)}: +{_NUMBER}", output, re.MULTILINE) for f in _FIELDS
        ]
        histogram = [(1000 * float(ms), int(count)) for ms, count in _BUCKET.findall(output)]
        ended = "Threads fairness" in output and "FATAL" not in output
        if not (ended and all(found) and any(count for _, count in histogram)):
            raise failure("sysbench printed no whole result", output)
        count, seconds, mean_ms = (float(field[1]) for field in found if field)
        if count < 1 or seconds < 0.95 * round(self.duration):
            raise failure(f"sysbench stopped after {seconds:g} s of {self.duration:g}", output)
        ops = int(count)
        metrics = {"ops_per_s": ops / seconds, "latency_us": 1000 * mean_ms}
        progress, done = [], 0.0
        for at, rate in _SECOND.findall(output):
            done += float(rate)
            if float(at) < seconds:
                progress.append((float(at), min(round(done), ops)))
        return Outcome(ops, metrics | timing.percentiles(histogram), [*progress, (seconds, ops)])

    def verify(self, stage: Stage, output: str) -> None:
        """Check every page's checksum, the index against the rows, and that no row is lost."""
        query = "CHECK TABLE sbtest1; SELECT COUNT(*) FROM sbtest1"
        timeout = GRACE_S + self._rows / _SLOWEST_ROWS_PER_S
        said = stage.run("verify", [*_client(stage), "--execute", query], timeout)
        if said.split() != ["sbtest.sbtest1", "check", "status", "OK", str(self._rows)]:
            raise failure(f"MariaDB's table is damaged, or lacks some of {self._rows} rows", said)

    def stop(self, stage: Stage) -> None:
        self._server(stage, self.buffer_pool).stop()

    @property
    def _rows(self) -> int:
        return self.size // _ROW_BYTES

    def _drive(self, stage: Stage, step: str, seed: int, seconds: float) -> str:
        options = (
            f"--threads={self.clients} --time={max(round(seconds), 1)} "
            f"--rand-type={self.distribution} --report-interval=1 --histogram=on run"
        )
        return stage.run(step, [*self._sysbench(stage, seed), *options.split()], GRACE_S + seconds)

    def _sysbench(self, stage: Stage, seed: int) -> list[str]:
        # To sysbench, seed 0 means the time of day.
        options = f"--table-size={self._rows} --rand-seed={seed % (1 << 30) + 1}"
        connection = f"--db-driver=mysql --mysql-socket={_socket(stage)}"
        return ["sysbench", _MIXES[self.mix], *options.split(), *connection.split()]

    def _server(self, stage: Stage, pool: int) -> Server:
        data = f"{stage.folder}/mariadb"
        argv = [
            *("mariadbd", "--no-defaults", f"--datadir={data}", f"--tmpdir={data}"),
            *(f"--socket={_socket(stage)}", f"--innodb-buffer-pool-size={pool}", *_OPTIONS),
        ]
        return Server(stage, "MariaDB", argv, " ".join([*_client(stage), "--execute 'DO 1'"]))


def _socket(stage: Stage) -> str:
    return f"{stage.runtime}/mariadb.sock"


def _client(stage: Stage) -> list[str]:
    options = f"--no-defaults --socket={_socket(stage)} --batch --skip-column-names sbtest"
    return ["mariadb", *options.split()]
