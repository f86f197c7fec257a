"""The debug kernel's pause points, which stop a task in the middle of a race."""

from contextlib import contextmanager

from support.batch import flush, holds, send, wait_until

PAUSE = "/sys/kernel/debug/cleancache/pause"
_TIMEOUT_S = 120


def arm(file, point):
    """Have the next task that gets to `point` for this file stop there."""
    send(file.guest, f"stat -c%i {file.path} >{PAUSE}/{point}")


def reached(guest, point):
    """Wait until a task has stopped at `point`."""
    wait_until(guest, holds(f"{PAUSE}/{point}", "waiting"))


def release(guest, point):
    """Let the task go on, or disarm the point."""
    send(guest, f"echo 0 >{PAUSE}/{point}")


@contextmanager
def paused(file, point, command, check=True):
    """Run a shell command as far as `point`, then the block, then the rest of the command.

    It may be a kernel worker that stops, on the command's behalf.  Yields the command's job.
    """
    guest = file.guest
    arm(file, point)
    flush(guest)
    job = guest.start(command)
    reached(guest, point)
    yield job
    # If the block fails, `hostile_guest` ends the guest, and the task with it.
    release(guest, point)
    flush(guest)
    job.wait(_TIMEOUT_S, check)
