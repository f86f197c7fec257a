"""A command that runs in a guest."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO, NoReturn

from pagecommons.base import process
from pagecommons.machine import ssh
from pagecommons.machine.console import find_faults
from pagecommons.machine.errors import GuestError
from pagecommons.machine.health import Health

# For a command with no time limit: how often the guest is asked for a sign of life,
# and how long it may give none.
PULSE_S = 15.0
SILENCE_S = 90.0

_POLL_S = 0.2
# A connection ends a moment before the keeper knows that QEMU has.
_GRACE_S = 2.0
_QUOTED_LENGTH = 200


@dataclass(frozen=True)
class Completed:
    """A command's exit status and output."""

    status: int
    stdout: str
    stderr: str


@dataclass(frozen=True)
class Streams:
    """Where a command's input comes from, and where its output goes instead of being kept."""

    stdin: BinaryIO | None = None
    stdout: ssh.Sink | None = None
    stderr: ssh.Sink | None = None


@dataclass(frozen=True)
class Supervisor:
    """What a job needs from its guest."""

    name: str
    connection: ssh.Connection
    watch: Callable[[], None]
    """Raises if the job cannot end well any more."""
    health: Health


class Job:
    """A thread does the talking, so that whoever waits is free to notice a crash or a hang."""

    def __init__(
        self, supervisor: Supervisor, command: str, streams: Streams, prologue: str = ""
    ) -> None:
        self._supervisor = supervisor
        self._quoted = f"`{command[:_QUOTED_LENGTH]}{'...' * (len(command) > _QUOTED_LENGTH)}`"
        self._stdout = bytearray()
        self._stderr = bytearray()
        self._started = threading.Event()
        self._ended = threading.Event()
        self._outcome: int | Exception = 0
        threading.Thread(target=self._run, args=(prologue + command, streams), daemon=True).start()

    @property
    def done(self) -> bool:
        """Whether the command has ended."""
        return self._ended.is_set()

    def wait_started(self, timeout: float) -> None:
        """Wait until the guest has accepted the command."""
        self._await(self._started, timeout, f"did not start within {timeout:g} s", int)

    def linger(self, timeout: float) -> None:
        """Give the command some time to end, and do nothing if it does not."""
        self._ended.wait(timeout)

    def wait(
        self, timeout: float | None = 60, check: bool = True, *, progress: Callable[[], int] = int
    ) -> Completed:
        """Wait for the command's end.

        The guest counts as hung after `timeout` seconds in which `progress()` stays the same.
        With no timeout, it does once it stops answering or reports a hung task or a stall.
        """
        if timeout is None:
            self._await(
                self._ended, SILENCE_S, "hangs, as the guest does", _Pulse(self._supervisor)
            )
        else:
            self._await(self._ended, timeout, f"did not end within {timeout:g} s", progress)
        if isinstance(self._outcome, ssh.LostError):
            self._explain_loss(self._outcome)
        if isinstance(self._outcome, Exception):
            raise self._outcome
        result = Completed(
            self._outcome,
            self._stdout.decode(errors="replace"),
            self._stderr.decode(errors="replace"),
        )
        if check and result.status:
            self._supervisor.watch()
            raise GuestError(
                f"{self._supervisor.name}: {self._quoted} failed with status {result.status}"
                f"{self._output()}"
            )
        return result

    def _run(self, command: str, streams: Streams) -> None:
        try:
            self._outcome = self._supervisor.connection.run(
                command,
                streams.stdin,
                streams.stdout or self._stdout.extend,
                streams.stderr or self._stderr.extend,
                self._started.set,
            )
        except Exception as error:
            self._outcome = error
        finally:
            self._ended.set()
            self._started.set()

    def _await(
        self, event: threading.Event, timeout: float, complaint: str, progress: Callable[[], int]
    ) -> None:
        began, reached = time.monotonic(), progress()
        while not event.wait(_POLL_S):
            self._supervisor.watch()
            # A guest may stand at a breakpoint for any time.
            if reached != (reached := progress()) or self._supervisor.health.debugged:
                began = time.monotonic()
            if time.monotonic() - began > timeout:
                self._supervisor.health.give_up(f"{self._quoted} {complaint}{self._output()}")

    def _explain_loss(self, error: ssh.LostError) -> NoReturn:
        deadline = time.monotonic() + _GRACE_S
        while time.monotonic() < deadline:
            self._supervisor.watch()
            time.sleep(0.02)
        raise GuestError(f"{self._supervisor.name}: SSH failed during {self._quoted}: {error}")

    def _output(self) -> str:
        texts = (bytes(data).decode(errors="replace") for data in (self._stdout, self._stderr))
        quoted = "\n".join(process.tail(text) for text in texts if text.strip())
        return f":\n{quoted}" if quoted else ""


class _Pulse:
    """Counts a guest's signs of life, until its kernel says that something is stuck."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._offset = supervisor.health.console.size()
        self._asked = time.monotonic()
        self._question: Job | None = None
        self._count = 0

    def __call__(self) -> int:
        if time.monotonic() - self._asked > PULSE_S and (not self._question or self._question.done):
            self._asked = time.monotonic()
            faults = find_faults(self._supervisor.health.console.text(self._offset))
            if not any(fault.kind in ("hung-task", "stall") for fault in faults):
                self._question = Job(self._supervisor, ":", Streams())
                self._count += 1
        return self._count
