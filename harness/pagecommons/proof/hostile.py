"""The hostile cleancache backend of module/hostile/, which never deletes a page."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pagecommons.systems import cleancache
from pagecommons.systems.system import read_counters

if TYPE_CHECKING:
    from pagecommons.machine import Guest

DEBUGFS = "/sys/kernel/debug/hostile"


def load(guest: Guest, **parameters: int) -> None:
    """Load the backend, empty and well behaved, and switch cleancache on."""
    words = "".join(f" {name}={int(value)}" for name, value in parameters.items())
    guest.run(f"{{ [ ! -d {DEBUGFS} ] || rmmod hostile; }} && modprobe hostile{words}")
    cleancache.switch(guest, True)


def behave(guest: Guest, **settings: int) -> None:
    """Change how the backend treats puts and fetches from now on."""
    guest.run(" && ".join(f"echo {int(v)} >{DEBUGFS}/{name}" for name, v in settings.items()))


def counters(guest: Guest) -> dict[str, int]:
    """Return the backend's counters, in pages."""
    return read_counters(guest, f"{DEBUGFS}/stats")
