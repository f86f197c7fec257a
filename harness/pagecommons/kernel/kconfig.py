"""Reads configuration fragments, and names the options that Kconfig dropped in silence."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pagecommons.base import textfile, ui
from pagecommons.base.errors import InputError, suggest

_SET = re.compile(
    r"CONFIG_([A-Za-z0-9_]+)\s*=\s*"
    r'("(?:[^"\\]|\\.)*+"|[\u201c\u201e][^"\\\u201c\u201d]*[\u201c\u201d]|[^\s"#]+)\s*(?:#.*)?'
)
# All that Kconfig would keep as it stands.
_VALUE = re.compile(r'[ymn]|-?[0-9]+|(?:0[xX])?[0-9a-fA-F]+|".*"')
# Any spacing will do, since a near miss would pass for a comment.
_UNSET = re.compile(r"#\s*CONFIG_([A-Za-z0-9_]+)\s+(?i:is\s+not\s+set)\.?\s*(?:#.*)?")
_NEARLY_UNSET = re.compile(r"#\s*CONFIG_\w+\s+(?:(?:is\s+)?(?:not\s*|un)|isn.t\s+)set", re.I)
_ZERO_WIDTH = re.compile("[\u200b-\u200f\u2060\ufeff]")
_MOST_EXPLAINED = 20
# An entry runs to the next line that starts in the first column, comments aside.
_ENTRY = re.compile(r"^[ \t]*(?:menu)?config[ \t]+(\w+).*\n((?:(?:[ \t#].*)?\n)*)", re.MULTILINE)
_NAME = re.compile(r"^[ \t]*(?:menu)?config[ \t]+(\w+)", re.MULTILINE)
_PROMPT = re.compile(r"""^\s*(?:bool|tristate|int|hex|string|prompt)\s+["']""", re.MULTILINE)


@dataclass(frozen=True)
class Option:
    """A value that a fragment asks for; "n" stands for "is not set"."""

    value: str
    where: str


def parse(text: str, origin: str) -> dict[str, Option]:
    """Return the options in a fragment, by their names without CONFIG_."""
    options = {}
    for number, line in enumerate(text.split("\n"), start=1):
        where = f"{origin}:{number}"
        line = (line if _SET.fullmatch(line) else _ZERO_WIDTH.sub("", line)).strip()
        if match := _SET.fullmatch(line):
            options[match[1]] = Option(_value(match[2], where), where)
        elif match := _UNSET.fullmatch(line):
            options[match[1]] = Option("n", where)
        elif _NEARLY_UNSET.match(line):
            _warn(f"{where}: this is a comment; to switch an option off, write CONFIG_NAME=n")
        elif line and not line.startswith("#"):
            raise InputError(
                f"{where}: cannot read {line[:80]!r}; "
                "write CONFIG_NAME=value or '# CONFIG_NAME is not set'"
            )
    return options


def _value(text: str, where: str) -> str:
    if text in ("Y", "M", "N"):
        return text.lower()
    if len(text) > 1 and text[0] in "\u201c\u201e" and text[-1] in "\u201c\u201d":
        text = f'"{text[1:-1]}"'
    if not _VALUE.fullmatch(text):
        raise InputError(
            f"{where}: cannot read the value {text[:80]!r}; "
            "write y, m, n, a number, or text in straight double quotes"
        )
    if unseen := next((char for char in text if not char.isprintable() and char != "\t"), None):
        _warn(f"{where}: the text has the character {unseen!a}, which the kernel gets as it is")
    return text


@cache
def _warn(message: str) -> None:
    """Say it once, though a command reads a fragment several times."""
    ui.warn(message)


def load(fragments: Iterable[Path]) -> dict[str, Option]:
    """Return the options of several fragments.  A later one overrides an earlier one."""
    options: dict[str, Option] = {}
    for path in fragments:
        options |= parse(textfile.read(path), str(path))
    return options


def render(options: Mapping[str, Option]) -> str:
    """Return options as the lines of a .config."""
    return "".join(
        f"# CONFIG_{name} is not set\n"
        if option.value == "n"
        else f"CONFIG_{name}={option.value}\n"
        for name, option in options.items()
    )


def verify(wanted: Mapping[str, Option], config: str, kconfigs: Iterable[Path]) -> None:
    """Raise InputError unless the finished .config has all that was wanted."""
    actual = {name: option.value for name, option in parse(_assigned(config), ".config").items()}
    # An option that is absent is as good as off, unless it is absent for being misspelt.
    doubtful = {name: want for name, want in wanted.items() if actual.get(name) != want.value}
    if not doubtful:
        return
    definitions = "\n".join(path.read_text(errors="replace") for path in kconfigs) + "\n"
    known = set(_NAME.findall(definitions))
    wrong = [
        (name, want)
        for name, want in doubtful.items()
        if name not in known or actual.get(name, "n") != want.value
    ]
    problems = []
    # Each explanation searches all the definitions.
    for name, want in wrong[:_MOST_EXPLAINED]:
        if name not in known:
            hint = _nearest(name, known)
            problems.append(f"{want.where}: this kernel has no option CONFIG_{name}.{hint}")
        else:
            got, reason = actual.get(name, "n"), _reason(name, want.value, definitions, actual)
            problems.append(f"{want.where}: CONFIG_{name}={want.value} became {got}: {reason}")
    if rest := [f"CONFIG_{name}" for name, _ in wrong[_MOST_EXPLAINED:]]:
        problems.append(f"and {len(rest)} more: {' '.join(rest)}")
    if problems:
        raise InputError("\n    ".join(["the kernel cannot be configured as asked:", *problems]))


def _assigned(config: str) -> str:
    # Kconfig writes a number that has no default as "CONFIG_NAME=".
    return re.sub(r"^CONFIG_\w+=$", "", config, flags=re.MULTILINE)


def _nearest(name: str, known: set[str]) -> str:
    # Without the prefix that all names share, which would make any two look alike.
    hint = suggest(name.upper(), known)
    return " " + hint.replace("'", "'CONFIG_", 1) if hint.startswith("Did") else ""


def _reason(name: str, value: str, definitions: str, actual: Mapping[str, str]) -> str:
    entries = [
        (symbol, re.split(r"^\s*help\s*$", body, flags=re.MULTILINE)[0].replace("\\\n", " "))
        for symbol, body in _ENTRY.findall(definitions)
    ]
    selects = re.compile(rf"^\s*select\s+{name}\b", re.MULTILINE)
    selectors = {s for s, body in entries if actual.get(s, "n") != "n" and selects.search(body)}
    if value in ("n", "m") and selectors:
        return f"it is selected by {', '.join(sorted(selectors))}"
    own = "".join(body for symbol, body in entries if symbol == name)
    if not _PROMPT.search(own):
        return "it has no prompt, so only other options can set it"
    if name in actual:
        return "that value does not suit its type, its range or a choice that it is part of"
    if needs := " && ".join(re.findall(r"^\s*depends on\s+(.*\S)", own, re.MULTILINE)):
        symbols = dict.fromkeys(re.findall(r"\b[A-Z0-9_]*[A-Z][A-Z0-9_]*\b", needs))
        values = ", ".join(f"{symbol}={actual.get(symbol, 'n')}" for symbol in symbols)
        return f"it depends on {' '.join(needs.split())} ({values}), and on the menu it is in"
    return "the menu or `if` block that it is in is off"
