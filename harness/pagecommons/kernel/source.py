"""Finds the kernel source, and takes it into the cache."""

import json
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import cache, process, textfile, ui
from pagecommons.base.errors import InputError
from pagecommons.kernel.git import Git, Tree

DEFAULT = "default"
DEBIAN_TARBALL = Path("/usr/src/linux-source-6.12.tar.xz")

_KIND = "kernel-sources"
_LANDMARKS = ("Makefile", "Kconfig")
# Debian's .gitignore ends by ignoring everything, which would hide every new file from Git.
_DEBIAN_RULE = "\n/*\n!/debian/\n"
_HIDDEN_BY_DEBIAN = ("[!.]*/", ".gitignore", ".gitattributes", "Kbuild", "MAINTAINERS", *_LANDMARKS)
# Stream 85,000 files into one pack, quickly, and not into as many loose objects.
_BULK = ("-c", "core.bigFileThreshold=1", "-c", "core.compression=1")


@dataclass(frozen=True)
class Source:
    """A kernel source before the series.  `origin` is DEFAULT or the path that the user gave."""

    origin: str
    tree: Tree
    version: str


def origin_of(path: Path | None) -> str:
    """Return the name under which a `--source` argument is remembered."""
    return str(path.resolve()) if path else DEFAULT


def find(origin: str = DEFAULT) -> Source:
    """Return the default source, or the one in a tarball or a folder."""
    path = Path(origin)
    if origin == DEFAULT:
        tree = _stored(locked() or update())
    elif path.is_dir():
        tree = _snapshot(path)
    elif path.is_file():
        tree = _stored(_unpack(path))
    else:
        raise InputError(f"--source {path}: no such tarball or folder")
    return Source(origin, tree, version_of(tree))


def version_of(tree: Tree) -> str:
    """Return the version in a tree's Makefile, such as "6.12.5"."""
    head = (tree.read("Makefile") or "")[:500]
    fields: dict[str, str] = dict(re.findall(r"^([A-Z]+) *= *(\S*) *$", head, re.MULTILINE))
    numbers = (fields.get(name, "0") for name in ("VERSION", "PATCHLEVEL", "SUBLEVEL"))
    return ".".join(numbers) + fields.get("EXTRAVERSION", "")


def locked() -> Path | None:
    """Return the cache entry that the lock file fixes as the default source, if there is one."""
    try:
        entry = cache.directory(_KIND) / str(json.loads(_lock_file().read_text())["entry"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    return entry if (entry / "tree").is_file() else None


def update() -> Path:
    """Lock the newest source on offer as the default, and return its cache entry."""
    if DEBIAN_TARBALL.is_file():
        entry = _unpack(DEBIAN_TARBALL)
    else:
        from pagecommons.kernel import download

        with cache.lock("kernel-download"):
            entry = _unpack(download.newest_tarball())
    record = {"version": version_of(_stored(entry)), "entry": entry.name}
    textfile.replace(_lock_file(), json.dumps(record) + "\n")
    return entry


def _lock_file() -> Path:
    return cache.directory() / "kernel-source.lock"


def _stored(entry: Path) -> Tree:
    entry.touch()
    return Tree(entry, (entry / "tree").read_text())


def _unpack(tarball: Path) -> Path:
    def make(entry: Path) -> None:
        with ui.step(f"Unpacking {tarball.name}"), tempfile.TemporaryDirectory(dir=entry) as tmp:
            unpacking = [
                "tar",
                "--extract",
                "--force-local",
                "--no-same-owner",
                "--file",
                str(tarball),
            ]
            result = process.run(unpacking, cwd=Path(tmp), env={"XZ_OPT": "-T0"}, check=False)
            if result.returncode:
                raise InputError(f"cannot unpack {tarball}:\n{process.tail(result.stderr, 5)}")
            tops = [top for top in (Path(tmp), *Path(tmp).iterdir()) if _is_kernel(top)]
            if not tops:
                raise InputError(f"{tarball} holds no kernel source: it has no Makefile or Kconfig")
            Git(entry)("init", "--quiet", "--bare", "--template=")
            (entry / "tree").write_text(_take(Git(entry, tops[0]), [], bulk=True))

    return cache.entry(_KIND, cache.key(tarball), make)


def _snapshot(folder: Path) -> Tree:
    """Record a folder as it stands, without its build products.  Nothing in it is written."""
    if not _is_kernel(folder):
        raise InputError(f"--source {folder}: not a kernel source; it has no Makefile or Kconfig")
    rules = folder / ".gitignore"
    debian = rules.is_file() and _DEBIAN_RULE in rules.read_text(errors="replace")
    excludes = ["--exclude-per-directory=.gitignore"]
    excludes += [f"--exclude=!/{name}" for name in _HIDDEN_BY_DEBIAN if debian]

    def make(entry: Path) -> None:
        with ui.step(f"Reading {folder}"):
            Git(entry)("init", "--quiet", "--bare", "--template=")
            _take(Git(entry, folder), excludes, bulk=True)

    entry = cache.entry(_KIND, cache.key(str(folder)), make)
    with cache.lock(f"snapshot-{entry.name}"):
        git = Git(entry, folder)
        git.drop_stale_lock()
        git("add", "--update")
        return Tree(entry, _take(git, excludes, bulk=False))


def _is_kernel(folder: Path) -> bool:
    return all((folder / name).is_file() for name in _LANDMARKS)


def _take(git: Git, excludes: list[str], *, bulk: bool) -> str:
    """Add the work tree's new files to the index, and return the index's tree."""
    files = git("ls-files", "-z", "--others", *excludes)
    git(*(_BULK if bulk else ()), "update-index", "--add", "-z", "--stdin", stdin=files)
    rules = git.read("", ".gitignore") or ""
    if _DEBIAN_RULE in rules:
        blob = git("hash-object", "-w", "--stdin", stdin=rules.replace(_DEBIAN_RULE, "\n"))
        git("update-index", "--cacheinfo", f"100644,{blob},.gitignore")
    return git("write-tree")
