"""The tables of an experiment file once its layers are merged, and where its mistakes are."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from pydantic import ValidationError

from pagecommons.base.errors import shorten, suggest
from pagecommons.base.settings import BadKeyError, Settings
from pagecommons.base.tomlfile import KeyPath as KeyPath
from pagecommons.experiments.schema import Layer, Table

MAX_NAME_BYTES = 64

_SECTIONS = tuple(Layer.model_fields)
_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list",
    "model_type": "a table",
    "string_type": "text in quotes",
}

S = TypeVar("S", bound=Settings)


class Mistake(Exception):
    """What is wrong with one key of the file."""

    def __init__(self, key: KeyPath, problem: str) -> None:
        super().__init__(shorten(f"{_spell(key)}: {problem}"))
        self.key = key


@dataclass
class Merged:
    """One table after all layers, which remembers where the file gave each key."""

    where: KeyPath
    values: Table = field(default_factory=dict)
    origins: dict[str | int, KeyPath] = field(default_factory=dict)

    def locate(self, key: KeyPath) -> KeyPath:
        return (*(self.origins.get(key[0], self.where) if key else self.where), *key)


def merge(*layers: tuple[KeyPath, Layer]) -> dict[str, dict[str, Merged]]:
    sections: dict[str, dict[str, Merged]] = {section: {} for section in _SECTIONS}
    for prefix, layer in layers:
        for section, tables in sections.items():
            for name, values in getattr(layer, section).items():
                where = (*prefix, section, name)
                merged = tables.setdefault(name, Merged(where))
                merged.values.update(values)
                merged.origins.update(dict.fromkeys(values, where))
    return sections


def _spell(key: KeyPath) -> str:
    """Return a key as TOML writes it.  The entries of a list count from 1."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part + 1}]"
        else:
            bare = re.fullmatch(r"[\w-]+", part, re.ASCII)
            text += f".{part if bare else json.dumps(part, ensure_ascii=False)}"
    return text.removeprefix(".")


def validate(model: type[S], table: Merged, memories: Mapping[str, int] | None = None) -> S:
    try:
        return model.model_validate(table.values, context=memories)
    except ValidationError as invalid:
        error = invalid.errors(include_url=False)[0]
    except OSError as unreadable:
        raise Mistake(table.where, str(unreadable)) from None
    key, cause = error["loc"], error.get("ctx", {}).get("error")
    if isinstance(cause, BadKeyError):
        key = (*key, cause.key)
    if cause is not None:
        problem = str(cause)
    elif error["type"] == "missing":
        problem = "is required"
    elif expected := _EXPECTED.get(error["type"]):
        problem = f"must be {expected}, not {error['input']!r:.80}"
    else:
        problem = f"{error['msg'].replace('Input should', 'must')}, not {error['input']!r:.80}"
    raise Mistake(table.locate(key), problem)


def pick(key: KeyPath, what: str, name: object, valid: Iterable[str]) -> str:
    names = valid if isinstance(valid, Collection) else list(valid)
    if not isinstance(name, str) or name not in names:
        raise Mistake(key, f"unknown {what} {name!r}. {suggest(str(name), names)}")
    return name


def check_identifier(table: Merged, what: str) -> None:
    """Refuse a table's name that could not be part of a path, a metric or a counter."""
    if not re.fullmatch(rf"[\w-]{{1,{MAX_NAME_BYTES}}}", str(table.where[-1]), re.ASCII):
        raise Mistake(table.where, f"{what}'s name is letters, digits, '-' and '_'")
