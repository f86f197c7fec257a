"""Starts, watches and ends a guest's processes, through its keeper."""

import errno
import json
import os
import select
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pagecommons.base import process
from pagecommons.machine import keeper, sockets
from pagecommons.machine.disk import Disk
from pagecommons.machine.errors import GuestError

_END_TIMEOUT_MS = 60_000


class Launch:
    """A keeper that this process started."""

    def __init__(self, child: subprocess.Popen[bytes]) -> None:
        self._child = child
        self.released = False

    def release(self) -> None:
        """Let the guest outlive this process."""
        assert self._child.stdin is not None
        with suppress(BrokenPipeError):
            self._child.stdin.write(b".")
        self.released = True


@contextmanager
def launch(
    folder: Path,
    disk: Disk | None,
    qemu: Sequence[str],
    descriptors: Sequence[int],
    output: Path | None = None,
    ssd: Disk | None = None,
) -> Iterator[Launch]:
    """Run a guest in `folder` until the block ends, or this process does, unless released.

    What `qemu` prints is added to the file `output`, if that is given.
    """
    plan = {
        "servers": [_server(each) for each in (disk, ssd) if each],
        "qemu": process.tethered(qemu),
        "descriptors": list(descriptors),
        "output": output and str(output),
    }
    (folder / keeper.PLAN).write_text(json.dumps(plan, indent=1))
    os.mkfifo(folder / keeper.FIFO, 0o600)
    # Opened here, so that the guest counts as running from now on.
    with (folder / keeper.FIFO).open("r+b", 0) as fifo, (folder / keeper.LOG).open("w") as log:
        child = subprocess.Popen(
            [sys.executable, "-I", "-S", keeper.__file__, str(fifo.fileno())],
            cwd=folder,
            # QEMU puts what the guest writes to its system disks there.
            env={**os.environ, "TMPDIR": str(folder)},
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[fifo.fileno(), *descriptors],
            # Out of reach of the terminal's signals: the command decides when its guests end.
            start_new_session=True,
        )
    started = Launch(child)
    try:
        yield started
    finally:
        assert child.stdin is not None
        child.stdin.close()
        if not started.released:
            child.wait()


def _server(disk: Disk) -> dict[str, object]:
    program, *arguments = disk.server_argv()
    short = {str(disk.socket): sockets.from_inside(disk.socket)}
    # The socket exists a moment before nbdkit listens on it; the pid file comes after.
    ready = disk.socket.with_suffix(".pid").name
    argv = [program, "--pidfile", ready, *(short.get(word, word) for word in arguments)]
    return {"argv": process.tethered(argv), "ready": ready}


@contextmanager
def _fifo(folder: Path) -> Iterator[int | None]:
    """Yield the keeper's FIFO, open for writing, or None if the keeper has gone."""
    try:
        descriptor = os.open(folder / keeper.FIFO, os.O_WRONLY | os.O_NONBLOCK)
    except OSError as error:
        if error.errno not in (errno.ENXIO, errno.ENOENT):
            raise
        descriptor = None
    try:
        yield descriptor
    finally:
        if descriptor is not None:
            os.close(descriptor)


def running(folder: Path) -> bool:
    """Tell whether the guest in `folder` runs."""
    with _fifo(folder) as descriptor:
        return descriptor is not None


def end(folder: Path) -> None:
    """End the guest in `folder`, and wait until its processes have gone."""
    with _fifo(folder) as descriptor, suppress(BrokenPipeError):
        if descriptor is not None:
            os.write(descriptor, b".")
            # With no events asked for, poll waits for the FIFO to lose its reader.
            poll = select.poll()
            poll.register(descriptor, 0)
            if not poll.poll(_END_TIMEOUT_MS):
                raise GuestError(f"{folder.name}: QEMU was killed, but has not ended")


def why_ended(folder: Path) -> str:
    """Return why a guest no longer runs, with what QEMU said; or nothing if it was ended."""
    try:
        reason = (folder / keeper.ENDED).read_text()
        said = (folder / keeper.LOG).read_text(errors="replace").strip()
    except FileNotFoundError:
        return "its processes were ended from outside"
    return f"{reason}:\n{process.tail(said)}" if reason and said else reason
