"""Failures that the user can act on.  Tasks print these without a traceback."""

import difflib
import unicodedata
from collections.abc import Iterable

_LONGEST = 200


class PagecommonsError(Exception):
    """An expected failure, whose message says what is wrong and what to do."""


class InputError(PagecommonsError):
    """An argument, or a file that the user wrote, is wrong."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that names the valid spelling nearest to `name`."""
    # difflib's time grows with the square of a name's length.
    name, names = name[:_LONGEST], sorted(valid)
    # To difflib, capitals and full-width letters are nothing like the plain ones.
    for spelling in (name, unicodedata.normalize("NFKC", name).lower()):
        if nearest := difflib.get_close_matches(spelling, names, n=1):
            return f"Did you mean {nearest[0]!r}?"
    return f"Valid: {shorten(', '.join(names)) or 'none'}."


def shorten(message: str) -> str:
    """Return a message without its middle, if what it quotes would fill the screen."""
    return message if len(message) <= 2000 else f"{message[:1200]} [...] {message[-600:]}"


def choose(what: str, name: str, valid: Iterable[str]) -> str:
    """Return `name` if it is one of `valid`, else raise InputError."""
    names = list(valid)
    if name not in names:
        raise InputError(f"unknown {what} {name!r}. {suggest(name, names)}")
    return name
