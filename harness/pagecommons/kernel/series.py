"""Reads the patch series, and applies it to a source."""

import codecs
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import cache, process, project, textfile
from pagecommons.base.errors import InputError, PagecommonsError, suggest
from pagecommons.kernel.git import Git, Tree
from pagecommons.kernel.source import Source, version_of

_CREATED = re.compile(rb"^--- /dev/null\n\+\+\+ b/([^\t\n]+)", re.MULTILINE)
_FAILED = re.compile(r"^error: patch failed: (.+):(\d+)$", re.MULTILINE)


class PatchError(PagecommonsError):
    """A patch does not apply."""


@dataclass(frozen=True)
class Patch:
    """A file of the series."""

    name: str
    data: bytes


def folder(root: Path | None = None) -> Path:
    """Return the folder of the series: the project's, or that under another `root`."""
    return (root or project.root()) / "kernel-patches"


def parse(text: str) -> list[tuple[int, str]]:
    """Return the names in a `series` file, each after its line number."""
    names = (line.partition("#")[0].strip() for line in text.split("\n"))
    return [(number, name) for number, name in enumerate(names, start=1) if name]


def load(root: Path | None = None) -> list[Patch]:
    """Return the patches that the `series` file lists, in its order."""
    listing = folder(root) / "series"
    if not listing.exists():
        return []
    present = {path.name for path in folder(root).iterdir() if path.is_file()} - {listing.name}
    patches: dict[str, Patch] = {}
    for line, name in parse(textfile.read(listing)):
        if name not in present:
            raise InputError(f"{listing}:{line}: no patch {name!r}. {suggest(name, present)}")
        if name in patches:
            raise InputError(f"{listing}:{line}: {name} is listed twice")
        patches[name] = Patch(name, _normalise((folder(root) / name).read_bytes()))
    return list(patches.values())


def _normalise(data: bytes) -> bytes:
    data = data.removeprefix(codecs.BOM_UTF8)
    # Only a file that was converted as a whole: a patch may well add a CR of its own.
    return data.replace(b"\r\n", b"\n") if data.partition(b"\n")[0].endswith(b"\r") else data


def hash_of(patches: Sequence[Patch]) -> str:
    """Return the hash that identifies a series in the cache and in results."""
    return cache.key(*(patch.data for patch in patches))


def patched(source: Source, patches: Sequence[Patch]) -> Tree:
    """Return the source with the series, which it may carry already."""
    if not patches:
        return source.tree
    memo = source.tree.repository / f"patched-{cache.key(source.tree.id, hash_of(patches))}"
    if not memo.exists():
        tree = source.tree if carries(source.tree, patches) else apply(source.tree, patches)
        textfile.replace(memo, tree.id)
    return Tree(source.tree.repository, memo.read_text())


def carries(tree: Tree, patches: Sequence[Patch]) -> bool:
    """Return whether a tree has the series in it, perhaps ported to another kernel version."""
    created = [path for patch in patches for path in _CREATED.findall(patch.data)]
    if created:
        return all(tree.read(path.decode(errors="replace")) is not None for path in created)
    try:
        apply(tree, patches[::-1], "--reverse")
    except PatchError:
        return False
    return bool(patches)


def apply(tree: Tree, patches: Sequence[Patch], *options: str) -> Tree:
    """Return a tree with patches applied.  No folder is touched, so a failure spoils none."""
    with tempfile.TemporaryDirectory() as tmp:
        git = Git(tree.repository, index=Path(tmp, "index"))
        git("read-tree", tree.id)
        for patch in patches:
            Path(tmp, "patch").write_bytes(patch.data)
            command = ("apply", "--cached", "--whitespace=nowarn", *options, f"{tmp}/patch")
            result = git.run(*command, check=False)
            if result.returncode:
                raise PatchError(
                    f"{patch.name} does not apply to Linux {version_of(tree)}:\n"
                    f"{explain(patch, result.stderr)}"
                )
        return Tree(tree.repository, git("write-tree"))


def explain(patch: Patch, complaint: str) -> str:
    """Return the files and hunks that Git's complaint about a patch refers to."""
    lines = [
        f"{file}: {_hunk(patch, file, int(line))} does not match"
        for file, line in _FAILED.findall(complaint)
    ]
    lines += [
        line.removeprefix("error: ").replace(" in index", "")
        for line in complaint.splitlines()
        if line.startswith("error: ") and not re.search("patch failed|does not apply", line)
    ]
    return process.tail("\n".join(lines) or complaint)


def _hunk(patch: Patch, file: str, start: int) -> str:
    section = patch.data.decode(errors="replace").partition(f"\n--- a/{file}")[2]
    headers = re.findall(r"^(@@ -(\d+).*)", section.partition("\ndiff ")[0], re.MULTILINE)
    for number, (header, line) in enumerate(headers, start=1):
        if int(line) == start:
            return f"hunk {number} ({header})"
    return f"the hunk at line {start}"
