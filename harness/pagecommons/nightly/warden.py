"""A small process that is the parent of one step, and of whatever that step orphans.

Guests are in sessions of their own, and those of `boot` outlive their command on purpose, so no
signal to a process group would reach them all.  The warden adopts them instead.  Once the step
has ended, or has had its time to end after a SIGTERM, it kills all that is left.

It runs as a script.  Its arguments are that time, in seconds, and the step's command.
"""

import ctypes
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
_SIGNALS = {signal.SIGCHLD, signal.SIGTERM, signal.SIGALRM}


def _wait(step: int, grace: float) -> int:
    """Return the step's status, as a shell would give it."""
    stopping = False
    while True:
        number = signal.sigwait(_SIGNALS)
        if number == signal.SIGALRM:
            os.kill(step, signal.SIGKILL)
        elif number == signal.SIGTERM and not stopping:
            stopping = True
            os.kill(step, signal.SIGTERM)
            signal.setitimer(signal.ITIMER_REAL, grace)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == step:
                status = os.waitstatus_to_exitcode(ended[1])
                return status if status >= 0 else 128 - status


def _children() -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(stat.parent.name))
    return found


def _sweep() -> None:
    """Kill the orphans, and then theirs.  A child's id is not reused until it is reaped."""
    while orphans := _children():
        for orphan in orphans:
            os.kill(orphan, signal.SIGKILL)
        for orphan in orphans:
            os.waitpid(orphan, 0)


def main() -> int:
    """Run the step, and return its status."""
    grace, *argv = sys.argv[1:]
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        raise OSError(ctypes.get_errno(), "cannot adopt orphans")
    # A background job ignores SIGINT, and its pytests would then not hear that they are to stop.
    usual = {signal.SIGINT, signal.SIGTERM, signal.SIGPIPE, signal.SIGXFSZ}
    step = os.posix_spawn(argv[0], argv, os.environ, setsigmask=(), setsigdef=usual)
    try:
        return _wait(step, float(grace))
    finally:
        _sweep()


if __name__ == "__main__":
    sys.exit(main())
