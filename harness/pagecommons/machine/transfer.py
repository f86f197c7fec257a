"""Copies files to and from a guest, over a plain command: quicker to start than SFTP."""

import os
import shlex
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from pagecommons.base.errors import InputError
from pagecommons.machine.job import Completed, Streams

Runner = Callable[[str, Streams, Callable[[], int]], Completed]

# A regular file is replaced whole, which also works while it is being executed.
_RECEIVE = """\
dst={dst} name={name}
case $dst in */) dst=$dst$name ;; *) [ -d "$dst" ] && dst=$dst/$name ;; esac
if [ -L "$dst" ]; then dst=$(readlink -f -- "$dst") || exit; fi
case $dst in /dev/shm/*) ;; /dev/* | /proc/* | /sys/*) exec cat >"$dst" ;; esac
draft=$(dirname -- "$dst")/.push.$$
trap 'rm -f -- "$draft"' EXIT
cat >"$draft" && [ "$(stat -c %s -- "$draft")" -ge {size} ] &&
    chmod {mode:o} -- "$draft" && mv -fT -- "$draft" "$dst"
"""


def push(run: Runner, src: Path, dst: str) -> None:
    """Copy the host's file `src` to `dst`."""
    try:
        with src.open("rb") as stream:
            about = os.fstat(stream.fileno())
            script = _RECEIVE.format(
                dst=shlex.quote(dst),
                name=shlex.quote(src.name),
                size=about.st_size if about.st_blocks else 0,
                mode=stat.S_IMODE(about.st_mode) & 0o777,
            )
            moved = stream.tell if stream.seekable() else lambda: 0
            result = run(script, Streams(stdin=stream), moved)
    except OSError as error:
        raise InputError(f"cannot read {src}: {error.strerror}") from error
    if result.status:
        raise InputError(f"cannot write {dst} in the guest: {_reason(result)}")


def pull(run: Runner, src: str, dst: Path) -> None:
    """Copy the guest's file `src` to `dst`."""
    received = 0
    try:
        if dst.is_dir():
            dst /= PurePosixPath(src).name
        with _replacing(dst) as stream:

            def receive(data: bytes) -> None:
                nonlocal received
                received += stream.write(data)

            result = run(f"cat <{shlex.quote(src)}", Streams(stdout=receive), lambda: received)
            if result.status:
                raise InputError(f"cannot read {src} in the guest: {_reason(result)}")
    except OSError as error:
        raise InputError(f"cannot write {dst}: {error.strerror}") from error


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` if the block ends well."""
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    draft = target.with_name(f".pull.{os.urandom(6).hex()}")
    try:
        with draft.open("xb") as stream:
            yield stream
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _reason(result: Completed) -> str:
    """Return the system's message at the end of a tool's complaint."""
    first = result.stderr.strip().partition("\n")[0]
    return first.rpartition(": ")[2] or f"status {result.status}"
