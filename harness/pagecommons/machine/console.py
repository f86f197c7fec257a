"""Reads a guest's console, and finds the kernel's reports of trouble in it."""

import re
import time
from dataclasses import dataclass
from pathlib import Path

READY = "pagecommons: ready"

_REPORT_LINES = 100
_QUIET_S = 0.3
_SETTLE_LIMIT_S = 5.0
# Only the kernel's own lines have a time stamp.  One may start in the middle of a program's.
_MESSAGE = re.compile(r"\[ *\d+\.\d{6}\](?:\[ *[TC]\d+\])? (.*)")
_END = re.compile(r"---\[ end |Out of memory.*: Killed process", re.IGNORECASE)
# The first that matches the start of a message names its kind.
_KINDS = {
    "panic": r"Kernel panic - not syncing|PANIC: ",
    "kasan": r"BUG: (KASAN|KFENCE|KCSAN|KMSAN)",
    "lockdep": r"WARNING: (possible |inconsistent lock|suspicious RCU|bad unlock|held lock"
    r"|lock held|Nested lock|\S+-safe -> |.* still has locks held)"
    r"|\[ BUG: Invalid wait|INFO: trying to register non-static key",
    "stall": r"(rcu: )?INFO: \w+ (self-)?detected (expedited )?stall|watchdog: .*(soft|hard) lockup"
    r"|NMI watchdog: .*hard lockup",
    "hung-task": r"INFO: task .* blocked for more than",
    "oom": r".{1,15} invoked oom-killer: ",
    "bug": r"BUG[: ]|kernel BUG at|Oops[: ]|general protection fault|UBSAN: ",
    "warning": r"WARNING: (CPU: |at |\S+:\d+ at )",
    "file-system": r"EXT4-fs error",
}
_PATTERNS = {kind: re.compile(pattern, re.IGNORECASE) for kind, pattern in _KINDS.items()}


@dataclass(frozen=True)
class Fault:
    """One report by the kernel."""

    kind: str
    """panic, bug, warning, kasan, lockdep, stall, hung-task, oom or file-system."""
    headline: str
    report: str
    """The console from the headline on."""


def _message(line: str) -> str:
    found = _MESSAGE.search(line)
    return found[1].strip() if found else ""


def _kind(message: str) -> str | None:
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.match(message)), None)


def find_faults(text: str) -> list[Fault]:
    """Return the faults in a console's text, in order."""
    lines = text.replace("\r", "").split("\n")
    starts = [(at, kind) for at, line in enumerate(lines) if (kind := _kind(_message(line)))]
    faults = []
    for index, (at, kind) in enumerate(starts):
        following = starts[index + 1][0] if index + 1 < len(starts) else len(lines)
        report = lines[at : min(following, at + _REPORT_LINES)]
        last = next((n for n, line in enumerate(report) if _END.search(line)), len(report))
        faults.append(Fault(kind, _message(lines[at]), "\n".join(report[: last + 1]).rstrip()))
    return faults


class Console:
    """The file to which QEMU writes a guest's console."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._taken = 0

    def size(self) -> int:
        """Return how many bytes the guest has printed."""
        try:
            return self.path.stat().st_size
        except FileNotFoundError:
            return 0

    def text(self, offset: int = 0) -> str:
        """Return what the guest has printed from byte `offset` on."""
        return self._read(offset).decode(errors="replace").replace("\r", "")

    def settle(self) -> None:
        """Wait for the kernel to finish the report that it may be printing."""
        deadline = time.monotonic() + _SETTLE_LIMIT_S
        size = -1
        while size != (size := self.size()) and time.monotonic() < deadline:
            time.sleep(_QUIET_S)

    def skip(self) -> None:
        """Count the faults so far as taken."""
        self._taken += self._read(self._taken).rfind(b"\n") + 1

    def has_faults(self) -> bool:
        """Tell whether there are faults to take."""
        return bool(find_faults(self.text(self._taken)))

    def take_faults(self) -> list[Fault]:
        """Return the faults since the last call."""
        data = self._read(self._taken)
        # A line that is still being printed is left for the next call.
        whole = data[: data.rfind(b"\n") + 1]
        self._taken += len(whole)
        return find_faults(whole.decode(errors="replace"))

    def _read(self, offset: int) -> bytes:
        try:
            with self.path.open("rb") as stream:
                stream.seek(offset)
                return stream.read()
        except FileNotFoundError:
            return b""
