"""Helpers for tests that look at guests' processes from outside."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def processes_in(folder: Path) -> dict[int, str]:
    """Return the names, by id, of the processes that run in or below `folder`."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (entry / "cwd").readlink().is_relative_to(folder):
                found[int(entry.name)] = (entry / "comm").read_text().strip()
    return found


def eventually(condition: Callable[[], object], limit: float = 60) -> bool:
    """Tell whether `condition` comes true within `limit` seconds."""
    deadline = time.monotonic() + limit
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True
