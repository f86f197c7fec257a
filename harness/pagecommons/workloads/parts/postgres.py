"""A PostgreSQL cluster in a workload's folder, reached through a socket in its runtime folder."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from pagecommons.base import cache
from pagecommons.base.settings import Size
from pagecommons.base.units import GIB, KIB, MIB
from pagecommons.workloads.parts.application import GRACE_S
from pagecommons.workloads.parts.server import AS_USER, USER, Server
from pagecommons.workloads.workload import Stage

PACKAGES = ("postgresql",)
# The one that initdb creates.  Only pgbench has to be told.
DATABASE = "postgres"

BufferPool = Annotated[Size, Field(ge=MIB, le=1024 * GIB)]

# A pattern for the shell: an image has one version.  The programs in /usr/bin are Perl wrappers.
_PROGRAMS = "/usr/lib/postgresql/*/bin"
_ROLE = "postgres"
_CLUSTER = "cluster"
_STAGING = "staging"
# The folder of the tables and indexes, within a workload's.
TABLE_FILES = f"{_CLUSTER}/base"

# A bound on the wait for a guest that hangs, far below the speed of any that works.
_SLOWEST_BYTES_PER_S = 100 * KIB

_ALWAYS = {
    "listen_addresses": "",
    "jit": "off",
    "max_parallel_workers_per_gather": "0",
    "max_parallel_maintenance_workers": "0",
    "max_logical_replication_workers": "0",
    "max_connections": "10",
    # A table that is filled by the transaction that creates it then bypasses the log.
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "timezone": "UTC",
}
_LOADING = {
    "fsync": "off",
    "autovacuum": "off",
    "shared_buffers": "16MB",
    "maintenance_work_mem": "64MB",
}


def memory(size: int) -> str:
    """Return a number of bytes as the server's settings take it."""
    return f"{size // KIB}kB"


def staging(folder: Path) -> Path:
    """Create the folder in which `supply` leaves a file TABLE.csv for each table."""
    (folder / _STAGING).mkdir()
    return folder / _STAGING


def data_key(*sources: Path) -> str:
    """Return a hash of the files that shape a database, this one included."""
    return cache.key(Path(__file__), *sources)


def patience(size: int) -> float:
    """Return the seconds to allow for work on all of a database of `size` bytes."""
    return GRACE_S + size / _SLOWEST_BYTES_PER_S


@dataclass(frozen=True)
class Postgres:
    """A stage's cluster, which has one database in use."""

    stage: Stage

    def client(self, program: str, *options: str) -> str:
        """Return the shell command of a client that connects to it."""
        where = (f"--host={self.stage.runtime}", f"--username={_ROLE}")
        return f"{_PROGRAMS}/{program} {shlex.join([*where, *options])}"

    def psql(self, *options: str) -> str:
        """Return a command that prints rows as `a|b|NULL`, and fails at the first error."""
        plain = ("--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--pset=null=NULL")
        return self.client("psql", *plain, "--set=ON_ERROR_STOP=1", *options)

    def sql(self, step: str, text: str, timeout: float = GRACE_S) -> str:
        """Run statements, and return their rows."""
        command = f"printf %s {shlex.quote(text)} | {self.psql()}"
        return self.stage.script(step, [command], timeout, "psql")

    def server(self, settings: Mapping[str, str]) -> Server:
        """Return its server.  Only `start` needs settings."""
        every = {**_ALWAYS, "unix_socket_directories": self.stage.runtime, **settings}
        argv = [
            *("sh", "-c", f'cd / && exec {_PROGRAMS}/postgres "$@"', "postgres"),
            *("-D", f"{self.stage.folder}/{_CLUSTER}"),
            *(f"--{name}={value}" for name, value in every.items()),
        ]
        # SIGTERM would wait for clients that a failed step has left.
        return Server(self.stage, "postgres", argv, self.client("pg_isready"), stop_signal="INT")

    def create(self, tables: Sequence[str], schema: str, finish: str, size: int) -> None:
        """Create the cluster: run `schema`, load and delete the staged tables, run `finish`.

        Rows end up frozen and analysed, so that reading them writes nothing.
        """
        folder = shlex.quote(self.stage.folder)
        options = f"--username={_ROLE} --auth=trust --locale=C --encoding=SQL_ASCII --no-sync"
        steps = [
            f"cd {folder}",
            f"mkdir {_CLUSTER}",
            f"chown -R {USER}:{USER} {_CLUSTER} {_STAGING}",
            f"{shlex.join(AS_USER)} {_PROGRAMS}/initdb {options} --wal-segsize=4 {_CLUSTER}",
        ]
        self.stage.script("initdb", steps, GRACE_S, "initdb")
        statements = [
            "BEGIN;",
            schema,
            *(f"COPY {t} FROM '../{_STAGING}/{t}.csv' (FORMAT csv, FREEZE);" for t in tables),
            finish,
            "COMMIT;",
            # Counted any later, the new rows would set autovacuum off in every trial.
            "SELECT pg_stat_force_next_flush();",
            f"ANALYZE {', '.join(tables)};",
            "VACUUM FREEZE;",
        ]
        with self.server(_LOADING).running():
            self.sql("load", "\n".join(statements), patience(size))
        self.stage.script("tidy", [f"rm -r {folder}/{_STAGING}"], GRACE_S, "rm")
