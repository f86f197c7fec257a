"""Works out which options must be on for a Kconfig symbol to be on.

This is a guess, from a simple reading of the Kconfig files.  Kconfig itself then confirms it.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from pagecommons.base.errors import PagecommonsError
from pagecommons.kernel.git import Git, Tree

_STRING = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
# A macro, such as $(cc-option,...), takes the rest of its line: it is never ours to set.
_TOKEN = re.compile(rf"{_STRING}|\$\(.*|&&|\|\||[!<>]=|[\w-]+|#.*|\S")
_TYPES = ("bool", "tristate", "int", "hex", "string", "prompt")
_DEFAULTS = ("default", "def_bool", "def_tristate")

Expression = list[str]
# The options to switch on, or None if no options will do.
Needs = frozenset[str] | None


@dataclass
class _Entry:
    """One definition of a symbol, or the head of a menu or the like."""

    name: str
    file: str
    conditions: list[Expression]
    prompt: Expression | None = None
    defaults: list[Expression] = field(default_factory=list)


def of_tree(tree: Tree) -> "Symbols":
    """Read the Kconfig files of a tree."""
    files: dict[str, list[str]] = defaultdict(list)
    for line in Git(tree.repository)("grep", "-z", "-e", "", tree.id, "--", "*Kconfig*").split(
        "\n"
    ):
        name, _, text = line.partition("\0")
        files[name.partition(":")[2]].append(text)
    return Symbols(files)


class Symbols:
    """The symbols for x86, given the lines of each Kconfig file."""

    def __init__(self, files: Mapping[str, Sequence[str]]) -> None:
        self._unread = dict(files)
        self._entries: dict[str, list[_Entry]] = defaultdict(list)
        self._selectors: dict[str, list[tuple[_Entry, Expression]]] = defaultdict(list)
        self._known: dict[str, Needs] = {}
        self._read("Kconfig", [])

    def only_selected(self, name: str) -> bool:
        """Return whether nothing but another symbol's `select` can switch a symbol on."""
        return not any(entry.prompt or entry.defaults for entry in self._entries[name])

    def needs(self, name: str) -> list[str]:
        """Return the options with prompts to switch on, among them the symbol if it has one."""
        self._known.clear()
        if (needs := self._symbol(name)) is None:
            raise PagecommonsError(f"found no configuration for x86 that has CONFIG_{name}")
        return sorted(needs)

    def _read(self, file: str, enclosing: list[Expression]) -> None:
        blocks = [enclosing]
        entry = _Entry("", file, [])
        for word, *rest in _statements(self._unread.pop(file, ())):
            # Kconfig will object to a statement that is cut short.
            rest = rest or [""]
            value, condition = _split(rest)
            if word in ("config", "menuconfig", "menu", "choice", "comment", "if"):
                entry = _Entry(rest[0] if "config" in word else "", file, [*blocks[-1]])
                self._entries[entry.name].append(entry)
                if word in ("menu", "choice", "if"):
                    blocks.append(entry.conditions)
                if word == "if":
                    entry.conditions.append(rest)
            elif word in ("endmenu", "endchoice", "endif") and len(blocks) > 1:
                blocks.pop()
            elif word == "source":
                self._read(rest[0].strip('"').replace("$(SRCARCH)", "x86"), blocks[-1])
            elif word == "depends":
                entry.conditions.append(rest[1:])
            elif word in _TYPES and any(value):
                entry.prompt = condition
            elif word in _DEFAULTS:
                entry.defaults.append(["(", *value, ")", "&&", "(", *condition, ")"])
            elif word == "select":
                self._selectors[rest[0]].append((entry, condition))

    def _symbol(self, name: str) -> Needs:
        if name not in self._known:
            # A symbol is no help to itself.
            self._known[name] = None
            self._known[name] = next(filter(_possible, map(_least, self._ways(name))), None)
        return self._known[name]

    def _ways(self, name: str) -> Iterator[list[Needs]]:
        """Yield lists of ways to switch a symbol on, the more natural lists first."""
        entries = self._entries[name]
        yield [
            _all([frozenset([name]), *map(self._needs, [entry.prompt, *entry.conditions])])
            for entry in entries
            if entry.prompt
        ]
        yield [
            _all(map(self._needs, [default, *entry.conditions]))
            for entry in entries
            for default in entry.defaults
        ]
        files = {entry.file for entry in entries}
        for beside in (True, False):
            yield [
                _all([self._symbol(selector.name), self._needs(condition)])
                for selector, condition in self._selectors[name]
                if (selector.file in files) == beside
            ]

    def _needs(self, expression: Expression) -> Needs:
        if len(parts := _operands(expression, "||")) > 1:
            return _least(map(self._needs, parts))
        if len(parts := _operands(expression, "&&")) > 1:
            return _all(map(self._needs, parts))
        match expression:
            case ["(", *inner, ")"]:
                return self._needs(inner)
            case ["n"]:
                return None
            case [name] | [name, "=", "y" | "m"] | [name, "!=", "n"] if name.isupper():
                return self._symbol(name)
        # All starts switched off, so a negation holds already.
        return frozenset()


def _statements(lines: Iterable[str]) -> Iterator[Expression]:
    """Yield the words of each statement, without help texts and comments."""
    in_help, margin = False, 0
    for line in "\n".join(lines).replace("\\\n", " ").expandtabs().split("\n"):
        if not line.strip():
            continue
        indent = len(line) - len(line.lstrip())
        if in_help and indent >= (margin := margin or indent or 1):
            continue
        words = [word for word in _TOKEN.findall(line) if not word.startswith("#")]
        in_help, margin = words == ["help"], 0
        if words:
            yield words


def _split(words: Expression) -> tuple[Expression, Expression]:
    """Return what comes before an `if`, and the condition."""
    if "if" not in words:
        return words, ["y"]
    return words[: words.index("if")], words[words.index("if") + 1 :]


def _operands(expression: Expression, operator: str) -> list[Expression]:
    parts: list[Expression] = [[]]
    depth = 0
    for word in expression:
        depth += (word == "(") - (word == ")")
        if word == operator and not depth:
            parts.append([])
        else:
            parts[-1].append(word)
    return parts


def _possible(needs: Needs) -> bool:
    return needs is not None


def _least(ways: Iterable[Needs]) -> Needs:
    return min((way for way in ways if way is not None), key=len, default=None)


def _all(parts: Iterable[Needs]) -> Needs:
    total: frozenset[str] = frozenset()
    for part in parts:
        if part is None:
            return None
        total |= part
    return total
