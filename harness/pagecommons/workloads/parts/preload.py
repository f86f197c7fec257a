"""Fills the caches with files that a workload would take minutes to touch all of."""

import shlex
from typing import Annotated

from pydantic import Field

from pagecommons.base.units import KIB
from pagecommons.workloads import fio
from pagecommons.workloads.parts.application import GRACE_S
from pagecommons.workloads.workload import Stage

Passes = Annotated[int, Field(ge=0, le=100)]

_SLOWEST_BYTES_PER_S = 512 * KIB
_SLOWEST_FILES_PER_S = 10


def read(stage: Stage, folder: str, passes: int, size: int) -> None:
    """Read the large files under `folder` in shuffled blocks, once a pass.  `size` is their sum."""
    options = ["--readonly", "--allow_file_create=0"]
    options += fio.job("preload", rw="randread", bs=64 * KIB, loops=passes, randseed=stage.seed)
    steps = [
        f"cd {shlex.quote(f'{stage.folder}/{folder}')}",
        "files=$(find . -type f -size +1M -printf %P:)",
        f'[ -z "$files" ] || {shlex.join(fio.command(options))} --filename="${{files%:}}"',
    ]
    timeout = GRACE_S + passes * size / _SLOWEST_BYTES_PER_S
    if output := stage.script("preload", steps, timeout, "fio"):
        fio.parse_reads(output)


def read_in_order(stage: Stage, folder: str, passes: int, size: int, files: int) -> None:
    """Read every file under `folder`, which is quoted, whole and in order of name, once a pass."""
    once = "find . -type f -print0 | LC_ALL=C sort -z | xargs -0 -r cat >/dev/null"
    timeout = GRACE_S + passes * (size / _SLOWEST_BYTES_PER_S + files / _SLOWEST_FILES_PER_S)
    stage.script("preload", [f"cd {folder}", *[once] * passes], timeout, "cat")
