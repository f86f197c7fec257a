"""The checkouts of an installed copy, whose own files are never written to."""

import os
import tempfile
from pathlib import Path

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import cache, project, ui
from pagecommons.base.errors import InputError
from pagecommons.kernel.git import Git

_UNPACKED = "pagecommons-work"
_HARNESS = "harness/pagecommons"
_SIGNS = ("invoke", _HARNESS, "kernel-patches", "module", "vm-images")
# The same files give the same commit, and need no configured identity.
_IDENTITY = {
    f"GIT_{who}_{what}": value
    for who in ("AUTHOR", "COMMITTER")
    for what, value in {"NAME": "pagecommons", "EMAIL": "", "DATE": "@0 +0000"}.items()
}


@task
def unpack(c: Context) -> None:
    """Print the checkout whose patches and modules are built; if there is none, make one here."""
    print(writable())


def choose() -> None:
    """Settle whose files this command and its children use, wherever they go."""
    named = os.environ.get(project.CHECKOUT)
    if named and not _is_checkout(Path(named)):
        raise InputError(f"{project.CHECKOUT}={named} is not a checkout of pagecommons")
    found = _find() if named is None else named
    os.environ[project.CHECKOUT] = str(Path(found).resolve()) if found else ""


def announce() -> None:
    """Say so if the files are not the installed ones."""
    if project.root() != project.BUNDLE:
        ui.say(f"Using the patches and modules in {project.root()}")
        if _key(project.root() / _HARNESS) != _key(project.PACKAGE):
            ui.warn(
                f"the installed harness runs, and differs from that of {project.root() / 'invoke'}"
            )


def writable() -> Path:
    """Return the checkout in use, having made one in the current folder if there was none."""
    if project.root() == project.BUNDLE:
        folder = Path.cwd() / _UNPACKED
        if os.path.lexists(folder):
            raise InputError(
                f"{folder} is in the way; move it, or name it in {project.CHECKOUT} to use it"
            )
        # So that an interruption leaves no half of one.
        with tempfile.TemporaryDirectory(prefix=f".{_UNPACKED}-", dir=folder.parent) as scratch:
            _fill(Path(scratch, _UNPACKED))
            Path(scratch, _UNPACKED).rename(folder)
        ui.say(f"Made the checkout {folder}. Commands in {folder.parent} and below now build it.")
        os.environ[project.CHECKOUT] = str(folder)
    return project.root()


def for_tests() -> Path:
    """Return the checkout in use, or else one in the cache."""
    if project.root() != project.BUNDLE:
        return project.root()
    return cache.entry("checkouts", cache.key(_key(project.PACKAGE), _key(project.BUNDLE)), _fill)


def _find() -> Path | None:
    here = Path.cwd()
    for folder in (each for top in (here, *here.parents) for each in (top, top / _UNPACKED)):
        if _is_checkout(folder):
            # Its scripts would run as us, and anyone can write to a parent such as /tmp.
            if folder.lstat().st_uid == os.geteuid():
                return folder
            ui.warn(f"ignoring {folder}, which is another user's; {project.CHECKOUT} can name it")
    return None


def _is_checkout(folder: Path) -> bool:
    # Unlike Path.exists, this takes a folder that is closed to us for an empty one.
    return all(os.path.lexists(folder / name) for name in _SIGNS)


def _files(top: Path) -> list[Path]:
    """Return the names of the sources in a folder, apart from the bundle's within it."""
    names = sorted(path.relative_to(top) for path in top.rglob("*") if path.is_file())
    return [n for n in names if "__pycache__" not in n.parts and n.parts[0] != project.BUNDLE.name]


def _key(top: Path) -> str:
    return cache.key(*(part for name in _files(top) for part in (str(name), top / name)))


def _fill(folder: Path) -> None:
    """Lay the installed files out as a clone, with one commit."""
    for top, copy in ((project.BUNDLE, folder), (project.PACKAGE, folder / _HARNESS)):
        for name in _files(top):
            data = (top / name).read_bytes()
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            # An installation's modes may be read-only, or have lost the right to execute.
            (copy / name).touch(0o777 if data.startswith(b"#!") else 0o666)
            (copy / name).write_bytes(data)
    git = Git(folder / ".git", folder)
    git("init", "--quiet", "--initial-branch=main")
    git("add", "--all")
    release = " ".join(filter(None, project.release().values()))
    git.run("commit", "--quiet", "--message", f"Unpack pagecommons {release}", env=_IDENTITY)
