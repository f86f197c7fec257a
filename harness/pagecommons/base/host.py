"""The system packages that the host needs."""

from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import process, project, textfile


@dataclass(frozen=True)
class Package:
    """A line of host-packages.txt.  `probe` is a program's name, or a file's full path."""

    name: str
    probe: str
    optional: bool


def on_debian() -> bool:
    """Return whether the package names are this host's own."""
    release = Path("/etc/os-release")
    return release.exists() and "ID=debian" in release.read_text().splitlines()


def packages() -> list[Package]:
    """Return all that is needed."""
    lines = textfile.read(project.root() / "host-packages.txt").split("\n")
    rows = (line.partition("#")[0].split() for line in lines)
    return [Package(row[0], row[1], "optional" in row[2:]) for row in rows if row]


def missing() -> list[Package]:
    """Return the packages that are not installed, judging as ./invoke does."""
    wanted = packages()
    if not on_debian():
        return [package for package in wanted if not _found(package.probe)]
    query = ["dpkg-query", "--show", "--showformat", "${db:Status-Status}:${Package} "]
    states = process.run([*query, *(package.name for package in wanted)], check=False).stdout
    return [package for package in wanted if f"installed:{package.name}" not in states.split()]


def _found(probe: str) -> bool:
    return Path(probe).exists() if probe.startswith("/") else process.find(probe) is not None
