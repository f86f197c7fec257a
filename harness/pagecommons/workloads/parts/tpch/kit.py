"""TPC-H's data, queries and reference answers, from the extension that is built into DuckDB."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from pagecommons.workloads.parts.tpch.answer import NULL, Answer, Kind
from pagecommons.workloads.workload import WorkloadError

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

TABLES = ("region", "nation", "supplier", "customer", "part", "partsupp", "orders", "lineitem")
QUERIES = range(1, 23)

# The columns of ORDER BY, in the queries where they do not tell all rows apart.
_ORDER = {3: (1, 2), 10: (2,), 11: (1,), 18: (4, 3)}
_LIMIT = re.compile(r"\bLIMIT (\d+)\s*;?\s*$")


def version() -> str:
    """Return DuckDB's, without the time that it takes to import."""
    return metadata.version("duckdb")


@dataclass(frozen=True)
class Kit:
    """A generated database."""

    duck: "DuckDBPyConnection"
    scale_factor: float

    def export(self, folder: Path) -> None:
        """Write TABLE.csv for each table."""
        for table in TABLES:
            self.duck.table(table).write_csv(str(folder / f"{table}.csv"), header=False)

    def query(self, number: int) -> str:
        """Return its text, with the specification's parameters for validation."""
        sql = "SELECT query FROM tpch_queries() WHERE query_nr = ?"
        return str(self.duck.execute(sql, [number]).fetchall()[0][0])

    def answer(self, number: int) -> Answer:
        """Return the answer that comes with DuckDB, or else compute one."""
        return self.built_in(number) or self.computed(number)

    def built_in(self, number: int) -> Answer | None:
        """There are answers for scale factors 0.01, 0.1 and 1."""
        sql = "SELECT answer FROM tpch_answers() WHERE query_nr = ? AND scale_factor = ?"
        found = self.duck.execute(sql, [number, self.scale_factor]).fetchall()
        if not found:
            return None
        lines = found[0][0].splitlines()[1:]
        rows = [[value or NULL for value in line.split("|")] for line in lines]
        return Answer(self._kinds(number), rows, len(rows), _ORDER.get(number, ()))

    def computed(self, number: int) -> Answer:
        """Run the query, without its LIMIT so as to see the rows that tie for the last place."""
        text = self.query(number)
        values = self.duck.execute(_LIMIT.sub("", text)).fetchall()
        rows = [[NULL if value is None else str(value) for value in row] for row in values]
        limit = _LIMIT.search(text)
        count = min(int(limit[1]), len(rows)) if limit else len(rows)
        answer = Answer(self._kinds(number), rows, count, _ORDER.get(number, ()))
        spare = [row for row in rows[count:] if answer.tie(rows[count - 1], row)]
        return replace(answer, rows=rows[:count] + spare)

    def _kinds(self, number: int) -> list[Kind]:
        kinds: dict[str, Kind] = {"VARCHAR": "text", "DATE": "text", "DOUBLE": "quotient"}
        return [kinds.get(str(name), "exact") for name in self.duck.sql(self.query(number)).types]


@contextmanager
def generate(scale_factor: float, scratch: Path) -> Iterator[Kit]:
    """Yield the data of a scale factor, which meanwhile take room in the folder `scratch`."""
    import duckdb

    offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    try:
        with (
            tempfile.TemporaryDirectory(dir=scratch) as folder,
            duckdb.connect(Path(folder) / "tpch.duckdb", config=offline) as duck,
        ):
            duck.execute("SET enable_progress_bar = false")
            duck.execute("CALL dbgen(sf = ?)", [scale_factor])
            yield Kit(duck, scale_factor)
    except duckdb.Error as error:
        raise WorkloadError(f"DuckDB could not generate TPC-H's data: {error}") from error
