"""Talks to one guest's QEMU, in a task of its own, so that one that hangs delays no other."""

import asyncio
import logging
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from qemu.qmp import (
    ConnectError,
    ExecInterruptedError,
    ExecuteError,
    Message,
    QMPClient,
    QMPError,
    Runstate,
)

from pagecommons.balloon.policy import Sample
from pagecommons.base import sockets

_DEVICE_FOLDERS = ("/machine/peripheral", "/machine/peripheral-anon")
_POLLING = "guest-stats-polling-interval"
_POLLING_S = 1
_CLOSE_S = 1
WAITING = "waiting for its statistics"

# The library logs what it also raises.
logging.getLogger("qemu.qmp").addHandler(logging.NullHandler())


def usage(size: int, stats: dict[str, Any]) -> tuple[int, int]:
    """Return how much of its `size` a guest uses, and how much is not free.

    The guest's total is no help: with deflate-on-oom it includes the balloon, and without, not.
    Nor are its caches, which include shared memory, and that cannot be dropped.
    """
    free = min(size, _figure(stats, "stat-free-memory", 0))
    return size - min(size, _figure(stats, "stat-available-memory", free)), size - free


def _figure(stats: dict[str, Any], name: str, default: int) -> int:
    # One that the guest did not send is -1, which some QEMUs print unsigned.
    value = stats.get(name)
    return value if isinstance(value, int) and 0 <= value < 1 << 63 else default


class Link:
    """The latest news of a guest, and a way to resize it.  Only `serve` waits for QEMU."""

    def __init__(self, path: Path, timeout: float) -> None:
        # None if there is no such guest, or it has never answered.
        self.sample: Sample | None = None
        # Why it cannot be managed, or "".
        self.problem = WAITING
        # Whether something seems to be there, with which the last exchange failed.
        self.unreachable = False
        # Set while no request is outstanding.
        self.idle = asyncio.Event()
        self.idle.set()
        self._path, self._timeout = path, timeout
        self._wake = asyncio.Event()
        self._asked = False
        self._target: int | None = None
        self._client: QMPClient | None = None
        self._life = 0
        self._resting_until = 0.0
        self._begin_life()

    @property
    def has_balloon(self) -> bool:
        """Whether QEMU would take a target, even if no driver is there to meet it."""
        return self._client is not None and self._device is not None

    def ask(self) -> None:
        """Have `sample` and `problem` brought up to date."""
        self._asked = True
        self._request()

    def resize(self, target: int) -> None:
        """Have a target sent.  If that fails, the guest's `life` changes."""
        self._target = target
        self._request()

    async def serve(self) -> None:
        """Carry out requests until cancelled."""
        try:
            while True:
                await self._wake.wait()
                self._wake.clear()
                try:
                    async with asyncio.timeout(self._timeout):
                        await self._exchange()
                # The last four come of a reply that does not have QEMU's shape.
                except (
                    QMPError,
                    OSError,
                    EOFError,
                    LookupError,
                    TypeError,
                    ValueError,
                    AttributeError,
                ) as error:
                    self._fail(error)
                    await self._close()
                if not self._wake.is_set():
                    self.idle.set()
        finally:
            await self._close()

    def _request(self) -> None:
        self.idle.clear()
        self._wake.set()

    def _begin_life(self, booting: bool = False) -> None:
        self._life += 1
        self._was_reset, self._booting = False, booting
        self._device: str | None = None
        # QEMU's stamp on the last statistics, when they came, and the guest's usage by them.
        self._stamp: int | None = None
        self._heard_at: float | None = None
        # Until they come, all is in use.
        self._usage = (sys.maxsize, sys.maxsize)
        self._size: int | None = None
        self._expected_since = time.monotonic()

    async def _exchange(self) -> None:
        if self._client is None:
            if time.monotonic() < self._resting_until:
                return
            connection = sockets.connect(self._path)
            self._client = QMPClient()
            self._client.events.event_filter = self._on_event
            try:
                await self._client.connect(connection)
            except BaseException:
                connection.close()
                raise
            self._begin_life()
        if self._target is not None:
            target, self._target = self._target, None
            await self._execute("balloon", value=target)
        if self._asked:
            self._asked = False
            self.sample, self.problem = await self._look()
            self.unreachable = False

    def _on_event(self, event: Message) -> bool:
        """Note a reset.  Accept no event, as the library would keep it for ever."""
        self._was_reset |= event["event"] == "RESET"
        return False

    async def _execute(self, command: str, **arguments: object) -> Any:
        assert self._client
        return await self._client.execute(command, arguments or None)

    async def _look(self) -> tuple[Sample, str]:
        status = await self._execute("query-status")
        ram = await self._ram()
        if self._was_reset:
            self._begin_life(booting=True)
        whole = Sample(ram, ram, managed=False)
        self._device = self._device or await self._find_device()
        if not self._device:
            return whole, "it has no balloon device"
        try:
            report = await self._execute("qom-get", path=self._device, property="guest-stats")
            size = min(ram, int((await self._execute("query-balloon"))["actual"]))
        except ExecuteError as error:
            self._begin_life()
            return whole, f"its balloon cannot be used: {error}"
        # The guest writes this figure, and may write anything.
        size = size if size > 0 else ram
        now = time.monotonic()
        self._take_in(report, size, now)

        if not status["running"]:
            self._expected_since = now
            return replace(whole, size=size), f"it is not running ({status['status']})"
        if self._heard_at is not None and now - self._heard_at <= self._timeout:
            faults = _figure(report["stats"], "stat-major-faults", 0)
            return Sample(ram, size, *self._usage, life=self._life, faults=faults), ""
        waiting = now - self._expected_since <= self._timeout
        # QEMU's figure outlives a reset, seen or not, until a driver corrects it.
        believed = self._heard_at is not None or (waiting and not self._booting)
        problem = WAITING if waiting else "it sends no statistics: it has no driver, or hangs"
        return replace(whole, size=size if believed else ram), problem

    def _take_in(self, report: dict[str, Any], size: int, now: float) -> None:
        """Believe statistics only once they are seen to change: old ones outlive their driver."""
        stamp = report["last-update"]
        if stamp and self._stamp is not None and stamp != self._stamp:
            # They date from between two looks, when the size was anything between the two.
            # So that a moving balloon does not pass for a change of use, take the least change.
            low, high = (
                usage(each, report["stats"]) for each in sorted((size, self._size or size))
            )
            used, touched = self._usage
            self._usage = min(max(used, low[0]), high[0]), min(max(touched, low[1]), high[1])
            self._heard_at = now
        self._stamp, self._size = stamp, size

    async def _ram(self) -> int:
        """Return the RAM that QEMU reckons a balloon from, which includes DIMMs alone."""
        summary = await self._execute("query-memory-size-summary")
        ram = int(summary["base-memory"])
        if summary.get("plugged-memory"):
            devices = await self._execute("query-memory-devices")
            ram += sum(each["data"]["size"] for each in devices if each["type"] == "dimm")
        return ram

    async def _find_device(self) -> str | None:
        """Return the balloon's path, having made it ask the guest for statistics."""
        for folder in _DEVICE_FOLDERS:
            children = []
            # Some QEMUs make a folder only for its first device.
            with suppress(ExecuteError):
                children = await self._execute("qom-list", path=folder)
            for child in children:
                if child["type"].startswith("child<virtio-balloon"):
                    path = f"{folder}/{child['name']}"
                    await self._execute("qom-set", path=path, property=_POLLING, value=_POLLING_S)
                    self._expected_since = time.monotonic()
                    return path
        return None

    def _fail(self, error: Exception) -> None:
        cause = error.exc if isinstance(error, ConnectError) else error
        self._target = None
        self.unreachable = not isinstance(cause, FileNotFoundError | ConnectionRefusedError)
        # A QEMU that is there still holds its memory.
        self.sample = self.sample and replace(self.sample, managed=False)
        if not self.unreachable:
            self.sample, self.problem = None, f"it is absent: nothing listens at {self._path}"
        elif isinstance(cause, TimeoutError | BlockingIOError):
            self.problem = "its QEMU does not answer: it hangs, or another client has the socket"
        elif isinstance(cause, EOFError | ConnectionError | ExecInterruptedError):
            self.problem = "its QEMU closed the connection"
        elif isinstance(cause, OSError):
            self.problem = f"{self._path}: {cause.strerror or cause}"
        elif isinstance(cause, ExecuteError):
            self.problem = f"its QEMU refused a command: {cause}"
            # Or it would be taken on and dropped again in every other round.
            self._resting_until = time.monotonic() + self._timeout
        elif self._client and self._client.runstate is Runstate.DISCONNECTING:
            self.problem = "its QEMU closed the connection"
        else:
            self.problem = f"{self._path} does not answer as a QMP monitor does"

    async def _close(self) -> None:
        client, self._client = self._client, None
        if client:
            # It raises again whatever ended the connection.
            with suppress(Exception):
                async with asyncio.timeout(_CLOSE_S):
                    await client.disconnect()
