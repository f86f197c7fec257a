"""Postmark: a mail server's small files are read, appended to, created and deleted."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Size
from pagecommons.base.units import KIB, MIB
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.application import GRACE_S, Application
from pagecommons.workloads.workload import Outcome, Stage, failure

_FILES_PER_FOLDER = 1000
_DISK_PER_INODE = 16 * KIB
_SLOWEST_OPS_PER_S = 2
_TICK = re.compile(r"^#tick ([0-9]{1,18})$", re.MULTILINE)
_TOOK = re.compile(r"^#took ([0-9]{1,18})$", re.MULTILINE)
_COUNT = r"^\s+([0-9]{{1,18}}) {} \([0-9]+ per second\)$"

# Postmark creates its files, does its transactions and deletes them in one run, and times them in
# whole seconds.  So its output is read as it comes, and it is stopped between the phases.
# It prints a dot for each tenth of the transactions.
_READ_UNTIL = """seen=
until [[ $seen == *'{text}' ]]; do
    IFS= read -r -N1 character || {{ echo "$seen"; echo 'Postmark ended early.'; exit 1; }}
    seen+=$character
    {each}
done <output
kill -STOP $(<pid)"""
_ON_DOT = """if [[ $character == . ]]; then echo "#tick $((${EPOCHREALTIME/.} - start))"; fi"""


class Postmark(Application):
    """An operation is a transaction: a read or an append, then a creation or a deletion."""

    METRICS: ClassVar[Mapping[str, Metric]] = timing.THROUGHPUT

    size: Annotated[Size, Field(ge=MIB)]
    transactions: Annotated[int, Field(ge=100, le=10**9, multiple_of=10)]
    min_file_size: Annotated[Size, Field(ge=1)] = 512
    max_file_size: Annotated[Size, Field(ge=1, le=256 * MIB)] = 64 * KIB

    @model_validator(mode="after")
    def _has_files(self) -> Self:
        if self.min_file_size >= self.max_file_size:
            raise BadKeyError("min_file_size", "must be less than max_file_size")
        if self._files < 100:
            raise BadKeyError("size", "must hold at least 100 files of the mean size")
        return self

    @property
    def needed_packages(self) -> Sequence[str]:
        return ("postmark",)

    @property
    def data_size(self) -> int:
        return 0

    @property
    def working_set(self) -> int:
        return self.size

    @property
    def scratch_size(self) -> int:
        """Appends can take every file to the largest size."""
        return self._files * max(self.max_file_size + 4 * KIB, _DISK_PER_INODE) * 5 // 4

    @property
    def starts_cold(self) -> bool:
        return False

    def warm(self, stage: Stage) -> None:
        """Have Postmark create its files, and hold it there."""
        settings = [
            f"set location {stage.folder}",
            f"set seed {stage.seed % (1 << 31) or 1 << 30}",
            f"set size {self.min_file_size} {self.max_file_size}",
            f"set number {self._files}",
            f"set subdirectories {1 + self._files // _FILES_PER_FOLDER}",
            f"set transactions {self.transactions}",
            *("run", "quit"),
        ]
        steps = [
            "printf '%s\\n' " + " ".join(f"'{line}'" for line in settings) + " >settings",
            "mkfifo output",
            # Read and write: it then outlives each of its readers.
            "setsid postmark settings 1<>output 2>&1 </dev/null & echo $! >pid",
            _READ_UNTIL.format(text="Performing transactions", each=""),
            'echo "$seen"; sync',
        ]
        self._bash(stage, "warm", steps, self._files)

    def run(self, stage: Stage) -> str:
        steps = [
            # Open throughout, so that no output is lost once Postmark has ended.
            "exec 3<output",
            stage.begin,
            "start=${EPOCHREALTIME/.}; kill -CONT $(<pid)",
            _READ_UNTIL.format(text="Done", each=_ON_DOT),
            'echo "#took $((${EPOCHREALTIME/.} - start))"; echo "$seen"',
            stage.end,
            "kill -CONT $(<pid); cat <&3",
        ]
        return self._bash(stage, "measure", steps, self.transactions + self._files)

    def parse(self, output: str) -> Outcome:
        if re.search(r"^\.*Error", output, re.MULTILINE):
            raise failure("Postmark reported an error", output)
        counts = {
            name: int(found[1])
            for name in ("created", "read", "appended", "deleted")
            if (found := re.search(_COUNT.format(name), output, re.MULTILINE))
        }
        took = _TOOK.search(output)
        if len(counts) < 4 or not took or not int(took[1]) or "written" not in output:
            raise failure("Postmark printed no whole report", output)
        # It skips an append to a file that has the largest size.
        if not self.transactions / 2 <= counts["read"] + counts["appended"] <= self.transactions:
            raise failure(f"Postmark did not do {self.transactions} transactions", output)
        if counts["created"] != counts["deleted"]:
            raise failure("Postmark did not find all of its files again", output)
        seconds, ticks = int(took[1]) / 1e6, _TICK.findall(output)[-10:]
        # A dot comes as its tenth begins.
        progress = [(int(at) / 1e6, n * self.transactions // 10) for n, at in enumerate(ticks)][1:]
        metrics = {"ops_per_s": self.transactions / seconds}
        return Outcome(self.transactions, metrics, [*progress, (seconds, self.transactions)])

    @property
    def _files(self) -> int:
        return 2 * self.size // (self.min_file_size + self.max_file_size)

    @staticmethod
    def _bash(stage: Stage, step: str, commands: Sequence[str], work: int) -> str:
        argv = ["bash", "-ec", "\n".join([f"cd {stage.runtime}", *commands])]
        return stage.run(step, argv, GRACE_S + work / _SLOWEST_OPS_PER_S, "Postmark")
