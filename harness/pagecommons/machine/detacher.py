"""A small process that lets a guest run on once gdb has gone, however it went.

QEMU does not when the connection just closes: the guest stays stopped, or stops for ever at the
next breakpoint.  The command that started gdb cannot see to that either, as it may be killed.
So this waits for its standard input to close, and then detaches in gdb's place.

Meanwhile it holds a lock, by which every command can tell that the guest is being debugged.
It runs as a script in the guest's folder, and imports only the standard library.
"""

import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

SOCKET = "gdb.sock"
LOCK = "gdb.lock"

# In gdb's remote protocol: detach from process 1, which also removes every breakpoint.
_DETACH = b"$D;1#b0"
_DONE = b"$OK#"
_TIMEOUT_S = 30


def attached(folder: Path) -> bool:
    """Tell whether gdb is attached to the guest in `folder`."""
    try:
        with (folder / LOCK).open("rb") as lock:
            os.lockf(lock.fileno(), os.F_TEST, 0)
    except FileNotFoundError:
        return False
    except (BlockingIOError, PermissionError):
        return True
    return False


def _detach() -> None:
    with socket.socket(socket.AF_UNIX) as stub:
        stub.settimeout(_TIMEOUT_S)
        stub.connect(SOCKET)
        stub.sendall(_DETACH)
        heard = b""
        while _DONE not in heard and (more := stub.recv(4096)):
            heard += more
        stub.sendall(b"+")


def main() -> None:
    """Print a line once the lock is taken, or end at once if another has it."""
    with Path(LOCK).open("w") as lock, suppress(OSError):
        os.lockf(lock.fileno(), os.F_TLOCK, 0)
        print(flush=True)
        sys.stdin.read()
        _detach()


if __name__ == "__main__":
    main()
