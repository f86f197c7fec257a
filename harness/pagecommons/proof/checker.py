"""Runs fscheck, the model checker for file contents in vm-images/tools/fscheck/."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pagecommons.base.errors import InputError

if TYPE_CHECKING:
    from pagecommons.machine import Guest

MAX_PROCESSES = 16

_TOTAL = re.compile(r"^(seed|operations|bytes_compared|mismatches) ([0-9]{1,20})\n", re.MULTILINE)
_OPERATION = re.compile(r"^operation (\w+) ([0-9]{1,20})\n", re.MULTILINE)
_UNSUPPORTED = re.compile(r"^unsupported (\w+)\n", re.MULTILINE)
_VERDICT = re.compile(r"^result (passed|failed)\n\Z", re.MULTILINE)
_REPLAY = re.compile(r"^Replay: (.+)\n", re.MULTILINE)


@dataclass(frozen=True)
class Check:
    """One run.  It ends at the first of its limits; with none, on SIGTERM, SIGINT or SIGHUP."""

    seed: int
    folder: str = "/data"
    operations: int | None = None
    seconds: float | None = None
    processes: int = 1
    remount: str | None = None
    """The shell command that mounts the folder's file system again, which nobody else may use."""
    cgroup: str | None = "/sys/fs/cgroup/fscheck"
    """The cgroup to run in and reclaim from.  It is created if need be."""
    files: int | None = None
    file_size: int | None = None
    """The most that a file grows to, in bytes."""
    skip: tuple[str, ...] = ()
    """Operations to leave out."""

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**64:
            raise InputError(f"the checker's seed must be from 0 to 2**64 - 1, not {self.seed}")
        if not 1 <= self.processes <= MAX_PROCESSES:
            raise InputError(f"the checker runs 1 to {MAX_PROCESSES} processes")
        for name in ("operations", "seconds", "files", "file_size"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"the checker's {name} must be above 0, not {value}")

    def argv(self) -> list[str]:
        """Return the command to run in the guest."""
        options = {
            "seed": self.seed,
            "operations": self.operations,
            "seconds": self.seconds,
            "processes": self.processes,
            "remount": self.remount,
            "cgroup": self.cgroup,
            "files": self.files,
            "file-size": self.file_size,
            "skip": ",".join(self.skip) or None,
        }
        given = (f"--{name}={value}" for name, value in options.items() if value is not None)
        return ["fscheck", *given, "--", self.folder]


@dataclass(frozen=True)
class Report:
    """What a run did and found."""

    operations: int
    by_operation: Mapping[str, int]
    """How often each operation completed, leaving out the unsupported and the skipped."""
    bytes_compared: int
    mismatches: int
    """Reads and sizes that differed from the model.  A run stops at its first."""
    failure: str
    """Empty if the run passed.  Otherwise why not, be it a mismatch, an error or a hang."""
    unsupported: tuple[str, ...] = ()
    replay: str = ""
    """The shell command that repeats a failed run, if it got far enough to print one."""


def parse(stdout: str, stderr: str, status: int) -> Report:
    """Read fscheck's output.  A run that was cut short has failed, whatever its status."""
    totals = {name: int(value) for name, value in _TOTAL.findall(stdout)}
    replay = _REPLAY.search(stderr)
    return Report(
        operations=totals.get("operations", 0),
        by_operation={name: int(count) for name, count in _OPERATION.findall(stdout)},
        bytes_compared=totals.get("bytes_compared", 0),
        mismatches=totals.get("mismatches", 0),
        failure=_failure(stdout, stderr.strip(), status, totals),
        unsupported=tuple(_UNSUPPORTED.findall(stdout)),
        replay=replay[1] if replay else "",
    )


def run(guest: Guest, check: Check) -> Report:
    """Run a check to its end.  A failure is in the report, and is not raised."""
    if check.operations is None and check.seconds is None:
        raise InputError("the checker needs a number of operations or of seconds to end")
    # fscheck itself gives up on an operation that hangs.
    result = guest.run(check.argv(), timeout=None, check=False)
    return parse(result.stdout, result.stderr, result.status)


def _failure(stdout: str, stderr: str, status: int, totals: Mapping[str, int]) -> str:
    match = _VERDICT.search(stdout)
    verdict = match[1] if match else None
    if verdict == "passed" and status == 0 and totals.get("mismatches") == 0:
        return ""
    if verdict == "failed" and stderr:
        return stderr
    seed = f" with seed {totals['seed']}" if "seed" in totals else ""
    summary = f"fscheck{seed} ended with status {status} and an incomplete report"
    return f"{summary}:\n{stderr}" if stderr else summary
