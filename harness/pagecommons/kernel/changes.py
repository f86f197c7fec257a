"""What the series changes: the tree after each patch, and the files, lines and symbols in it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile

from pagecommons.kernel import series
from pagecommons.kernel.git import Git, Tree

_HUNK = re.compile(r"^@@ -\S+ \+(\d+)(?:,(\d+))? @@", re.MULTILINE)
_FILE = re.compile(r"^\+\+\+ b/([^\t\n]+)", re.MULTILINE)
_SYMBOL = re.compile(r"^([+-])[ \t]*(?:menu)?config[ \t]+(\w+)[ \t]*$", re.MULTILINE)
_INCLUDE = r'^[[:space:]]*#[[:space:]]*include[[:space:]]*[<"](.*/)?({})[>"]'

COMPILED = (".c", ".S")


@dataclass(frozen=True)
class Change:
    """The difference between two trees."""

    tree: Tree
    """The later one."""
    lines: Mapping[str, frozenset[int]]
    """The files that were touched and still exist, each with its new or altered lines."""
    created: frozenset[str]
    symbols: tuple[str, ...]
    """The new Kconfig symbols."""

    @property
    def sources(self) -> list[str]:
        """The touched files that become objects."""
        return [path for path in self.lines if path.endswith(COMPILED)]

    @property
    def headers(self) -> list[str]:
        """The touched headers."""
        return [path for path in self.lines if path.endswith(".h")]

    def owns(self, path: str, line: int) -> bool:
        """Return whether the change wrote that line."""
        return line in self.lines.get(path, ())


def between(old: Tree, new: Tree) -> Change:
    """Compare two trees of one repository."""
    diff = Git(new.repository)("diff-tree", "-r", "--unified=0", "--no-renames", old.id, new.id)
    lines, created = {}, set()
    added: list[str] = []
    removed: list[str] = []
    for section in re.split(r"^diff --git ", diff, flags=re.MULTILINE):
        head = section.partition("\n@@")[0]
        if not (file := _FILE.search(head)):
            continue
        spans = ((int(start), int(count or 1)) for start, count in _HUNK.findall(section))
        lines[file[1]] = frozenset(n for start, count in spans for n in range(start, start + count))
        if "\n--- /dev/null" in head:
            created.add(file[1])
        if file[1].rpartition("/")[2].startswith("Kconfig"):
            for sign, name in _SYMBOL.findall(section):
                (added if sign == "+" else removed).append(name)
    symbols = tuple(name for name in dict.fromkeys(added) if name not in removed)
    return Change(new, lines, frozenset(created), symbols)


def steps(base: Tree, patches: Sequence[series.Patch]) -> Iterator[tuple[series.Patch, Tree, Tree]]:
    """Yield each patch with the trees before and after it."""
    for patch in patches:
        before, base = base, series.apply(base, [patch])
        yield patch, before, base


def with_prompts(tree: Tree, symbols: Sequence[str]) -> Tree:
    """Return a tree in which a .config can set these symbols, which otherwise need a `select`."""
    git = Git(tree.repository)
    prompts = "".join(f'\nconfig {name}\n\tprompt "{name}"\n' for name in symbols)
    blob = git("hash-object", "-w", "--stdin", stdin=f"{tree.read('Kconfig')}{prompts}")
    others = [
        line for line in git("ls-tree", tree.id).split("\n") if not line.endswith("\tKconfig")
    ]
    listing = "\n".join([*others, f"100644 blob {blob}\tKconfig\n"])
    return Tree(tree.repository, git("mktree", stdin=listing))


def users(tree: Tree, header: str, likely: Sequence[str] = ()) -> Iterator[str]:
    """Yield the source files that seem to include a header: first those among `likely`."""
    if likely:
        yield from _includers(tree, [header], likely)
    headers, seen = [header], {header}
    while headers:
        found = [path for path in _includers(tree, headers, ["*.[chS]"]) if path not in seen]
        seen.update(found)
        found.sort(key=lambda path: -_shared_folders(path, header))
        yield from (path for path in found if path.endswith(COMPILED))
        headers = [path for path in found if path.endswith(".h")]


def _includers(tree: Tree, headers: Sequence[str], among: Sequence[str]) -> list[str]:
    names = "|".join(path.rpartition("/")[2].replace(".", r"\.") for path in headers)
    search = ("grep", "-z", "-l", "-E", _INCLUDE.format(names), tree.id, "--", *among)
    listed = Git(tree.repository).run(*search, check=False).stdout.split("\0")
    return [line.partition(":")[2] for line in listed if line]


def _shared_folders(one: str, other: str) -> int:
    pairs = zip(one.split("/")[:-1], other.split("/")[:-1], strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
