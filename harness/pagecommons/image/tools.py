"""Our own files in the guests: init, its configuration, and the programs in vm-images/tools/."""

import shutil
from functools import partial
from pathlib import Path

from pagecommons.base import cache, process, ui

# Static, so that a tool runs whichever C library the root file system was pinned with.
_CFLAGS = ("-O2", "-Wall", "-static", "-s", "-pthread")


def build(source: Path) -> Path:
    """Return a cache entry laid out as the guests' /usr/local, and named by its sources' hash."""
    code = sorted(source.glob("tools/*.[ch]"))
    named = [part for file in code for part in (file.name, cache.key(file))]
    name = cache.key(*_CFLAGS, source / "init", source / "etc", *named)
    return cache.entry("tools", name, partial(_make, source))


def _make(source: Path, folder: Path) -> None:
    shutil.copytree(source / "etc", folder / "etc")
    (folder / "sbin").mkdir()
    shutil.copyfile(source / "init", folder / "sbin/init")
    (folder / "sbin/init").chmod(0o755)
    (folder / "bin").mkdir()
    for file in sorted(source.glob("tools/*.c")):
        result = process.run(["gcc", *_CFLAGS, "-o", folder / "bin" / file.stem, file, "-lm"])
        if result.stderr:
            ui.say(result.stderr.rstrip())
