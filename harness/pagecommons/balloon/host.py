"""Reads how short of memory the host is."""

import re
from dataclasses import dataclass
from pathlib import Path

from pagecommons.balloon.config import Host
from pagecommons.base import textfile
from pagecommons.base.errors import InputError
from pagecommons.base.units import KIB

_AVAILABLE = re.compile(r"^MemAvailable:[ \t]+([0-9]{1,18}) kB$", re.MULTILINE)
_PRESSURE = re.compile(r"^some avg10=([0-9]{1,3}(?:\.[0-9]+)?) ", re.MULTILINE)


@dataclass(frozen=True)
class Reading:
    """MemAvailable in bytes and PSI's "some avg10" in percent; None for what is not known."""

    available: int | None = None
    pressure: float | None = None


def read(host: Host) -> Reading:
    """Return what the settings ask about, and touch no other file."""
    available = pressure = None
    if host.min_available is not None:
        line = "MemAvailable: N kB"
        available = int(_find("meminfo", Path(host.meminfo), _AVAILABLE, line)) * KIB
    if host.max_pressure is not None:
        line = "some avg10=N ..."
        try:
            pressure = float(_find("pressure", Path(host.pressure), _PRESSURE, line))
        except InputError as error:
            raise InputError(f"{error} (max_pressure needs a kernel with PSI turned on)") from None
    return Reading(available, pressure)


def _find(key: str, path: Path, pattern: re.Pattern[str], line: str) -> str:
    try:
        found = pattern.search(textfile.read(path))
    except InputError as error:
        raise InputError(f"host.{key}: {error}") from None
    if not found:
        raise InputError(f"host.{key}: {path} has no line {line!r}")
    return found[1]
