"""Removes what the cache no longer needs."""

import shutil
import time
from collections.abc import Collection, Iterator
from pathlib import Path

from pagecommons.base import cache

_DAY_S = 24 * 3600


def entries() -> Iterator[Path]:
    """Yield the cache's entries, whole or partial.

    Each has left a lock file.  That tells it from a user's own folder, should
    PAGECOMMONS_CACHE name a place that has some.
    """
    locks = {path.name for path in cache.directory("locks").iterdir()}
    for path in sorted(cache.directory().glob("*/*")):
        ours = f"{path.parent.name}-{path.name.removesuffix('.partial')}" in locks
        if ours and path.is_dir() and not path.is_symlink():
            yield path


def stale(days: float) -> list[Path]:
    """Return the entries unused for that long, except the latest of each sort."""
    by_age = sorted(entries(), key=lambda path: path.stat().st_mtime)
    whole = [path for path in by_age if path.suffix != ".partial"]
    # The sort is the folder and the name before its hash, as in kernels/debug-<hash>.
    latest = {(path.parent, path.name.rpartition("-")[0]): path for path in whole}.values()
    limit = time.time() - days * _DAY_S
    kept = {*latest, *(path for path in whole if path.stat().st_mtime > limit)}
    return [path for path in by_age if path not in kept]


def remove(doomed: Collection[Path]) -> None:
    """Remove entries.  The caller has the cache alone."""
    for path in sorted(doomed, key=lambda path: path.suffix != ".partial"):
        # Renamed first, so that an interruption leaves no half entry that looks whole.
        partial = path.with_name(f"{path.name.removesuffix('.partial')}.partial")
        shutil.rmtree(path.rename(partial))
