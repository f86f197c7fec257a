"""Git as a store of source trees.

A tarball, a series or a half-edited folder each come down to the id of a Git tree.  That id
is the cache key, and Git moves a folder from one tree to another touching only what differs.
"""

import os
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import process

# Neither the user's settings nor the GIT_DIR of a hook or `rebase --exec` may change a result.
_ISOLATED = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_ATTR_NOSYSTEM": "1",
    "LC_ALL": "C",
}
_SETTINGS = ("core.attributesFile=/dev/null", "gc.auto=0", "checkout.workers=0")


@dataclass(frozen=True)
class Git:
    """A repository, seen through an index and a work tree that need not be its own."""

    folder: Path
    work_tree: Path | None = None
    index: Path | None = None

    def run(
        self,
        *args: str | Path,
        stdin: str = "",
        env: Mapping[str, str] | None = None,
        check: bool = True,
    ) -> subprocess.CompletedProcess[str]:
        """Run a Git command."""
        full = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
        full |= {**_ISOLATED, "GIT_DIR": str(self.folder), **(env or {})}
        if self.work_tree:
            full["GIT_WORK_TREE"] = str(self.work_tree)
        if self.index:
            full["GIT_INDEX_FILE"] = str(self.index)
        settings = [word for setting in _SETTINGS for word in ("-c", setting)]
        return process.run(
            ["git", *settings, *args],
            cwd=self.work_tree or self.folder,
            env=full,
            inherit=False,
            stdin=stdin,
            check=check,
        )

    def __call__(self, *args: str | Path, stdin: str = "") -> str:
        """Return the output of a Git command that must succeed."""
        return self.run(*args, stdin=stdin).stdout.rstrip("\n")

    def read(self, tree: str, path: str) -> str | None:
        """Return a file of a tree, or None if it has no such file."""
        result = self.run("cat-file", "blob", f"{tree}:{path}", check=False)
        return None if result.returncode else result.stdout

    def drop_stale_lock(self) -> None:
        """Recover from a Git that was killed.  The caller holds a lock on the index."""
        Path(f"{self.index or self.folder / 'index'}.lock").unlink(missing_ok=True)


@dataclass(frozen=True)
class Tree:
    """One state of a kernel source."""

    repository: Path
    id: str

    def read(self, path: str) -> str | None:
        """Return one of the files, or None if there is no such file."""
        return Git(self.repository).read(self.id, path)
