"""Reads the complaints of gcc, sparse and kernel-doc out of Kbuild's output."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass

_STEP = re.compile(r"  ([A-Z][A-Z_]+) +(?:\[M\] +)?(\S+)")
_MESSAGE = re.compile(r"([^\s:]+):(\d+)(?::\d+)?: +(?:(?:fatal )?(warning|error)\b)?(.*)")
_INLINED = re.compile(r" +inlined from .* at ([^\s:]+):(\d+)")
# Sparse says this before a complaint about a header, and not about the complaint before it.
_INCLUDED = " note: in included file"
# Sparse finds these once the whole file is parsed, and goes on with the next function.
_LOCAL_ERROR = "error: incompatible types in "
_EXCERPT = re.compile(r" +\d* \|")


@dataclass
class Diagnostic:
    """A warning or an error, with the lines that explain it."""

    blinding: bool
    """Whether it is an error after which sparse may say nothing more about the file."""
    text: str
    places: list[tuple[str, int]]
    """Its own file and line, and those of the macros and callers through which it came."""


def by_object(output: str) -> dict[str, str]:
    """Return what was said about each object that was compiled.

    Make must have been run with --output-sync, which keeps a target's lines together.
    """
    said: dict[str, str] = {}
    current = None
    for line in output.splitlines():
        step = _STEP.fullmatch(line)
        if step and step[1] in ("CC", "AS"):
            said[current := step[2]] = ""
        elif (step and step[1] != "CHECK") or line.startswith("make"):
            current = None
        elif current:
            said[current] += f"{line}\n"
    return said


def checked(text: str) -> bool:
    """Return whether what was said about an object shows that Kbuild ran sparse on it."""
    return any(step[1] == "CHECK" for step in _STEP.finditer(text))


def parse(text: str) -> Iterator[Diagnostic]:
    """Yield the diagnostics in what was said about one object."""
    current = None
    callers: list[tuple[str, int]] = []
    for line in text.splitlines():
        message = _MESSAGE.fullmatch(line)
        if inlined := _INLINED.match(line):
            callers.append(_place(inlined))
        elif message and message[3]:
            if current:
                yield current
            blinding = message[3] == "error" and _LOCAL_ERROR not in line
            current = Diagnostic(blinding, line, [_place(message), *callers])
            callers = []
        elif current and _INCLUDED not in line and (message or _EXCERPT.match(line)):
            current.text += f"\n{line}"
            if message and "in expansion of macro" in message[4]:
                current.places.append(_place(message))
    if current:
        yield current


def _place(match: re.Match[str]) -> tuple[str, int]:
    return posixpath.normpath(match[1]), int(match[2])
