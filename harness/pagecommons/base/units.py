"""Sizes and durations, as people write them."""

import re
from fractions import Fraction

from pagecommons.base.errors import InputError

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30

_QUANTITY = re.compile(r"\s*(\d{1,18}(?:\.\d{0,18})?|\.\d{1,18})\s*+([a-z]*)\s*", re.IGNORECASE)

# As in QEMU and fio, "MB" is a mebibyte too.
_BYTES = {"b": 1} | {
    prefix + suffix: 1 << 10 * power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix in ("", "b", "ib")
}
_SECONDS: dict[str, Fraction | int] = {
    "ms": Fraction(1, 1000),
    "s": 1,
    "sec": 1,
    "m": 60,
    "min": 60,
    "h": 3600,
}


def parse_size(text: str) -> int:
    """Return the bytes in "512M", "512 MiB" or "0.5g".  A bare number is refused as ambiguous."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _BYTES:
        raise InputError(f"{text!r} is not a size: write a number and B, KiB, MiB, GiB or TiB")
    return int(Fraction(match[1]) * _BYTES[match[2].lower()])


def parse_duration(text: str) -> float:
    """Return the seconds in "250ms", "30 s" or "2min"."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _SECONDS:
        raise InputError(f"{text!r} is not a duration: write a number and ms, s, min or h")
    return float(Fraction(match[1]) * _SECONDS[match[2].lower()])


def format_size(size: int) -> str:
    """Return a size for people to read, such as "1.5 GiB"."""
    for unit, name in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")):
        if size >= unit:
            return f"{size / unit:.1f}".removesuffix(".0") + f" {name}"
    return f"{size} B"
