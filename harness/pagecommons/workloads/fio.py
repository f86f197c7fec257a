"""fio: buffered reads of one large file."""

import json
import re
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Duration, Size, one_of
from pagecommons.base.units import KIB, MIB, format_size
from pagecommons.workloads.workload import Outcome, Stage, Workload, WorkloadError, failure

_FILE = "fio.data"
# A line of the log that follows the JSON: milliseconds, and reads a second since the last line.
_RATE = re.compile(r"^([0-9]{1,15}), ([0-9]{1,15}), 0, ", re.MULTILINE)
_BEGIN = "begin"
_PATTERNS = {"random": "randread", "sequential": "read"}
_COMMON = (
    *("--output-format=json", "--ioengine=psync", "--thread", "--disk_util=0"),
    "--invalidate=0",  # or each job starts by dropping the file's cache
    "--fadvise_hint=0",  # or it changes the kernel's readahead
    "--randrepeat=0",  # or fio 3.33 ignores randseed
)

# Bounds on the wait for a guest that hangs, far below the speed of any that works.
_GRACE_S = 120
_SLOWEST_BYTES_PER_S = 2 * MIB
_SLOWEST_OPS_PER_S = 100

BlockSize = Annotated[Size, Field(ge=512, le=MIB, multiple_of=512)]


@dataclass(frozen=True)
class Reads:
    """What one fio job read."""

    ops: int
    bytes: int
    seconds: float
    latency_us: float
    latency_p99_us: float

    @property
    def metrics(self) -> dict[str, float]:
        """As a workload reports them."""
        return {
            "ops_per_s": self.ops / self.seconds,
            "latency_us": self.latency_us,
            "latency_p99_us": self.latency_p99_us,
        }


def command(options: Sequence[str]) -> list[str]:
    """Return fio's command.  Options before the first `job` apply to every job."""
    return ["fio", *_COMMON, *options]


def execute(stage: Stage, step: str, options: Sequence[str], timeout: float) -> str:
    """Run fio and return its output."""
    return stage.run(step, command(options), timeout)


def job(name: str, **options: object) -> list[str]:
    """Return the options of a job that starts when those before it have ended."""
    return [f"--name={name}", "--stonewall", *(f"--{k}={v}" for k, v in options.items())]


def fill(stage: Stage, path: str, size: int) -> None:
    """Write a file of seeded, incompressible data."""
    options = job(
        "fill",
        filename=path,
        rw="write",
        bs=MIB,
        size=size,
        refill_buffers=1,
        scramble_buffers=0,  # it would stamp each block with the time
        randseed=stage.seed,
        end_fsync=1,
    )
    parse_jobs(execute(stage, "fill", options, _GRACE_S + size / _SLOWEST_BYTES_PER_S))


def parse_reads(output: str) -> list[Reads]:
    """Return what each job of fio's JSON output read."""
    try:
        jobs = (entry for entry in parse_jobs(output) if entry["jobname"] != _BEGIN)
        found = [_reads(entry["read"], output) for entry in jobs]
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise _failure(f"fio's result is incomplete ({error})", output) from error
    if not found:
        raise _failure("fio ran no job", output)
    return found


def parse_timed(output: str, duration: float) -> Reads:
    """Return what the first job read, which was to run for `duration` seconds."""
    done = parse_reads(output)[0]
    # When fio is told to stop, it still prints a well-formed result.
    if done.seconds < 0.95 * duration:
        raise _failure(f"fio stopped after {done.seconds:g} s of {duration:g}", output)
    return done


def parse_jobs(output: str) -> list[dict[str, Any]]:
    """Return the jobs in fio's JSON output, unless one failed."""
    # Notes and warnings come before the JSON.
    start = re.search(r"^\{", output, re.MULTILINE)
    try:
        jobs = json.JSONDecoder().raw_decode(output, start.start() if start else 0)[0]["jobs"]
        errors = [(entry["jobname"], entry["error"]) for entry in jobs]
    except (KeyError, TypeError, ValueError) as error:
        raise _failure("fio printed no valid result", output) from error
    if not errors:
        raise _failure("fio ran no job", output)
    for name, number in errors:
        if number:
            raise _failure(f"fio's job {name!r} failed with error {number}", output)
    return list(jobs)


def _reads(read: dict[str, Any], output: str) -> Reads:
    if read["total_ios"] <= 0 or read["runtime"] <= 0:
        raise _failure("fio read nothing", output)
    if read["short_ios"]:
        raise _failure(f"{read['short_ios']} of fio's reads came short", output)
    return Reads(
        ops=int(read["total_ios"]),
        bytes=int(read["io_bytes"]),
        seconds=read["runtime"] / 1000,
        latency_us=read["clat_ns"]["mean"] / 1000,
        latency_p99_us=read["clat_ns"]["percentile"]["99.000000"] / 1000,
    )


def _progress(output: str, done: Reads) -> list[tuple[float, int]]:
    """Sum the readers' logs.  They follow each other, so time goes back where one begins."""
    ends: dict[int, float] = {}
    counts: defaultdict[int, float] = defaultdict(float)
    before, line = 0.0, 0
    for milliseconds, rate in _RATE.findall(output):
        if (now := int(milliseconds) / 1000) <= before:
            before, line = 0.0, 0
        if now < done.seconds:
            ends[line] = max(ends.get(line, 0), now)
            counts[line] += int(rate) * (now - before)
        before, line = now, line + 1
    totals = (min(round(ops), done.ops) for ops in accumulate(counts.values()))
    return [*zip(sorted(ends.values()), totals, strict=True), (done.seconds, done.ops)]


def _failure(problem: str, output: str) -> WorkloadError:
    notes = "\n".join(line for line in output.splitlines() if line.startswith("fio:"))
    return failure(problem, notes or output)


class Fio(Workload):
    """Reads at uniformly random offsets, or in a loop from start to end."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        "ops_per_s": Metric("ops/s", "higher", timed=True),
        "latency_us": Metric("us", "lower", timed=True),
        "latency_p99_us": Metric("us", "lower", timed=True),
    }

    pattern: Annotated[str, one_of("pattern", _PATTERNS)] = "random"
    file_size: Annotated[Size, Field(ge=MIB)]
    block_size: BlockSize = 4 * KIB
    readers: Annotated[int, Field(ge=1, le=64)] = 1
    duration: Annotated[Duration, Field(ge=0.1, le=7 * 24 * 3600)]
    warmup_passes: Annotated[int, Field(ge=0, le=100)] = 0
    warmup_block_size: BlockSize = 64 * KIB
    settle: Size = 0

    @model_validator(mode="after")
    def _whole_blocks(self) -> Self:
        if self.readers > 1 and self.pattern != "random":
            raise BadKeyError("readers", "must be 1 for a scan: the others would follow the first")
        if MIB % self.warmup_block_size:
            raise BadKeyError("warmup_block_size", "must be a power of two")
        if 0 < self.settle < self.block_size:
            raise BadKeyError("settle", f"is less than a block, {format_size(self.block_size)}")
        return self

    @model_serializer(mode="wrap")
    def _dump(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave one reader unsaid, so that a run's settings equal those of runs without the key."""
        return {key: value for key, value in dump(self).items() if (key, value) != ("readers", 1)}

    @property
    def data_size(self) -> int:
        return self.file_size // MIB * MIB

    @property
    def data_key(self) -> str:
        return f"{_FILE} {self.data_size}"

    @property
    def starts_cold(self) -> bool:
        return not self.warmup_passes and not self.settle

    def prepare(self, stage: Stage) -> None:
        fill(stage, f"{stage.folder}/{_FILE}", self.data_size)

    def warm(self, stage: Stage) -> None:
        """Read every block in shuffled passes, then `settle` bytes as the measurement will.

        Large blocks fill the caches cheaply, but leave runs of cached pages that set off
        readahead.  Settling replaces them with what the measured reads leave.
        """
        options = []
        for number in range(1, self.warmup_passes + 1):
            # fio's random map, on by default, visits each block once.
            options += job(
                f"pass{number}",
                rw="randread",
                bs=self.warmup_block_size,
                randseed=self._seed(stage, number),
            )
        if self.settle:
            seed = self._seed(stage, self.warmup_passes + 1)
            options += job("settle", **self._access(seed), io_size=self.settle)
        timeout = (
            _GRACE_S
            + self.warmup_passes * self.data_size / _SLOWEST_BYTES_PER_S
            + self.warmup_passes * self.data_size / self.warmup_block_size / _SLOWEST_OPS_PER_S
            + self.settle / self.block_size / _SLOWEST_OPS_PER_S
        )
        output = execute(stage, "warm", self._file(stage) + options, timeout)
        if any(done.bytes < self.data_size for done in parse_reads(output)[: self.warmup_passes]):
            raise _failure("fio stopped in the middle of a warm-up pass", output)

    def run(self, stage: Stage) -> str:
        measure = {
            **self._access(self._seed(stage, 0)),
            "time_based": 1,
            "runtime": f"{round(self.duration * 1000)}ms",
            "write_iops_log": f"{stage.runtime}/fio",
            "log_avg_msec": 1000,
        }
        if self.readers == 1:
            options = job("measure", **measure, exec_prerun=stage.begin)
        else:
            # A job of its own, or each reader would start the counters anew.
            options = job(_BEGIN, rw="read", bs=512, io_size=512, exec_prerun=stage.begin)
            # fio derives each thread's offsets from the seed and the thread's number.
            options += job("measure", **measure, numjobs=self.readers, group_reporting=1)
        steps = [
            f"mkdir -p {stage.runtime}",
            shlex.join(command(self._file(stage) + options)),
            f"cat {stage.runtime}/fio_iops.*",
        ]
        return stage.script("measure", steps, _GRACE_S + self.duration, "fio")

    def parse(self, output: str) -> Outcome:
        done = parse_timed(output, self.duration)
        return Outcome(done.ops, done.metrics, _progress(output, done))

    def _access(self, seed: int) -> dict[str, object]:
        return {
            "rw": _PATTERNS[self.pattern],
            "bs": self.block_size,
            "norandommap": 1,
            "randseed": seed,
        }

    def _file(self, stage: Stage) -> list[str]:
        # Left alone, fio would quietly write a file that is missing or short.
        guarded = ["--readonly", "--allow_file_create=0"]
        return [*guarded, f"--filename={stage.folder}/{_FILE}", f"--size={self.data_size}"]

    @staticmethod
    def _seed(stage: Stage, step: int) -> int:
        """Return a step's own seed: replayed offsets would find their pages cached."""
        return stage.seed * 1000 + step
