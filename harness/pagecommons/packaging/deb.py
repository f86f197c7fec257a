"""What both packages share, and the means to amend one that is built already."""

import hashlib
import math
import re
from collections.abc import Mapping
from pathlib import Path

from pagecommons.base import process
from pagecommons.base.errors import InputError
from pagecommons.base.units import KIB

# As in the patches.
MAINTAINER = "The pagecommons developers"
ADDRESS = "developers@pagecommons.invalid"
# The files of debian/ for the tools, whose copyright file covers the modules too.
TEMPLATES = Path(__file__).with_name("debian")
CACHE_KIND = "packages"

_REVISION = re.compile(r"[0-9][A-Za-z0-9.+~]{0,19}")


def check_revision(revision: str) -> str:
    """Return `revision` if it can end a package's version, and fits in `uname -v`."""
    if not _REVISION.fullmatch(revision):
        raise InputError(
            f"--revision {revision!r}: use up to 20 letters, digits, '.', '+' and '~', "
            "and start with a digit"
        )
    return revision


def only(folder: Path) -> Path:
    """Return the one package in a folder."""
    (found,) = folder.glob("*.deb")
    return found


def field(package: Path, name: str) -> str:
    """Return a field of a package's control file."""
    return process.run(["dpkg-deb", "--field", package.absolute(), name]).stdout.strip()


def unpack(package: Path, tree: Path) -> None:
    """Put a package's files in a new folder, with its control files in DEBIAN."""
    process.run(["dpkg-deb", "--raw-extract", package, tree])


def pack(tree: Path, fields: Mapping[str, str], folder: Path) -> None:
    """Undo `unpack` for a tree without programs, replacing or adding these fields."""
    meta = tree / "DEBIAN"
    files = [path for path in sorted(tree.rglob("*")) if path.is_file() and path.parent != meta]
    sums = (f"{_md5(path)}  {path.relative_to(tree)}\n" for path in files)
    (meta / "md5sums").write_text("".join(sums))
    size = sum(math.ceil(path.stat().st_size / KIB) for path in files)
    control = (meta / "control").read_text().rstrip("\n") + "\n"
    for name, value in {**fields, "Installed-Size": str(size)}.items():
        control = re.sub(rf"^{name}:.*\n(?:[ \t].*\n)*", "", control, flags=re.MULTILINE)
        control += f"{name}: {value}\n"
    (meta / "control").write_text(control)
    # Whatever the user's umask.
    for path in (tree, *tree.rglob("*")):
        script = path.parent == meta and path.name.startswith(("pre", "post"))
        path.chmod(0o755 if script or path.is_dir() else 0o644)
    # A kernel and its modules are compressed already.
    process.run(["dpkg-deb", "--root-owner-group", "-Zxz", "-z1", "--build", tree, folder])


def _md5(path: Path) -> str:
    return hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest()
