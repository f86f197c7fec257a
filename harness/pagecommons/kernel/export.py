"""Writes the edit tree's commits back to kernel-patches/."""

import itertools
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pagecommons.base import textfile, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import edit, series
from pagecommons.kernel.git import Tree
from pagecommons.kernel.series import Patch

# Nothing that varies with the commit's id, the length of the series, or Git's version or settings.
_FORMAT = (
    "--zero-commit",
    "--no-signature",
    "--no-numbered",
    "--no-cover-letter",
    "--no-thread",
    "--no-base",
    "--no-notes",
    "--abbrev=12",
    "--unified=3",
    "--diff-algorithm=myers",
    "--src-prefix=a/",
    "--dst-prefix=b/",
    "--subject-prefix=PATCH",
    "--suffix=.patch",
)
# What differs when the same change is made to another 6.12.y, or after another earlier patch.
_POSITIONS = re.compile(rb"^(?:index [0-9a-f]+\.\.[0-9a-f]+|@@ -[\d,]+ \+[\d,]+ @@)", re.MULTILINE)


def export(force: bool = False) -> list[str]:
    """Make the series' files match the edit tree; return a line for each file that changed."""
    with edit.required() as tree:
        _check_history(tree)
        old = _old_series(force)
        if tree.state.series_hash != series.hash_of(old) and not force:
            raise PagecommonsError(
                "kernel-patches/ has changed since the edit tree was opened or exported, and this "
                "would undo that.\n`./invoke patches.edit` brings the change in; "
                "`./invoke patches.export --force` overwrites it."
            )
        head, head_tree = tree.git("rev-parse", "HEAD", "HEAD^{tree}").split()
        new = _faithful(tree, _format(tree, head), old, head_tree)
        changes = _write(new, old, tree.git.folder / "replaced-series")
        tree.record(replace(tree.state, head=head, tree=head_tree, series_hash=series.hash_of(new)))
    return changes


def _old_series(force: bool) -> list[Patch]:
    try:
        return series.load()
    except InputError:
        if force:
            return []
        raise


def _check_history(tree: edit.EditTree) -> None:
    git, base = tree.git, tree.state.base
    refusal = f"cannot export {tree.folder}, because"
    if reason := tree.unsettled():
        raise PagecommonsError(f"{refusal} {reason}")
    if git.run("symbolic-ref", "--quiet", "HEAD", check=False).returncode:
        raise PagecommonsError(f"{refusal} HEAD is detached; switch to a branch")
    if git.run("merge-base", "--is-ancestor", base, "HEAD", check=False).returncode:
        raise PagecommonsError(f"{refusal} its history does not start at the tag `base`")
    previous = git("rev-parse", f"{base}^{{tree}}")
    for line in git("log", "--reverse", "--format=%T\t%P\t%s", f"{base}..HEAD").splitlines():
        content, parents, subject = line.split("\t", 2)
        if " " in parents or content == previous:
            kind = "a merge" if " " in parents else "empty"
            raise PagecommonsError(
                f"{refusal} {subject!r} is {kind}; `git rebase -i base` mends it"
            )
        if subject.startswith(("fixup!", "squash!", "amend!")):
            ui.warn(f"{subject!r} is not folded in; try `git rebase -i --autosquash base`")
        previous = content


def _format(tree: edit.EditTree, head: str) -> list[Patch]:
    with tempfile.TemporaryDirectory() as tmp:
        tree.git("format-patch", *_FORMAT, "--output-directory", tmp, f"{tree.state.base}..{head}")
        return [Patch(path.name, path.read_bytes()) for path in sorted(Path(tmp).iterdir())]


def _faithful(
    tree: edit.EditTree, fresh: list[Patch], old: Sequence[Patch], wanted: str
) -> list[Patch]:
    """Return patches that are proven to give the wanted tree, unchanged ones byte for byte."""
    known = {_POSITIONS.sub(b"", patch.data): patch.data for patch in old}
    steady = [Patch(p.name, known.get(_POSITIONS.sub(b"", p.data), p.data)) for p in fresh]
    base = Tree(tree.git.folder, tree.state.base)
    detail = ""
    for candidate in (steady, fresh):
        try:
            if series.apply(base, candidate).id == wanted:
                return candidate
        except series.PatchError as error:
            detail = f"\n{error}"
    raise PagecommonsError(
        "the patches would not reproduce the edit tree; "
        f"indent any diff that a commit message quotes{detail}"
    )


def _write(new: Sequence[Patch], old: Sequence[Patch], backups: Path) -> list[str]:
    folder = series.folder()
    files = {patch.name: patch.data for patch in new}
    files["series"] = _listing(folder / "series", list(files)).encode()
    present = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    written = [name for name, data in files.items() if present.get(name) != data]
    removed = [patch.name for patch in old if patch.name not in files]
    # The files may hold hand edits that no repository has.
    for name in (name for name in written + removed if name in present):
        backup = backups / series.hash_of(old)
        backup.mkdir(parents=True, exist_ok=True)
        shutil.copy(folder / name, backup)
    for name in written:
        textfile.replace(folder / name, files[name])
    for name in removed:
        (folder / name).unlink()
    return [f"wrote {name}" for name in written] + [f"removed {name}" for name in removed]


def _listing(path: Path, names: list[str]) -> str:
    """Return the `series` file: as it is if it is right, else the names under its heading."""
    text = textfile.read(path) if path.exists() else ""
    if [name for _, name in series.parse(text)] == names:
        return text
    heading = itertools.takewhile(lambda line: line.startswith("#"), text.split("\n"))
    return "".join(f"{line}\n" for line in (*heading, *names))
