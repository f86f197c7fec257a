"""Child processes that do not outlive the command that started them."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from pagecommons.base.errors import PagecommonsError

Argv = Sequence[str | Path]

_TAIL_LINES = 25
# Debian keeps mke2fs and depmod here, off an ordinary user's PATH.
_SYSTEM_PATH = "/usr/sbin:/sbin"


class CommandError(PagecommonsError):
    """A program on the host is missing, or failed."""


def find(program: str) -> str | None:
    """Return the path of a program, or None if it is not installed."""
    return shutil.which(program, path=f"{os.environ.get('PATH', os.defpath)}:{_SYSTEM_PATH}")


def resolve(argv: Argv) -> list[str]:
    """Return `argv` as strings, with its program's full path."""
    program = find(str(argv[0]))
    if program is None:
        raise CommandError(f"{argv[0]} is not installed; `./invoke doctor` says what is missing")
    return [program, *map(str, argv[1:])]


def tethered(argv: Argv) -> list[str]:
    """Return a command line that runs `argv`, and is killed when the calling *thread* ends."""
    return resolve(["setpriv", "--pdeathsig", "KILL", "--", *resolve(argv)])


def tail(text: str, lines: int = _TAIL_LINES) -> str:
    """Return the last lines of a program's output, indented for quoting."""
    return "\n".join(f"    {line}" for line in text.splitlines()[-lines:])


def run(
    argv: Argv,
    *,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    stdin: str = "",
    log: Path | None = None,
    check: bool = True,
) -> subprocess.CompletedProcess[str]:
    """Run a program to its end.  `env` adds to the environment.

    Its output is returned, or appended to `log` if one is given.
    """
    with (log or Path(os.devnull)).open("a") as stream:
        result = subprocess.run(
            tethered(argv),
            cwd=cwd,
            env={**os.environ, **(env or {})},
            input=stdin,
            stdout=stream if log else subprocess.PIPE,
            stderr=stream if log else subprocess.PIPE,
            text=True,
            errors="surrogateescape",
            check=False,
        )
    if check and result.returncode:
        output = log.read_text(errors="replace") if log else result.stdout + result.stderr
        where = f"\nThe full log is {log}" if log else ""
        raise CommandError(
            f"{shlex.join(map(str, argv))} failed with status {result.returncode}:\n"
            f"{tail(output)}{where}"
        )
    return result
