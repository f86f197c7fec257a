"""Parses the TOML that users write, with advice on their slips, and finds a key's line."""

import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pagecommons.base.errors import InputError

MAX_DEPTH = 32
MAX_DIGITS = 100

KeyPath = tuple[str | int, ...]

# Text and comments are whole tokens, closed or not, so that nothing in them counts.
_TOKEN = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*'?"
    r"|#[^\n]*|[0-9A-Za-z_]+|[][{}.,\n]",
    re.DOTALL,
)
_LONG_NUMBER = re.compile(rf"[0-9][0-9A-Fa-f_ox]{{{MAX_DIGITS},}}")


class _PastLimit(ValueError):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


def parse(path: Path, text: str) -> dict[str, Any]:
    """Return the table in `text`, which was read from `path`."""
    try:
        # First, since tomllib's time and memory grow with the square of a dotted key's length.
        last = max(line for line, _ in _statements(text))
        return tomllib.loads(text)
    except _PastLimit as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        quoted = _explain(text, str(error), last)
        raise InputError(f"{path}: not valid TOML: {error!s:.300}{quoted}") from None


class Lines:
    """Where each key is in a text that `parse` has taken."""

    def __init__(self, path: Path, text: str) -> None:
        self._name = path.name
        self._numbers: dict[KeyPath, int] = {}
        self._entries: Counter[KeyPath] = Counter()
        table: KeyPath = ()
        for line, statement in _statements(text):
            if statement.lstrip().startswith("["):
                table = self._header(tomllib.loads(statement), line)
            else:
                self._note(table, tomllib.loads(statement), line)

    def of(self, key: KeyPath) -> str:
        """Return " (FILE:LINE)" for the key, or else for the table that lacks it, if any."""
        for length in range(len(key), 0, -1):
            if number := self._numbers.get(key[:length]):
                return f" ({self._name}:{number})"
        return ""

    def _header(self, inside: Any, line: int) -> KeyPath:
        key: KeyPath = ()
        while isinstance(inside, dict) and inside:
            ((name, inside),) = inside.items()
            key = (*key, name)
            self._numbers.setdefault(key, line)
            self._entries[key] += isinstance(inside, list)
            if self._entries[key]:
                key = (*key, self._entries[key] - 1)
        self._numbers[key] = line
        return key

    def _note(self, key: KeyPath, value: object, line: int) -> None:
        self._numbers.setdefault(key, line)
        if isinstance(value, dict):
            for name, inside in value.items():
                self._note((*key, name), inside, line)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each header, assignment or other line with its number, and refuse what is too deep."""
    opened = [0]  # the depth inside each open bracket
    depth, line, first_line, start = 0, 1, 1, 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        line += token.count("\n")
        if token in (".", "[", "{"):
            depth += 1
            if token != ".":
                opened.append(depth)
            if depth > MAX_DEPTH:
                raise _PastLimit(line, f"nested too deeply: the limit is {MAX_DEPTH} levels")
        elif token in (",", "\n", "]", "}"):
            if token in ("]", "}") and len(opened) > 1:
                opened.pop()
            depth = opened[-1]
            if token == "\n" and not depth and match.end() < len(text):
                yield first_line, text[start : match.end()]
                first_line, start = line, match.end()
        elif _LONG_NUMBER.fullmatch(token):
            raise _PastLimit(line, f"a number is longer than the limit of {MAX_DIGITS} digits")
    yield first_line, text[start:]


def _shown(line: str) -> str:
    """Return a line with what cannot be seen, or would steer a terminal, spelt out."""
    line = line.strip(" \t").replace("\t", " ")[:200]
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)


def _explain(text: str, complaint: str, last: int) -> str:
    """Return the line that tomllib complains of, and advice on the commonest slips."""
    if not (found := re.search(r"at line (\d+), column (\d+)\)$", complaint)):
        line = text.split("\n")[last - 1]
        return f"\n    line {last}: {_shown(line)}\nThis is not finished, or not closed."
    line = text.split("\n")[int(found[1]) - 1]
    advice = _advise(line, line[int(found[2]) - 1 :][:1], complaint)
    return f"\n    {_shown(line)}\n{advice}".rstrip()


def _advise(line: str, culprit: str, complaint: str) -> str:
    if re.search("[\u2018-\u201f\u00ab\u00bb]", culprit or line):
        return "Use straight quotes."
    if culprit == "\u00a0":
        return "The line has a no-break space: use a plain one."
    if not culprit.isascii():
        name = unicodedata.name(culprit, ascii(culprit))
        return f"The line has the character {name}: retype it, or put the name in quotes."
    if line.lstrip().startswith("```"):
        return "Remove the lines of backticks, which are Markdown's."
    if re.match("Unescaped|Invalid hex", complaint):
        return "Text with backslashes goes in single quotes, as in pattern = '(\\d+)'."
    if re.match("Cannot (overwrite|declare|mutate|redefine)|Duplicate", complaint):
        return "An earlier line has this key or table: give each once."
    if re.search(r"=\s*(True|False|TRUE|FALSE|yes|no)\s*(#|$)", line):
        return "Write true or false, in small letters."
    if re.search(r"=\s*\d+,\d+\s*(#|$)", line):
        return "A number has no comma: write 1.5, or 1500."
    if re.search(r"=\s*+[\d.]*+\s*+[A-Za-z]", line):
        return 'Names, sizes and durations go in quotes, as in memory = "512 MiB".'
    return ""
