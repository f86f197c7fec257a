"""How much of its host's memory a guest's RAM takes, as seen from outside the guest."""

import re
from pathlib import Path
from typing import Any

from pagecommons.base.units import KIB
from pagecommons.machine import monitor
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest

_ADDRESS = re.compile(r"\(pc\.ram\) is 0x([0-9a-f]{1,16})\b")
_MAPPING = re.compile(r"([0-9a-f]{1,16})-([0-9a-f]{1,16}) ")
_RESIDENT = re.compile(r"Rss: +([0-9]{1,18}) kB")
# An inner guest's QEMU answers slowly while its host is busy.
_TIMEOUT_S = 120


def resident_bytes(guest: Guest) -> int:
    """Return the resident size of the one block that is the guest's RAM in its QEMU.

    QEMU's heap, and the code that it has translated, can be as large again and do not count.
    """
    reply = _ask(guest, "human-monitor-command", {"command-line": "gpa2hva 0"})
    if not (found := _ADDRESS.search(reply)):
        raise GuestError(f"{guest.name}: QEMU does not say where the guest's RAM is: {reply!r}")
    # Any thread has the mappings of the whole process.
    file = f"/proc/{_ask(guest, 'query-cpus-fast')[0]['thread-id']}/smaps"
    try:
        smaps = guest.nest.host.read(file) if guest.nest else Path(file).read_text(errors="replace")
    except OSError as error:
        raise GuestError(f"{guest.name}: cannot read QEMU's mappings: {error}") from error
    return parse_resident(smaps, int(found[1], 16), guest.spec.memory)


def parse_resident(smaps: str, start: int, size: int) -> int:
    """Return how many of the `size` bytes from `start` are resident, given /proc/PID/smaps."""
    covered = resident = length = 0
    for line in smaps.splitlines():
        if mapping := _MAPPING.match(line):
            low, high = int(mapping[1], 16), int(mapping[2], 16)
            length = high - low if start <= low < high <= start + size else 0
        elif length and (pages := _RESIDENT.fullmatch(line)):
            covered, resident, length = covered + length, resident + int(pages[1]) * KIB, 0
    if covered != size:
        raise GuestError(f"QEMU has no mapping of its own for {size} bytes of RAM at {start:#x}")
    return resident


def balloon_bytes(guest: Guest) -> int:
    """Return the size of the guest's balloon."""
    return guest.spec.memory - int(_ask(guest, "query-balloon")["actual"])


def _ask(guest: Guest, command: str, arguments: dict[str, object] | None = None) -> Any:
    return monitor.execute(guest.folder, command, arguments, _TIMEOUT_S)
