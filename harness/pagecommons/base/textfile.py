"""Reads the files that users write, whichever editor saved them."""

import codecs
import os
import re
import secrets
import select
import stat
import time
from pathlib import Path

from pagecommons.base.errors import InputError
from pagecommons.base.units import MIB, format_size

SIZE_LIMIT = MIB
PIPE_WAIT_S = 5

_LINE_END = re.compile("\r\n?|\n")
# As in UTF-16 without a BOM, or in what a crash has left.  A stray one may be in a comment.
_ZEROS = re.compile(r"\A.?\x00|\x00{16}", re.DOTALL)
# A pipe gives its bytes once, and a command reads a file to check it and again to use it.
_piped: dict[tuple[Path, int, int], bytes] = {}


def read(path: Path) -> str:
    """Return the text of a UTF-8 or UTF-16 file, without a BOM and with Unix line ends."""
    try:
        data = _bytes(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{str(path)!r} cannot be a file's name here: {error}") from error
    if len(data) > SIZE_LIMIT:
        raise InputError(f"{path}: larger than the limit of {format_size(SIZE_LIMIT)}")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if wide else "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise _not_text(path, data[: error.start].decode(encoding)) from error
    if zeros := _ZEROS.search(text):
        raise _not_text(path, text[: zeros.start()])
    # Files that were joined keep a BOM each.
    return re.sub("(?m)^\ufeff+", "", _LINE_END.sub("\n", text))


def _not_text(path: Path, before: str) -> InputError:
    line = len(_LINE_END.findall(before)) + 1
    return InputError(f"{path}:{line}: not valid text; save the file as UTF-8")


def _bytes(path: Path) -> bytes:
    """Return the contents, up to a little past the limit."""
    found = path.stat()
    if stat.S_ISFIFO(found.st_mode):
        if (key := (path, found.st_dev, found.st_ino)) not in _piped:
            _piped[key] = _drain(path)
        return _piped[key]
    # Unopened, since a terminal would wait, and opening some devices sets them off.
    if not (path.is_file() or path.is_dir() or path.samefile(os.devnull)):
        limit = format_size(SIZE_LIMIT)
        raise InputError(f"{path}: a device or a socket, not a file within the limit of {limit}")
    with path.open("rb") as stream:
        return stream.read(SIZE_LIMIT + 1)


def _drain(path: Path) -> bytes:
    data, deadline = bytearray(), time.monotonic() + PIPE_WAIT_S
    pipe = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        ready = select.poll()
        ready.register(pipe, select.POLLIN)
        while len(data) <= SIZE_LIMIT:
            if (left := deadline - time.monotonic()) <= 0 or not ready.poll(1000 * left):
                problem = f"a pipe that did not end within the limit of {PIPE_WAIT_S} s"
                raise InputError(f"{path}: {problem}; save its text in a file")
            if not (more := os.read(pipe, SIZE_LIMIT)):
                break
            data += more
    finally:
        os.close(pipe)
    return bytes(data)


def replace(path: Path, data: str | bytes) -> None:
    """Write a file so that an interruption leaves the old contents or the new."""
    # A process id would not do: threads share one, and so may containers that share the cache.
    partial = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    try:
        partial.write_bytes(data.encode() if isinstance(data, str) else data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
