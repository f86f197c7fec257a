"""Gets stack traces out of a guest that no longer answers."""

import socket
import time
from contextlib import suppress
from pathlib import Path

from pagecommons.machine import monitor, processes, qemu, sockets
from pagecommons.machine.console import Console
from pagecommons.machine.errors import GuestError

# Magic SysRq: the blocked tasks, and what each CPU is doing.
_KEYS = (b"w", b"l")
_FIRST_WORD_S = 3.0
_QUIET_S = 0.5
_LIMIT_S = 10.0


def dump_tasks(folder: Path, console: Console) -> str:
    """Return what the kernel prints when asked.  The guest may not survive this."""
    offset = console.size()
    with suppress(GuestError, OSError):
        with sockets.connect(folder / qemu.CONSOLE_SOCKET) as line:
            for key in _KEYS:
                # Over the serial line, which needs no process of the guest to run.
                monitor.execute(folder, "chardev-send-break", {"id": "console"})
                line.sendall(key)
                if not _drain(line):
                    break
        if "sysrq: " not in console.text(offset):
            monitor.execute(folder, "inject-nmi")
            deadline = time.monotonic() + _FIRST_WORD_S
            while processes.running(folder) and time.monotonic() < deadline:
                time.sleep(0.05)
    return console.text(offset)


def _drain(line: socket.socket) -> bool:
    """Read until the guest falls silent, and tell whether it said anything."""
    deadline = time.monotonic() + _LIMIT_S
    heard = False
    line.settimeout(_FIRST_WORD_S)
    with suppress(TimeoutError):
        while time.monotonic() < deadline and line.recv(1 << 16):
            heard = True
            line.settimeout(_QUIET_S)
    return heard
