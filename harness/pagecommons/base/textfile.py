"""Reads the files that users write, whichever editor saved them."""

import codecs
import secrets
from pathlib import Path

from pagecommons.base.errors import InputError
from pagecommons.base.units import MIB, format_size

SIZE_LIMIT = MIB


def read(path: Path) -> str:
    """Return the text of a UTF-8 or UTF-16 file, without a BOM and with Unix line ends."""
    try:
        with path.open("rb") as stream:
            data = stream.read(SIZE_LIMIT + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if len(data) > SIZE_LIMIT:
        raise InputError(f"{path}: larger than the limit of {format_size(SIZE_LIMIT)}")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: not valid text; save the file as UTF-8") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def replace(path: Path, data: str | bytes) -> None:
    """Write a file so that an interruption leaves the old contents or the new."""
    # A process id would not do: threads share one, and so may containers that share the cache.
    partial = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    try:
        partial.write_bytes(data.encode() if isinstance(data, str) else data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
