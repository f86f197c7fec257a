"""Runs one step as a command of our own, so that its crash or its hang loses no other."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from pagecommons.base import process, project
from pagecommons.nightly import warden

# `test` gives its fixtures 30 s to end their guests.
GRACE_S = 45.0

_TAIL_BYTES = 1 << 16
_MESSAGE_LINES = 60


def run(
    words: Sequence[str], environment: Mapping[str, str], log: Path, seconds: float
) -> int | None:
    """Return a command's status, or None if it had to be stopped.  It leaves no process behind."""
    watched = [sys.executable, "-I", "-S", warden.__file__, str(GRACE_S), *project.command()]
    log.parent.mkdir(parents=True, exist_ok=True)
    with (
        log.open("wb") as output,
        subprocess.Popen(
            process.resolve(["setpriv", "--pdeathsig", "TERM", "--", *watched, *words]),
            env={**os.environ, **environment},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            # So that it hears of Ctrl-C once, from here.
            process_group=0,
        ) as child,
    ):
        try:
            return child.wait(seconds)
        except subprocess.TimeoutExpired:
            return None
        finally:
            child.terminate()
            child.wait()


def last_words(log: Path) -> str:
    """Return the message with which a command failed, or else the end of its output."""
    with log.open("rb") as stream:
        stream.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        text = "\n" + stream.read().decode(errors="replace")
    _, found, message = text.rpartition("\nerror: ")
    if found:
        return "\n".join(message.strip().splitlines()[:_MESSAGE_LINES])
    lines = text.strip().splitlines() or ["it printed nothing"]
    # A traceback has its point at the end.
    return f"{lines[-1]}\n{process.tail(text.strip())}"
