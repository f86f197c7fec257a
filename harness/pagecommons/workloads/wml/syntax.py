"""Reads the text of a workload file into commands, without judging what they mean."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from pagecommons.base.units import GIB, KIB, MIB

_CURLY = '[\u201c\u201e][^"\n\u201c\u201d\u201e]*[\u201c\u201d]'
_TOKEN = re.compile(rf'[\s\u200b]+|#.*|({_CURLY})|("[^"]*"?|[{{}}()=,]|[^\s\u200b{{}}()=,"#]+)')
_NUMBER = re.compile(r"(-?[0-9]{1,18})([kmg]?)", re.IGNORECASE)
_UNITS = {"": 1, "k": KIB, "m": MIB, "g": GIB}
_VARIABLE = re.compile(r"\$[A-Za-z]\w*", re.ASCII)
_PUNCTUATION = frozenset("{}()=,")
# As in Filebench, one of these begins a command wherever it is on its line.
_BEGINNING = ("create", "define", "echo", "eventgen", "psrun", "run", "set", "system", "usage")
_SYNONYMS = {"filesetname": "filename", "filesize": "size"}


class WmlError(ValueError):
    """A mistake in a workload file, or something in it that the engine lacks."""

    def __init__(self, line: int | None, message: str) -> None:
        super().__init__(message)
        self.line = line


@dataclass(frozen=True)
class Variable:
    """`$name`."""

    name: str


@dataclass(frozen=True)
class Random:
    """`cvar(...)` or `randvar(...)`, and the variable that it is given to."""

    source: "Command"
    name: str = ""


Table: TypeAlias = tuple[tuple["Value", ...], ...]
Value: TypeAlias = bool | int | str | Variable | Random | Table


@dataclass(frozen=True)
class Attribute:
    """`name=value`.  A name alone has the value True."""

    name: str  # as spelt
    value: Value
    line: int


@dataclass(frozen=True)
class Command:
    """A statement.  Its name has the words that say what it is: "define file", "flowop read"."""

    name: str
    line: int
    arguments: tuple[Value, ...] = ()
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    body: tuple["Command", ...] = ()

    def get(self, key: str) -> Value | None:
        """Return an attribute's value, if it has the attribute."""
        return self.attributes[key].value if key in self.attributes else None

    def error(self, key: str, problem: str) -> WmlError:
        """Return a complaint about an attribute."""
        if found := self.attributes.get(key):
            return WmlError(found.line, f"{self.name}: {found.name} {problem}")
        return WmlError(self.line, f"{self.name}: {key} {problem}")

    def number(self, key: str, default: int | None, least: int = 0, most: int = 1 << 50) -> int:
        """Return an attribute that must be a constant number.  With no default, it is required."""
        value = self.get(key) if key in self.attributes else default
        if isinstance(value, Random):
            raise self.error(key, f"cannot be a random variable, as ${value.name} is")
        if type(value) is not int or not least <= value <= most:
            raise self.error(key, f"must be a number from {least} to {most}")
        return value

    def flag(self, key: str) -> bool:
        """Return an attribute that is true, false or a number."""
        value = self.get(key)
        if not isinstance(value, int | None):
            raise self.error(key, "must be true or false")
        return bool(value)


def parse(text: str) -> list[Command]:
    """Return the commands of a file."""
    reader, commands = _Reader(text), []
    while reader.peek():
        commands.append(reader.command())
    return commands


def parse_value(text: str) -> Value:
    """Return what `set` would make of the text after its `=`."""
    reader = _Reader(text)
    value = reader.assigned()
    if reader.peek():
        raise reader.unexpected("one value")
    return value


def words(text: str) -> frozenset[str]:
    """Return a vocabulary."""
    return frozenset(text.split())


class _Reader:
    def __init__(self, text: str) -> None:
        self._tokens: list[tuple[str, int]] = []
        line = 1
        for match in _TOKEN.finditer(text):
            if token := f'"{match[1][1:-1]}"' if match[1] else match[2]:
                self._tokens.append((token, line))
            line += match[0].count("\n")
        # One that is left open takes the next for its end, so the file's last is only a victim.
        quoted = [(token, line) for token, line in self._tokens if token.startswith('"')]
        if quoted and quoted[-1][0].count('"') == 1:
            first = next((line for token, line in quoted if "\n" in token), quoted[-1][1])
            raise WmlError(first, "a quotation mark is not closed")
        self._last_line = 1
        self._tokens.reverse()

    @property
    def line(self) -> int:
        return self._tokens[-1][1] if self._tokens else self._last_line

    def peek(self, ahead: int = 0) -> str:
        return self._tokens[-1 - ahead][0] if ahead < len(self._tokens) else ""

    def unexpected(self, wanted: str) -> WmlError:
        found = repr(self.peek()[:40]) if self.peek() else "the end of the file"
        return WmlError(self.line, f"expected {wanted}, not {found}")

    def command(self) -> Command:
        line, name = self.line, self._word("a command")
        if name == "set" and self.peek() != "mode":
            variable = self._variable()
            self._expect("=")
            return Command(name, line, (variable, self.assigned()))
        if name in ("define", "create", "enable", "set"):
            name = f"{name} {self._word(f'what to {name}')}"
        if name == "define process":
            return Command(name, line, (), self._attributes(), self._block("thread"))
        if name == "define flowop":
            return Command(name, line, (), self._attributes(), self._block("flowop"))
        if name.startswith("define ") or name == "eventgen":
            return Command(name, line, (), self._attributes())
        arguments: list[Value] = []
        prose = name in ("echo", "usage") and not self.peek().startswith('"')
        while self.peek() and self.line == self._last_line:
            if self.peek() in _BEGINNING and not prose:
                break
            arguments.append(self._take() if self.peek() in _PUNCTUATION else self._plain())
        return Command(name, line, tuple(arguments))

    def assigned(self) -> Value:
        if self.peek() in ("cvar", "randvar") and self.peek(1) == "(":
            line, name, _ = self.line, self._take(), self._take()
            source = Command(name, line, (), self._attributes())
            self._expect(")")
            return Random(source)
        return self._plain()

    def _block(self, member: str) -> tuple[Command, ...]:
        self._expect("{")
        members: list[Command] = []
        while not members or not self._skip("}"):
            line = self.line
            if not self._skip(member):
                raise self.unexpected(f"{member!r} or '}}'" if members else repr(member))
            if member == "thread":
                members.append(Command(member, line, (), self._attributes(), self._block("flowop")))
            else:
                name = f"flowop {self._word('a kind of flowop')}"
                members.append(Command(name, line, (), self._attributes()))
        return tuple(members)

    def _attributes(self) -> dict[str, Attribute]:
        found: dict[str, Attribute] = {}
        while not found or self._skip(","):
            if self.peek() in ("flowop", "thread", "define"):
                raise self.unexpected("an attribute")
            line, name = self.line, self._word("an attribute")
            value: Value = True
            if self._skip("="):
                value = self._table() if self.peek() == "{" else self._plain()
            found[_SYNONYMS.get(name, name)] = Attribute(name, value, line)
        if self.peek(1) == "=":
            raise self.unexpected("a comma")
        return found

    def _table(self) -> Table:
        rows: list[tuple[Value, ...]] = []
        self._expect("{")
        while not rows or self._skip(","):
            self._expect("{")
            row = [self._plain()]
            while self._skip(","):
                row.append(self._plain())
            self._expect("}")
            rows.append(tuple(row))
        self._expect("}")
        return tuple(rows)

    def _plain(self) -> Value:
        if self.peek().startswith("$"):
            return self._variable()
        line, text = self.line, self._word("a value")
        if text.startswith('"'):
            return text[1:-1]
        if number := _NUMBER.fullmatch(text):
            return int(number[1]) * _UNITS[number[2].lower()]
        if text[0].isdigit():
            raise WmlError(line, f"{text!r} is not a number: write digits, then k, m, g or nothing")
        return {"true": True, "false": False}.get(text, text)

    def _variable(self) -> Variable:
        if not _VARIABLE.fullmatch(self.peek()):
            raise self.unexpected("a variable, such as $size")
        return Variable(self._take()[1:])

    def _word(self, wanted: str) -> str:
        if not self.peek() or self.peek() in _PUNCTUATION:
            raise self.unexpected(wanted)
        return self._take()

    def _expect(self, token: str) -> None:
        if not self._skip(token):
            raise self.unexpected(repr(token))

    def _skip(self, token: str) -> bool:
        return self.peek() == token and bool(self._take())

    def _take(self) -> str:
        token, line = self._tokens.pop()
        self._last_line = line + token.count("\n")
        return token
