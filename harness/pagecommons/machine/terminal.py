"""Connects a guest to the user's own standard streams."""

import os
import select
import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from pagecommons.base import process, ui
from pagecommons.machine import ssh
from pagecommons.machine.guest import Guest
from pagecommons.machine.job import Streams

_STDOUT, _STDERR = 1, 2
_POLL_S = 0.1


def _write(descriptor: int, data: bytes) -> None:
    """Write all of `data` now: the other end may be waiting for it."""
    view = memoryview(data)
    while view:
        select.select([], [descriptor], [])
        with suppress(BlockingIOError):
            view = view[os.write(descriptor, view) :]


@contextmanager
def reporting_faults(guests: Iterable[Guest]) -> Iterator[None]:
    """Warn of what the guests' kernels report during the block."""
    watched = [guest for guest in guests if guest.running]
    for guest in watched:
        guest.health.console.skip()
    try:
        yield
    finally:
        for guest in watched:
            if faults := guest.take_faults():
                ui.warn(guest.health.describe(faults))


def execute(guest: Guest, command: str, timeout: float | None) -> int:
    """Run shell text with its output passed on as it comes, and return its status."""
    streams = Streams(stdout=partial(_write, _STDOUT), stderr=partial(_write, _STDERR))
    return guest.run_interruptibly(command, timeout, streams)


def log_in(guest: Guest) -> int:
    """Run OpenSSH's client on the user's terminal, and return its status."""
    guest.watch()
    argv = process.tethered(ssh.client_command(guest.ssh_port()))
    with subprocess.Popen(argv, cwd=guest.folder) as client:
        try:
            return client.wait()
        finally:
            client.terminate()  # Not killed, so that it restores the terminal.


def show_console(guest: Guest, follow: bool) -> None:
    """Print the console so far, decoded; with `follow`, go on until the guest ends."""
    data = b""
    with guest.health.console.path.open("rb") as stream:
        while True:
            more = follow and guest.running
            fresh = stream.read().replace(b"\r", b"")
            data += fresh
            # A frame is decoded whole, so half a line waits for as long as it grows.
            cut = data.rfind(b"\n") + 1 if more and fresh else len(data)
            if cut:
                _write(_STDOUT, os.fsencode(guest.health.decode(os.fsdecode(data[:cut]))))
            data = data[cut:]
            if not more:
                return
            time.sleep(_POLL_S)
