"""The cache of sources, objects and images, which all clones and commands share."""

import fcntl
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from pagecommons.base import ui
from pagecommons.base.errors import InputError, PagecommonsError

_KEY_LENGTH = 16
_uses: list[TextIO] = []


def directory(*parts: str) -> Path:
    """Return the cache, or a folder in it, and create it if need be."""
    if chosen := os.environ.get("PAGECOMMONS_CACHE"):
        top = Path(chosen)
    else:
        top = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pagecommons"
    path = top.resolve().joinpath(*parts)
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot create the cache folder {path}: {error.strerror}. "
            "Set PAGECOMMONS_CACHE to a writable folder."
        ) from error
    return path


def key(*inputs: str | bytes | Path) -> str:
    """Return a short hash of texts, and of the contents of files and folders."""
    digest = hashlib.sha256()

    def add(data: bytes) -> None:
        digest.update(len(data).to_bytes(8, "little") + data)

    for item in inputs:
        if isinstance(item, str):
            add(os.fsencode(item))
        elif isinstance(item, bytes):
            add(item)
        elif item.is_dir():
            for file in sorted(path for path in item.rglob("*") if path.is_file()):
                add(os.fsencode(file.relative_to(item)))
                add(key(file).encode())
        else:
            with item.open("rb") as stream:
                add(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:_KEY_LENGTH]


@contextmanager
def lock(name: str) -> Iterator[None]:
    """Hold the named lock against other commands.  It ends with its holder, however that ends."""
    with (directory("locks") / name).open("a") as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            with ui.step(f"Waiting for another command to release {name}"):
                fcntl.flock(stream, fcntl.LOCK_EX)
        yield


@contextmanager
def in_use() -> Iterator[None]:
    """Keep `clean` from pruning the cache under this command."""
    with (directory("locks") / "in-use").open("a") as stream:
        fcntl.flock(stream, fcntl.LOCK_SH)
        _uses.append(stream)
        try:
            yield
        finally:
            _uses.remove(stream)


@contextmanager
def alone() -> Iterator[None]:
    """Have the cache to this command alone, or raise at once if another is using it."""
    with in_use():
        # A process's own shared locks would stand in its way.
        *others, mine = _uses
        for stream in others:
            fcntl.flock(stream, fcntl.LOCK_UN)
        try:
            try:
                fcntl.flock(mine, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PagecommonsError(
                    f"another command is using {directory()}; try again when it has ended"
                ) from None
            yield
        finally:
            for stream in (mine, *others):
                fcntl.flock(stream, fcntl.LOCK_SH)


def entry(kind: str, name: str, make: Callable[[Path], None]) -> Path:
    """Return the immutable folder `kind`/`name`, having `make` fill it the first time.

    The folder appears whole or not at all.  Its modification time is its last use.
    """
    path = directory(kind) / name
    if not path.is_dir():
        with lock(f"{kind}-{name}"):
            if not path.is_dir():
                partial = path.with_name(f"{name}.partial")
                shutil.rmtree(partial, ignore_errors=True)
                partial.mkdir()
                try:
                    make(partial)
                    partial.rename(path)
                finally:
                    shutil.rmtree(partial, ignore_errors=True)
    os.utime(path)
    return path
