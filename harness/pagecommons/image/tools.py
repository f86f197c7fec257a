"""Our own files in the guests: init, its configuration, and the C code in vm-images/."""

import shutil
from functools import partial
from pathlib import Path

from pagecommons.base import cache, process, ui

# Static, so that a tool runs whichever C library the root file system was pinned with.
_CFLAGS = ("-O2", "-Wall", "-static", "-s", "-pthread")
# Where the other files in a program's folder go.
_COMPANIONS = {".8": "share/man/man8", ".service": "lib/systemd/system", ".conf": "share/{program}"}


def build(source: Path) -> Path:
    """Return a cache entry laid out as the guests' /usr/local, and named by its sources' hash."""
    code = sorted([*source.glob("tools/*.[ch]"), *source.glob("tools/*/*.[ch]")])
    code += [*sorted(source.glob("libraries/*.c")), *_companions(source)]
    named = [part for file in code for part in (str(file.relative_to(source)), cache.key(file))]
    name = cache.key(*_CFLAGS, source / "init", source / "etc", *named)
    return cache.entry("tools", name, partial(_make, source))


def _make(source: Path, folder: Path) -> None:
    # File by file, to leave behind the modes of a read-only installation.
    for file in filter(Path.is_file, source.glob("etc/**/*")):
        copy = folder / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
    (folder / "sbin").mkdir()
    shutil.copyfile(source / "init", folder / "sbin/init")
    (folder / "sbin/init").chmod(0o755)
    (folder / "bin").mkdir()
    for name, files in _programs(source / "tools").items():
        _compile(*_CFLAGS, "-o", folder / "bin" / name, *files, "-lm")
    (folder / "lib").mkdir()
    for file in source.glob("libraries/*.c"):
        _compile("-O2", "-Wall", "-shared", "-fPIC", "-o", folder / f"lib/{file.stem}.so", file)
    for file in _companions(source):
        place = folder / _COMPANIONS[file.suffix].format(program=file.parent.name)
        place.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, place / file.name)


def _companions(source: Path) -> list[Path]:
    """Return the programs' manual pages, systemd units and example configurations."""
    return sorted(file for file in source.glob("tools/*/*") if file.suffix in _COMPANIONS)


def _compile(*arguments: str | Path) -> None:
    if warnings := process.run(["gcc", *arguments]).stderr:
        ui.say(warnings.rstrip())


def _programs(tools: Path) -> dict[str, list[Path]]:
    """Return each program's C files: NAME.c, or all those in the folder NAME."""
    programs = {file.stem: [file] for file in sorted(tools.glob("*.c"))}
    for file in sorted(tools.glob("*/*.c")):
        programs.setdefault(file.parent.name, []).append(file)
    return programs
