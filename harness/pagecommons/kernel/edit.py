"""The edit tree: a Git repository with a commit a patch, in which the kernel is developed.

It lies in the checkout and shares nothing with the cache, so that no pruning can harm it.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from pagecommons.base import cache, process, project, textfile, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import series
from pagecommons.kernel import source as sources
from pagecommons.kernel.git import Git, Tree

_BRANCH = "series"
_STATE = ".git/pagecommons.json"
_OPERATIONS = {
    "rebase-apply/applying": "am",
    "rebase-apply": "rebase",
    "rebase-merge": "rebase",
    "MERGE_HEAD": "merge",
    "CHERRY_PICK_HEAD": "cherry-pick",
    "REVERT_HEAD": "revert",
    "BISECT_LOG": "bisect",
}
# Commits made here get the same id each time, and need no configured identity.
_COMMITTER = {"GIT_COMMITTER_NAME": "pagecommons", "GIT_COMMITTER_EMAIL": ""}
_BASE_COMMIT = _COMMITTER | {
    "GIT_AUTHOR_NAME": "pagecommons",
    "GIT_AUTHOR_EMAIL": "",
    "GIT_AUTHOR_DATE": "@0 +0000",
    "GIT_COMMITTER_DATE": "@0 +0000",
}


@dataclass(frozen=True)
class State:
    """The last point at which the edit tree and the series' files agreed."""

    origin: str
    base: str
    head: str
    series_hash: str
    # Empty if the series did not apply to its end.
    tree: str


class EditTree:
    """An open edit tree."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.git = Git(folder / ".git", folder)

    @property
    def state(self) -> State:
        """Where the tree stood when it was last opened or exported."""
        try:
            return State(**json.loads((self.folder / _STATE).read_text()))
        except (ValueError, TypeError) as error:
            raise PagecommonsError(
                f"{self.folder / _STATE} is damaged; move the edit tree away and open another"
            ) from error

    def record(self, state: State) -> None:
        """Remember that the tree and the files agree."""
        textfile.replace(self.folder / _STATE, json.dumps(asdict(state), indent=2) + "\n")

    def snapshot(self) -> tuple[Tree, str]:
        """Return the files as they stand, committed or not, and a hash to record for them."""
        with tempfile.TemporaryDirectory() as tmp:
            # A copy, with its time, leaves the user's staging alone and spares hashing each file.
            index = Path(shutil.copy2(self.git.folder / "index", tmp))
            git = Git(self.git.folder, self.folder, index)
            git("add", "--all")
            tree = git("write-tree")
        exported = tree == self.state.tree
        name = self.state.series_hash if exported else f"tree-{cache.key(tree)}"
        return Tree(self.git.folder, tree), name

    def operation(self) -> str | None:
        """Return the Git command that has stopped half-way, if one has."""
        return next((v for k, v in _OPERATIONS.items() if (self.git.folder / k).exists()), None)

    def unsettled(self) -> str | None:
        """Return why the commits are not the whole of the work, if they are not."""
        if operation := self.operation():
            return f"a `git {operation}` is in progress; finish or abort it"
        if changes := self.git("status", "--porcelain", "--untracked-files=normal"):
            return f"some changes are not committed:\n{process.tail(changes, 10)}"
        return None

    def unexported(self, *revisions: str) -> str | None:
        """Return the work that the series' files lack, in the checkout or in `revisions`."""
        if reason := self.unsettled():
            return reason
        listing = ("log", "--format=%h %s", "--ignore-missing", "HEAD", *revisions)
        if commits := self.git(*listing, "--not", self.state.head, "--"):
            return f"some commits are not exported:\n{process.tail(commits, 10)}"
        return None

    def outdated(self) -> bool:
        """Return whether the series' files have changed behind the tree, as after a pull."""
        return series.hash_of(series.load()) != self.state.series_hash

    def notice(self) -> str | None:
        """Return what someone who builds this tree may not expect."""
        if operation := self.operation():
            return f"building {self.folder} in the middle of a `git {operation}`"
        with suppress(InputError):
            if not self.outdated():
                return None
        return (
            f"building {self.folder}, which lacks the latest changes to kernel-patches/; "
            "`./invoke patches.edit` brings them in"
        )


def location() -> Path:
    """Return where the edit tree is, or would be."""
    return project.root() / "linux"


def current() -> EditTree | None:
    """Return the edit tree, if one is open."""
    return EditTree(location()) if (location() / _STATE).exists() else None


def _locked() -> AbstractContextManager[None]:
    return cache.lock(f"edit-{cache.key(str(location()))}")


@contextmanager
def required() -> Iterator[EditTree]:
    """Hold the edit tree against other commands; there must be one."""
    with _locked():
        tree = current()
        if tree is None:
            raise InputError("there is no edit tree; `./invoke patches.edit` opens one")
        yield tree


def open_tree(path: Path | None = None) -> Path:
    """Create the edit tree, or bring it up to date if that loses nothing."""
    with _locked():
        patches = series.load()
        for patch in patches:
            if b"\nSubject: " not in patch.data:
                raise InputError(f"{patch.name} has no subject; write it with `git format-patch`")
        if tree := current():
            origin = sources.origin_of(path) if path else tree.state.origin
            _refresh(tree, sources.find(origin), patches)
        else:
            _create(sources.origin_of(path), patches)
    return location()


def _create(origin: str, patches: Sequence[series.Patch]) -> None:
    if os.path.lexists(location()):
        raise InputError(f"{location()} is in the way, and is not an edit tree; move it")
    source = sources.find(origin)
    tree = EditTree(location().with_name(".linux.partial"))
    shutil.rmtree(tree.folder, ignore_errors=True)
    try:
        with ui.step("Creating the edit tree"):
            tree.folder.mkdir()
            tree.git("init", "--quiet", f"--initial-branch={_BRANCH}")
            _inherit_identity(tree.git)
            failure = _populate(tree, source, patches)
        tree.folder.rename(location())
    finally:
        shutil.rmtree(tree.folder, ignore_errors=True)
    if failure:
        raise failure


def _refresh(tree: EditTree, source: sources.Source, patches: Sequence[series.Patch]) -> None:
    state = tree.state
    same_source = tree.git("rev-parse", f"{state.base}^{{tree}}") == source.tree.id
    current_ = same_source and not tree.outdated()
    if current_ and state.tree:
        return
    if work := tree.unexported(f"refs/heads/{_BRANCH}"):
        if current_:
            return
        changed = "kernel-patches/" if same_source else "the kernel source"
        raise PagecommonsError(
            f"{changed} has changed, but {tree.folder} stays as it is, because {work}\n"
            f"To keep that work aside, commit it and run there: git branch mine && "
            f"git reset --hard {state.head[:12]}\n"
            "Then run `./invoke patches.edit` again, and cherry-pick from `mine`."
        )
    with ui.step("Updating the edit tree"):
        failure = _populate(tree, source, patches)
    if failure:
        raise failure


def _populate(
    tree: EditTree, source: sources.Source, patches: Sequence[series.Patch]
) -> series.PatchError | None:
    """Commit the source and the patches.  A patch that fails is left for the user to mend."""
    if series.carries(source.tree, patches):
        raise InputError(f"{source.origin} carries the series already; edit it where it is")
    git = tree.git
    objects = (source.tree.repository / "objects", git.folder / "objects")
    shutil.copytree(*objects, copy_function=_link_or_copy, dirs_exist_ok=True)
    committing = ("commit-tree", "-m", f"Linux {source.version}", source.tree.id)
    base = git.run(*committing, env=_BASE_COMMIT).stdout.strip()
    git("tag", "--force", "base", base)
    git("checkout", "--quiet", "-B", _BRANCH, base)
    failure = _commit_patches(git, base, patches, source.version) if patches else None
    head, head_tree = git("rev-parse", "HEAD", "HEAD^{tree}").split()
    tree.record(
        State(source.origin, base, head, series.hash_of(patches), "" if failure else head_tree)
    )
    return failure


def _commit_patches(
    git: Git, base: str, patches: Sequence[series.Patch], version: str
) -> series.PatchError | None:
    with tempfile.TemporaryDirectory() as tmp:
        files = [Path(tmp, patch.name) for patch in patches]
        for file, patch in zip(files, patches, strict=True):
            file.write_bytes(patch.data)
        options = ("--keep-non-patch", "--keep-cr", "--whitespace=nowarn")
        dated = "--committer-date-is-author-date"
        result = git.run("am", *options, dated, *files, env=_COMMITTER, check=False)
    if not result.returncode:
        return None
    patch = patches[min(int(git("rev-list", "--count", f"{base}..HEAD")), len(patches) - 1)]
    return series.PatchError(
        f"{patch.name} does not apply to Linux {version}:\n{series.explain(patch, result.stderr)}\n"
        f"{location()} has stopped at it. There, run `git apply --reject .git/rebase-apply/patch`,"
        "\nmend what was rejected, `git add` it, and run `git am --continue`."
    )


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except FileExistsError:
        pass  # Objects are named by their contents.
    except OSError:
        textfile.replace(Path(target), Path(source).read_bytes())


def _inherit_identity(git: Git) -> None:
    """Give new patches the author that the checkout's own Git configuration names."""
    for name in ("user.name", "user.email"):
        query = ("config", "--file", project.root() / ".git/config", name)
        if value := git.run(*query, check=False).stdout.strip():
            git("config", name, value)


def close_tree() -> None:
    """Delete the edit tree, unless it holds anything that the series' files do not."""
    with required() as tree:
        if reason := tree.unexported("--all") or _leftovers(tree):
            raise PagecommonsError(f"{tree.folder} stays, because {reason}")
        # Renamed first, so that an interruption cannot leave half a tree to be built.
        doomed = tree.folder.with_name(".linux.partial")
        shutil.rmtree(doomed, ignore_errors=True)
        with ui.step("Removing the edit tree"):
            shutil.rmtree(tree.folder.rename(doomed))


def _leftovers(tree: EditTree) -> str | None:
    if tree.outdated():
        return (
            "kernel-patches/ has changed, and may no longer have its commits. "
            "If the files are right, run `./invoke patches.edit patches.close`."
        )
    if len(tree.git("worktree", "list").splitlines()) > 1:
        return "other work trees depend on it; see `git worktree list`"
    if ignored := tree.git("ls-files", "--others", "--directory"):
        return f"it has files that Git ignores; move or delete them:\n{process.tail(ignored, 10)}"
    return None
