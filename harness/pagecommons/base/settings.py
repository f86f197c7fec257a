"""Validated tables of an experiment file, and the types of their values."""

import os
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
    model_validator,
)

from pagecommons.base.errors import InputError, choose, suggest
from pagecommons.base.units import parse_duration, parse_size

MAX_SIZE = (1 << 63) - 1
MAX_TERMS = 100
MAX_PATH_BYTES = 4095

_MULTIPLE = re.compile(r"\s*(\d{1,9}(?:\.\d{1,9})?|\.\d{1,9})\s*[x×*]\s*(\S+)\s*", re.IGNORECASE)


class BadKeyError(ValueError):
    """A validator's complaint about one key of its table."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Context(dict[str, int]):
    """What values may refer to: memory sizes by name, and the folder of their file."""

    def __init__(self, memories: Mapping[str, int], folder: Path) -> None:
        super().__init__(memories)
        self.folder = folder


class Settings(BaseModel):
    """A table that refuses unknown keys, and converts no type silently."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key in table:
                if key not in cls.model_fields:
                    raise BadKeyError(key, f"unknown key. {suggest(key, cls.model_fields)}")
        return table


def resolve_size(text: str, memories: Mapping[str, int]) -> int:
    """Return the bytes in a sum of sizes and multiples of `memories`: "2 x RAM + 64 MiB"."""
    by_name = {name.lower(): size for name, size in memories.items()}
    if text.count("+") >= MAX_TERMS:
        raise InputError(f"a sum of sizes exceeds the limit of {MAX_TERMS} terms")
    total = 0
    for term in text.split("+"):
        if not (multiple := _MULTIPLE.fullmatch(term)):
            total += parse_size(term.strip())
        elif (size := by_name.get(multiple[2].lower())) is not None:
            total += int(Fraction(multiple[1]) * size)
        else:
            raise InputError(
                f"no memory size {multiple[2]!r} here. {suggest(multiple[2], memories)}"
            )
    if total > MAX_SIZE:
        raise InputError(f"{text!r} exceeds the limit: a size is less than 8 EiB")
    return total


def _size(value: object, info: ValidationInfo) -> int:
    try:
        return resolve_size(str(value), info.context or {})
    except InputError as error:
        raise ValueError(str(error)) from error


def _duration(value: object) -> float:
    try:
        return parse_duration(str(value))
    except InputError as error:
        raise ValueError(str(error)) from error


def host_path(text: str, folder: Path) -> Path:
    """Return the path that a file in `folder` means, or raise ValueError."""
    if not text or "\0" in text:
        raise ValueError(f"{text!r} is not a path")
    if len(os.fsencode(text)) > MAX_PATH_BYTES:
        raise ValueError(f"the path exceeds the limit of {MAX_PATH_BYTES} bytes")
    return folder.absolute() / os.path.expanduser(text)  # noqa: PTH111 (Path's may raise)


def _host_path(text: str, info: ValidationInfo) -> str:
    folder = info.context.folder if isinstance(info.context, Context) else Path()
    return str(host_path(text, folder))


def one_of(what: str, valid: Iterable[str]) -> BeforeValidator:
    """Return a validator of names that suggests the nearest valid one."""
    names = tuple(valid)

    def check(value: object) -> str:
        try:
            return choose(what, str(value), names)
        except InputError as error:
            raise ValueError(str(error)) from error

    return BeforeValidator(check)


# In bytes.  The validation context gives the memory sizes that a multiple may name.
Size = Annotated[int, BeforeValidator(_size)]
# In seconds.
Duration = Annotated[float, BeforeValidator(_duration)]
# Made absolute: a relative one starts from the experiment file's folder.
HostPath = Annotated[str, AfterValidator(_host_path)]
