"""The system packages that the host needs."""

import subprocess
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import process, project, textfile
from pagecommons.base.errors import PagecommonsError


@dataclass(frozen=True)
class Package:
    """A line of host-packages.txt.  `probe` is a program's name, or a file's full path."""

    name: str
    probe: str
    optional: bool
    tasks: frozenset[str] = frozenset()
    """The only tasks that need it, if it is not for all."""


def on_debian() -> bool:
    """Return whether the package names are this host's own."""
    release = Path("/etc/os-release")
    return release.exists() and "ID=debian" in release.read_text().splitlines()


def packages() -> list[Package]:
    """Return all that is needed."""
    lines = textfile.read(project.root() / "host-packages.txt").split("\n")
    rows = (line.partition("#")[0].split() for line in lines)
    return [_package(*row) for row in rows if row]


def _package(name: str, probe: str, *marks: str) -> Package:
    lists = (mark.removeprefix("for=") for mark in marks if mark.startswith("for="))
    tasks = frozenset(task for names in lists for task in names.split(","))
    return Package(name, probe, "optional" in marks, tasks)


def missing() -> list[Package]:
    """Return the packages that are not installed, judging as ./invoke does."""
    wanted = packages()
    if not on_debian():
        return [package for package in wanted if not _found(package.probe)]
    query = ["dpkg-query", "--show", "--showformat", "${db:Status-Status}:${Package} "]
    states = process.run([*query, *(package.name for package in wanted)], check=False).stdout
    return [package for package in wanted if f"installed:{package.name}" not in states.split()]


def advice(wanted: Sequence[Package]) -> str:
    """Return how to get packages."""
    if on_debian():
        return f"as root, run: apt-get install {' '.join(package.name for package in wanted)}"
    return "install " + ", ".join(f"{each.probe} (Debian's {each.name})" for each in wanted)


def require(tasks: Collection[str]) -> None:
    """Raise, saying what to install, if these tasks lack a package."""
    absent = [each for each in missing() if not each.tasks or each.tasks.intersection(tasks)]
    if not all(package.optional for package in absent):
        wanted = [package for package in absent if on_debian() or not package.optional]
        raise PagecommonsError(f"packages are missing; {advice(wanted)}")


def provide(tasks: Collection[str], install: bool) -> None:
    """Have ./invoke install, or else name, the missing packages that only these tasks need."""
    if any(package.tasks.intersection(tasks) for package in packages()):
        options = ["--packages-for"] if install else ["--no-install", "--packages-for"]
        # Not process.run: sudo may need the terminal.
        if subprocess.run(["sh", project.root() / "invoke", *options, *tasks]).returncode:
            raise PagecommonsError("no task was run, for want of those packages")


def _found(probe: str) -> bool:
    return Path(probe).exists() if probe.startswith("/") else process.find(probe) is not None
