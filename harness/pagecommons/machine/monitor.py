"""Talks to a running QEMU."""

import asyncio
import fcntl
import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from pagecommons.machine import qemu, sockets
from pagecommons.machine.errors import GuestError

_TIMEOUT_S = 10
_LOCK = "monitor.lock"
_FORWARD = r"TCP\[HOST_FORWARD\]\s+\d+\s+127\.0\.0\.1\s+(\d+)\s+\S+\s+{port}\s"

# The library logs what it also raises.
logging.getLogger("qemu.qmp").addHandler(logging.NullHandler())


def execute(
    folder: Path,
    command: str,
    arguments: dict[str, object] | None = None,
    timeout: float = _TIMEOUT_S,
) -> object:
    """Run one QMP command.  The connection is not kept, because QEMU serves one at a time."""
    from qemu.qmp import QMPClient, QMPError

    async def exchange() -> object:
        client = QMPClient()
        async with _turn(folder):
            with sockets.connect(folder / qemu.MONITOR_SOCKET) as connection:
                await client.connect(connection)
                try:
                    return await client.execute(command, arguments)
                finally:
                    await client.disconnect()

    try:
        return asyncio.run(asyncio.wait_for(exchange(), timeout))
    except (QMPError, OSError, EOFError) as error:
        raise GuestError(f"{folder.name}: QEMU did not carry out {command}: {error!r}") from error


@asynccontextmanager
async def _turn(folder: Path) -> AsyncIterator[None]:
    """Keep other threads and commands waiting: the socket refuses more than a couple."""
    with (folder / _LOCK).open("a") as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                await asyncio.sleep(0.005)
        yield


def parse_ssh_port(usernet: str, port: int = qemu.SSH_PORT) -> int:
    """Return the host's port that leads to a guest's `port`, given the output of `info usernet`."""
    if not (found := re.search(_FORWARD.format(port=port), usernet)):
        raise GuestError(f"QEMU forwards no port to the guest's sshd:\n{usernet}")
    return int(found[1])


def ssh_port(folder: Path, port: int = qemu.SSH_PORT) -> int:
    """Return the port on 127.0.0.1 that QEMU chose for the sshd on the guest's `port`."""
    reply = execute(folder, "human-monitor-command", {"command-line": "info usernet"})
    return parse_ssh_port(str(reply), port)
