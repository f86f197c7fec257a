"""The series and the modules as some revision of the checkout had them."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import cache, process, project
from pagecommons.base.errors import InputError

_SERIES = "kernel-patches"
_MODULES = "module"


@dataclass(frozen=True)
class Revision:
    """A commit, by the name that the user gave."""

    name: str
    commit: str

    def root(self) -> Path:
        """Return a folder with its kernel-patches/ and module/."""
        parts = _git("ls-tree", "--name-only", self.commit, _SERIES, _MODULES).split()

        def extract(folder: Path) -> None:
            archive = folder / "archive.zip"
            _git("archive", "--format=zip", f"--output={archive}", self.commit, *parts)
            with zipfile.ZipFile(archive) as files:
                files.extractall(folder)
            archive.unlink()

        return cache.entry("revisions", self.commit, extract)


def find(name: str) -> Revision:
    """Return the revision that Git knows by that name."""
    if not (project.root() / ".git").exists():
        raise InputError(f"--against needs a Git checkout, and {project.root()} is not one")
    commit = _git("rev-parse", "--verify", "--quiet", "--end-of-options", name, check=False)
    commit = commit and _git("rev-parse", "--verify", f"{commit}^{{commit}}", check=False)
    if not commit.isalnum():
        raise InputError(f"--against {name!r}: {project.root()} has no such commit")
    if not _git("ls-tree", commit, f"{_SERIES}/series"):
        raise InputError(f"--against {name!r}: that commit has no {_SERIES}/series")
    return Revision(name, commit)


def _git(*words: str, check: bool = True) -> str:
    # Named, since a hook or `rebase --exec` in the edit tree sets GIT_DIR to that tree's.
    git = ["git", f"--git-dir={project.root() / '.git'}", "-c", "core.autocrlf=false"]
    done = process.run([*git, *words], cwd=project.root(), check=check)
    return "" if done.returncode else done.stdout.strip()
