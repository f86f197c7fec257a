"""Gets stack traces out of a guest that no longer answers."""

import socket
import time
from contextlib import suppress
from pathlib import Path

from pagecommons.machine import monitor, qemu, sockets
from pagecommons.machine.console import Console
from pagecommons.machine.errors import GuestError

# Magic SysRq: the blocked tasks, and what each CPU is doing.
_KEYS = (b"w", b"l")
_ANSWER_S = 3.0


def dump_tasks(folder: Path, console: Console) -> str:
    """Return what the kernel prints when asked.  The guest may not survive this."""
    offset = console.size()
    with suppress(GuestError, OSError):
        if not all(_sysrq(folder, console, key) for key in _KEYS):
            before = console.size()
            monitor.execute(folder, "inject-nmi")
            _await_answer(console, before, "NMI")
    return console.text(offset)


def _sysrq(folder: Path, console: Console, key: bytes) -> bool:
    """Send a key over the serial line, which needs no process of the guest to run."""
    before = console.size()
    with sockets.connect(folder / qemu.CONSOLE_SOCKET) as line:
        # QEMU logs a byte twice if it has to wait for a reader, so be none.
        line.shutdown(socket.SHUT_RD)
        monitor.execute(folder, "chardev-send-break", {"id": "console"})
        with suppress(BrokenPipeError):
            line.sendall(key)
        return _await_answer(console, before, "sysrq: ")


def _await_answer(console: Console, offset: int, word: str) -> bool:
    deadline = time.monotonic() + _ANSWER_S
    while word not in console.text(offset):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    console.settle()
    return True
