"""Cuts a guest's power and restores it, or pulls its links' cables.

QEMU stays, so the guest comes back with the disks that it had, and on the same links.
"""

from pagecommons.machine import monitor, qemu
from pagecommons.machine.cluster import await_boot
from pagecommons.machine.guest import Guest


def plug(guest: Guest, plugged: bool) -> None:
    """Connect or cut each link at this guest's end.  The others' frames are lost without a sign."""
    # The record of a pair that an older harness booted names no peer.
    for index in range(len(guest.record.peers) or 1):
        monitor.execute(guest.folder, "set_link", {"name": qemu.link_id(index), "up": plugged})


def cut(guest: Guest) -> None:
    """Stop the guest without warning, and discard all that it was doing."""
    guest.pause()
    guest.disconnect()
    _on_reset(guest, "reset")
    monitor.execute(guest.folder, "system_reset")


def restore(guest: Guest) -> None:
    """Undo `cut`, and wait until the guest has booted.  Its /data must be ext4, as at first."""
    printed = guest.health.console.size()
    guest.resume()
    await_boot(guest, printed)
    # Not earlier, because the firmware may reset the machine once more.
    _on_reset(guest, "shutdown")


def _on_reset(guest: Guest, action: str) -> None:
    """Say what QEMU does at a reset.  Normally it exits, so that a crash is noticed at once."""
    monitor.execute(guest.folder, "set-action", {"reboot": action})
