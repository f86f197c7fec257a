"""Child processes that do not outlive the command that started them."""

import os
import shlex
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from pagecommons.base.errors import PagecommonsError

Argv = Sequence[str | Path]

_TAIL_LINES = 25
# Debian keeps mke2fs and depmod here, off an ordinary user's PATH.
SYSTEM_PATH = "/usr/sbin:/sbin"
_GRACE_S = 5.0
# The parent-death signal reaches one process, and make would leave its compilers behind.
# So a shell takes the signal and passes it to the whole process group.
_GUARD = """
trap 'trap "" TERM; kill -s TERM 0; wait; exit 143' TERM
exec 3<&0
"$@" <&3 3<&- &
wait $!
"""


class CommandError(PagecommonsError):
    """A program on the host is missing, or failed."""


def find(program: str) -> str | None:
    """Return the path of a program, or None if it is not installed."""
    return shutil.which(program, path=f"{os.environ.get('PATH', os.defpath)}:{SYSTEM_PATH}")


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
    inherit: bool = True,
    stdin: str = "",
    log: Path | None = None,
    check: bool = True,
) -> subprocess.CompletedProcess[str]:
    """Run a program to its end.  Neither it nor its children outlive the caller.

    `env` adds to the environment, or replaces it if `inherit` is false.
    The output is returned, or appended to `log` if one is given.
    """
    guarded = ["setpriv", "--pdeathsig", "TERM", "--", "/bin/sh", "-c", _GUARD, "sh"]
    with (
        (log or Path(os.devnull)).open("a") as stream,
        subprocess.Popen(
            resolve(guarded) + resolve(argv),
            cwd=cwd,
            env={**(os.environ if inherit else {}), **(env or {})},
            stdin=subprocess.PIPE,
            stdout=stream if log else subprocess.PIPE,
            stderr=stream if log else subprocess.PIPE,
            text=True,
            errors="surrogateescape",
            # Not a new session, which the scheduler would exempt from the caller's `nice`.
            process_group=0,
        ) as child,
    ):
        try:
            stdout, stderr = child.communicate(stdin)
        except BaseException:
            _end_group(child)
            raise
    result = subprocess.CompletedProcess(list(map(str, argv)), child.returncode, stdout, stderr)
    if check and result.returncode:
        output = log.read_text(errors="replace") if log else result.stdout + result.stderr
        where = f"\nThe full log is {log}" if log else ""
        raise CommandError(
            f"{shlex.join(result.args)} failed with status {result.returncode}:\n"
            f"{tail(output)}{where}"
        )
    return result


def _end_group(child: subprocess.Popen[str]) -> None:
    """End a child and its children, giving them time to remove half-written files."""
    with suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE_S)
            return
        os.killpg(child.pid, signal.SIGKILL)
