"""The manager's file: its keys, their defaults and their ranges."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from pagecommons.base import textfile, tomlfile
from pagecommons.base.errors import InputError, shorten
from pagecommons.base.settings import BadKeyError, Context, HostPath, Settings
from pagecommons.base.units import MIB, format_size, parse_duration, parse_size

_MOST_EXPLAINED = 20
_SHAPES = {
    "missing": "this key is required",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "string_type": "must be a path, in quotes",
}


def _between(parse: Callable[[str], float], low: str, high: str) -> BeforeValidator:
    def check(value: object) -> float:
        valid = f"the valid range is {low} to {high}"
        try:
            parsed = parse(str(value))
        except InputError as error:
            raise ValueError(f"{error}; {valid}") from None
        if not parse(low) <= parsed <= parse(high):
            raise ValueError(f"{value!r} is out of range; {valid}")
        return parsed

    return BeforeValidator(check)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a number") from None


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError("a guest's name must be printable, and not blank")
    return name


_Size = Annotated[int, _between(parse_size, "1 MiB", "1024 TiB")]
_Wait = Annotated[float, _between(parse_duration, "100 ms", "1 h")]


class Host(Settings):
    """When the host is short of memory.  Sizes are in bytes."""

    budget: _Size | None = None
    min_available: _Size | None = None
    plenty_available: _Size | None = None
    max_pressure: Annotated[float, _between(_number, "0.1", "99")] | None = None
    plenty_pressure: Annotated[float, _between(_number, "0", "99")] | None = None
    meminfo: HostPath = "/proc/meminfo"
    pressure: HostPath = "/proc/pressure/memory"

    @property
    def watched(self) -> bool:
        """Whether the host's state counts, and not only the budget."""
        return self.min_available is not None or self.max_pressure is not None

    @property
    def available_band(self) -> tuple[int, int] | None:
        """The MemAvailable under which there is pressure, and that over which there is plenty."""
        if self.min_available is None:
            return None
        return self.min_available, self.plenty_available or 2 * self.min_available

    @property
    def pressure_band(self) -> tuple[float, float] | None:
        """The PSI up to which there is plenty, and that over which there is pressure."""
        if self.max_pressure is None:
            return None
        plenty = self.max_pressure / 2 if self.plenty_pressure is None else self.plenty_pressure
        return plenty, self.max_pressure

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, needed in (
            ("plenty_available", "min_available"),
            ("plenty_pressure", "max_pressure"),
        ):
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise BadKeyError(key, f"means nothing without {needed}")
        if self.budget is None and not self.watched:
            raise ValueError("needs at least one of budget, min_available and max_pressure")
        if (sizes := self.available_band) and sizes[1] <= sizes[0]:
            problem = f"must be more than min_available, {format_size(sizes[0])}"
            raise BadKeyError("plenty_available", problem)
        if (shares := self.pressure_band) and shares[0] >= shares[1]:
            raise BadKeyError("plenty_pressure", f"must be less than max_pressure, {shares[1]:g}")
        return self


class Guest(Settings):
    """Where a guest's monitor is, and what the guest is entitled to."""

    qmp: HostPath
    floor: _Size
    weight: Annotated[float, _between(_number, "0.001", "10000")] = 1.0


class Config(Settings):
    """The whole file.  Sizes are in bytes, and times in seconds."""

    interval: _Wait = 1.0
    step: _Size = 64 * MIB
    dead_band: _Size = 16 * MIB
    headroom: _Size = 64 * MIB
    settle: _Wait = 5.0
    hold: _Wait = 30.0
    retry: _Wait = 300.0
    # QEMU asks a guest for its statistics at most once a second.
    timeout: Annotated[float, _between(parse_duration, "2 s", "1 h")] = 10.0
    host: Host
    guests: dict[Annotated[str, AfterValidator(_printable)], Guest] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.guests:
            raise BadKeyError("guests", "needs at least one table such as [guests.web]")
        # Or a guest that has used all it has would never seem to need enough more to get any.
        if self.headroom < 2 * self.dead_band:
            least = format_size(2 * self.dead_band)
            raise BadKeyError("headroom", f"must be at least twice dead_band: {least} or more")
        floors = sum(guest.floor for guest in self.guests.values())
        if self.host.budget is not None and self.host.budget < floors:
            problem = f"must be at least the sum of the guests' floors, {format_size(floors)}"
            raise BadKeyError("host.budget", problem)
        owners: dict[str, str] = {}
        for name, guest in self.guests.items():
            if (owner := owners.setdefault(os.path.realpath(guest.qmp), name)) != name:
                raise BadKeyError(f"guests.{name}.qmp", f"is also the socket of {owner}")
        return self


def load(path: Path) -> Config:
    """Read a file.  A relative path in it starts from its folder."""
    text = textfile.read(path)
    table = tomlfile.parse(path, text)
    try:
        return Config.model_validate(table, context=Context({}, path.parent))
    except ValidationError as error:
        mistakes, lines = error.errors(include_url=False), tomlfile.Lines(path, text)
    messages = [f"{path}: {_explain(each, lines)}" for each in mistakes[:_MOST_EXPLAINED]]
    if rest := mistakes[_MOST_EXPLAINED:]:
        messages.append(f"and {len(rest)} more")
    raise InputError("\n".join(messages))


def _explain(error: Any, lines: tomlfile.Lines) -> str:
    keys = [str(key) for key in error["loc"] if key != "[key]"]
    cause = error.get("ctx", {}).get("error")
    problem = str(cause or _SHAPES.get(error["type"], error["msg"]))
    if isinstance(cause, BadKeyError):
        # In TOML, a key that is added at the end of a file falls into the last table.
        if keys and cause.key in Config.model_fields:
            problem = "belongs at the top of the file, before any [table]"
        elif keys != ["host"] and cause.key in Host.model_fields:
            problem = "belongs under [host]"
        keys += [cause.key] if keys else cause.key.split(".")
    spelt = ".".join(key if key.isprintable() else repr(key) for key in keys)
    return shorten(f"{spelt}: {problem}") + lines.of(tuple(keys))
