"""Tells whether a guest is well, and describes it when it is not."""

import textwrap
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from pagecommons.base import process
from pagecommons.machine import detacher, hang, processes
from pagecommons.machine.console import Console, Fault, find_faults
from pagecommons.machine.errors import GuestError
from pagecommons.machine.record import Record

_REPORTS_QUOTED = 2
_CONTEXT_LINES = 8
_DUMP_LINES = 250
_LOOK_BACK_BYTES = 200
# How an inner guest's ssh ends when it loses the host, a moment before the host's keeper does.
_HOST_LOST = "QEMU exited with status 255"
_GRACE_S = 5.0


class Health:
    """Watches one guest's processes and console.  `host` watches the guest that it runs in."""

    def __init__(self, folder: Path, record: Record, host: "Health | None" = None) -> None:
        self._host = host
        self._folder = folder
        self._record = record
        self._name = record.spec.name
        self._scanned = 0
        self._death: str | None = None
        self.console = Console(record.console)

    @property
    def debugged(self) -> bool:
        """Whether gdb is attached to the guest, or to its host."""
        return detacher.attached(self._folder) or bool(self._host and self._host.debugged)

    def death(self) -> str:
        """Return how the guest died; nothing if it runs, or was ended on purpose."""
        if self._death is None and (self._panicked() or not processes.running(self._folder)):
            # A panic ends QEMU, unless the user's kernel arguments say otherwise.
            self.console.settle()
            processes.end(self._folder)
            self._death = self._describe_death()
        return self._death or ""

    def take_faults(self) -> list[Fault]:
        """Return the faults that the kernel has reported since the last call."""
        if self.console.has_faults():
            self.console.settle()
        return self.console.take_faults()

    def describe(self, faults: Sequence[Fault]) -> str:
        """Return a message that quotes the first faults, with their stacks decoded."""
        quoted = "\n".join(fault.report for fault in faults[:_REPORTS_QUOTED])
        more = [f"Then: {fault.headline}" for fault in faults[_REPORTS_QUOTED:]]
        return "\n".join(
            [
                f"{self._name}: the kernel reported: {faults[0].headline}",
                self.quote(quoted),
                *more[:_CONTEXT_LINES],
            ]
        )

    def decode(self, text: str) -> str:
        """Return a part of the console, with a file and line for each frame of its stacks."""
        return self._record.symbols.decode(text, self.console.text())

    def quote(self, text: str) -> str:
        """As `decode`, and indented for a message."""
        return textwrap.indent(self.decode(text), "    ")

    def give_up(self, what: str) -> NoReturn:
        """End a guest that hangs, and raise an error that shows where it was."""
        before = process.tail(self.console.text(), _CONTEXT_LINES) or "    (nothing)"
        dump = self._dump_tasks()
        if self._host:
            dump += f"\nThose of its host:\n{self._host._dump_tasks()}"
        processes.end(self._folder)
        self.console.skip()
        self._death = ""
        raise GuestError(
            f"{self._name}: {what}\nThe guest was ended. Its console's last lines:\n{before}\n"
            f"Its blocked tasks and busy CPUs:\n{dump}"
        )

    def _dump_tasks(self) -> str:
        lines = hang.dump_tasks(self._folder, self.console).splitlines()
        return self.quote("\n".join(lines[:_DUMP_LINES])) or "    (no answer)"

    def _ends_soon(self) -> bool:
        deadline = time.monotonic() + _GRACE_S
        while processes.running(self._folder) and time.monotonic() < deadline:
            time.sleep(0.02)
        return not processes.running(self._folder)

    def _panicked(self) -> bool:
        size = self.console.size()
        if size == self._scanned:
            return False
        offset, self._scanned = max(self._scanned - _LOOK_BACK_BYTES, 0), size
        return any(fault.kind == "panic" for fault in find_faults(self.console.text(offset)))

    def _describe_death(self) -> str:
        text = self.console.text()
        faults = find_faults(text)
        if panic := next((fault for fault in faults if fault.kind == "panic"), None):
            # An oops has the stack, and the panic that follows it has none.
            cause = faults.index(panic)
            while cause and faults[cause - 1].kind in ("bug", "kasan"):
                cause -= 1
            start = text.find(faults[cause].report)
            shown = text[:start].splitlines()[-_CONTEXT_LINES:]
            shown += text[start:].splitlines()[:_DUMP_LINES]
            self.console.skip()
            return f"{self._name} crashed: {faults[cause].headline}\n" + self.quote(
                "\n".join(shown)
            )
        if reason := processes.why_ended(self._folder):
            if self._host and reason.startswith(_HOST_LOST) and self._host._ends_soon():
                death = self._host.death()
                return death and f"{self._name} went down with its host. {death}"
            tail = f"\nIts console's last lines:\n{process.tail(text)}" if text else ""
            return f"{self._name} stopped: {reason}{tail}"
        return ""
