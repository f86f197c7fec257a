"""The folders of running guests, under `run` in the cache."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pagecommons.base import cache

_PREFIX = "command-"


@contextmanager
def _locked(folder: Path, flags: int = 0) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | flags)
        yield
    finally:
        os.close(descriptor)


def sweep() -> None:
    """Remove the folders that killed commands left."""
    top = cache.directory("run")
    with _locked(top):
        for folder in top.glob(f"{_PREFIX}*"):
            with suppress(BlockingIOError, FileNotFoundError), _locked(folder, fcntl.LOCK_NB):
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def temporary() -> Iterator[Path]:
    """Yield a new folder that is this command's alone."""
    sweep()
    top = cache.directory("run")
    with ExitStack() as stack:
        # A sweep must not find the folder before it is locked.
        with _locked(top):
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=top))
            stack.enter_context(_locked(folder))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        yield folder
