"""BLAST: NCBI's programs search a database for sequences like those drawn from it."""

import glob
import itertools
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, HostPath, Size
from pagecommons.base.units import GIB, MIB
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.rounds import Rounds, Task, completed
from pagecommons.workloads.workload import Stage, WorkloadError, failure

# In ncbi-rrna-data, with the MiB of sequences that a search scans.  Its alias files are broken.
_BUNDLED = "/usr/share/ncbi/data"
_LARGE = {"SSURef_93.fasta": 72, "Combined16SrRNA": 80, "SSU_nomito_nochloro_noplastid": 71}
_SMALL = {"LSURef_93.fasta": 7, "LSU_nomito-nochloro-noplastid": 6}
# Titles and indexes come on top.
_OVERHEAD = 1.5
_MAX_DRAWS = 200
_FORMAT = "6 qstart qend sstart send score nident btop stitle"

# A database that has identifiers of its own cannot be asked for its Nth sequence.
_DRAW = """total=$(blastdbcmd -db {db} -info | grep -oP '^\\s*\\K[0-9,]+(?= sequences;)' | tr -d ,)
name() {{ echo "gnl|BL_ORD_ID|$1"; }}
if ! blastdbcmd -db {db} -entry "$(name 0)" &>/dev/null; then
    blastdbcmd -db {db} -entry all -outfmt %i >identifiers
    name() {{ sed -n "$(($1 + 1)){{p;q}}" identifiers; }}
fi
RANDOM={seed}
for ((query = 1, draws = 0; query <= {queries}; draws++)); do
    ((draws < {limit})) || {{ echo 'Few sequences are as long as query_length.' >&2; exit 1; }}
    number=$(((RANDOM << 30 | RANDOM << 15 | RANDOM) % total))
    sequence=$(blastdbcmd -db {db} -entry "$(name $number)" -outfmt %s)
    sequence=${{sequence%%$'\\n'*}}
    ((${{#sequence}} >= {length})) || continue
    from=$(((RANDOM << 15 | RANDOM) % (${{#sequence}} - {length} + 1)))
    printf '>query\\n%s\\n' "${{sequence:from:{length}}}" >query$((query++))
done"""


class Blast(Rounds):
    """An operation is a query, which scans the whole database."""

    METRICS: ClassVar[Mapping[str, Metric]] = {**timing.THROUGHPUT, **timing.LATENCY}
    TOOL: ClassVar[str] = "BLAST"
    PREPARE_MEMORY: ClassVar[int] = GIB

    size: Annotated[Size, Field(ge=MIB, le=64 * GIB)] | None = None
    database: HostPath | None = None
    queries: Annotated[int, Field(ge=1, le=100)] = 5
    query_length: Annotated[int, Field(ge=30, le=30000)] = 600
    word_size: Annotated[int, Field(ge=2, le=1000)] | None = None

    @model_validator(mode="after")
    def _has_database(self) -> Self:
        if self.database is None:
            if self.size is None:
                raise BadKeyError("size", "is required, unless database is given")
        elif not {file.suffix for file in self._own_files} & {".nsq", ".psq"}:
            raise BadKeyError(
                "database",
                f"there is no {self.database}.nsq or .psq: give the name that -db takes",
            )
        elif len(Path(self.database).name.split()) != 1:
            raise BadKeyError("database", "BLAST cannot open a name with a space in it")
        if self.word_size and self.word_size > self.query_length:
            raise BadKeyError("word_size", "is more than query_length")
        return self

    @property
    def needed_packages(self) -> Sequence[str]:
        return ("ncbi-blast+",) if self.database else ("ncbi-blast+", "ncbi-rrna-data")

    @property
    def working_set(self) -> int:
        if self.database:
            return sum(f.stat().st_size for f in self._own_files if f.suffix in (".nsq", ".psq"))
        return MIB * sum((_LARGE | _SMALL)[name] for name in self._volumes)

    @property
    def data_size(self) -> int:
        if self.database:
            return sum(file.stat().st_size for file in self._own_files)
        return round(self.working_set * _OVERHEAD)

    @property
    def data_key(self) -> str:
        # Not their contents: a database may have hundreds of GiB.
        own = [
            (str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in self._own_files
        ]
        return repr((own or self._volumes, self.queries, self.query_length, self.word_size))

    def supply(self, folder: Path, seed: int) -> None:
        (folder / "db").mkdir()
        for file in self._own_files:
            shutil.copyfile(file, folder / "db" / file.name)

    def prepare(self, stage: Stage) -> None:
        """Draw the queries, and keep the alignments that they have with no cache beneath."""
        copies = [
            f"for part in nhr nin nsq; do cp {_BUNDLED}/{name}.$part db/{number}.$part; done"
            for number, name in enumerate(self._volumes)
        ]
        draw = _DRAW.format(
            db=self._db,
            seed=stage.seed,
            queries=self.queries,
            length=self.query_length,
            limit=_MAX_DRAWS * self.queries,
        )
        searches = [f"{task.command} >{task.name}.expected" for task in self.tasks(stage)]
        self.execute(stage, "prepare", [Task("prepare", "\n".join([*copies, draw, *searches]))])

    def tasks(self, stage: Stage) -> Sequence[Task]:
        nucleotides = not self.database or any(file.suffix == ".nsq" for file in self._own_files)
        options = f"-db {self._db} -outfmt '{_FORMAT}' -max_target_seqs 50"
        options += f" -word_size {self.word_size}" if self.word_size else ""
        program = f"BLAST_USAGE_REPORT=false {'blastn' if nucleotides else 'blastp'}"
        names = (f"query{number + 1}" for number in range(self.queries))
        return [Task(name, f"{program} {options} -query {name}") for name in names]

    def verify(self, stage: Stage, output: str) -> None:
        done = completed(output, self.TOOL)
        if not any(task.output for task in done):
            raise WorkloadError("BLAST found no alignment, though the queries are the database's")
        for name in dict.fromkeys(task.name for task in done):
            expected = stage.guest.read(f"{stage.folder}/{name}.expected")
            for task in done:
                if task.name == name and task.output != expected:
                    problem = f"BLAST's alignments of {name} differ from those found with no cache"
                    raise failure(problem, task.output)

    @property
    def _own_files(self) -> list[Path]:
        if self.database is None:
            return []
        path = Path(self.database)
        found = path.parent.glob(f"{glob.escape(path.name)}.*")
        return sorted(file for file in found if re.fullmatch(r"\.[np]\w\w", file.suffix))

    @property
    def _volumes(self) -> list[str]:
        """The bundled databases that make up `size`.  A large size repeats them."""
        chosen, lacking = [], 0 if self.database else (self.size or 0) / MIB
        large, small = itertools.cycle(_LARGE), itertools.cycle(_SMALL)
        while lacking > 0:
            chosen.append(next(large if lacking > sum(_SMALL.values()) else small))
            lacking -= (_LARGE | _SMALL)[chosen[-1]]
        return chosen

    @property
    def _db(self) -> str:
        names = [Path(self.database).name] if self.database else range(len(self._volumes))
        return shlex.quote(" ".join(f"db/{name}" for name in names))
