"""Makes a guest the host of others, and starts those inside it.

An inner guest's keeper runs ssh, which runs QEMU in the host.  Each ends with the other, and ssh
brings the console and QEMU's sockets to the guest's folder.  So it is watched like any guest.
"""

import shlex
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from pagecommons.base.errors import PagecommonsError
from pagecommons.machine import layout, qemu, ssh
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest
from pagecommons.machine.layout import Layout
from pagecommons.machine.record import Record
from pagecommons.machine.spec import HOST_CPUS, GuestSpec

_FOLDER = "/run/guests"
_TETHER = ("setpriv", "--pdeathsig", "KILL")
_LOAD_KVM = """if grep -qw svm /proc/cpuinfo; then modprobe kvm-amd
elif grep -qw vmx /proc/cpuinfo; then modprobe kvm-intel
else echo 'its processor has neither AMD-V nor VT-x' >&2; exit 1; fi"""
# An emulated host boots on one CPU, on which it is safe to flip static keys.
_WAKE_CPUS = (
    "hold-kvm",
    "for cpu in /sys/devices/system/cpu/cpu[1-9]*; do echo 1 >$cpu/online; done",
)


@contextmanager
def stocked(host: GuestSpec, places: Layout, scratch: Path) -> Iterator[GuestSpec]:
    """Yield the host to boot, whose disk must be made before the block ends."""
    try:
        try:
            numbered = enumerate(places.shelves)
            volumes = tuple(layout.fill(shelf, scratch / str(n)) for n, shelf in numbered)
        except OSError as error:
            raise PagecommonsError(f"cannot prepare the inner guests' disks: {error}") from error
        staged = (shelf.size for shelf in places.shelves if shelf.file_system != "ext4")
        disk = replace(host.disk, size=max([host.disk.size, *staged]), volumes=volumes)
        yield replace(host, cpus=max(host.cpus, HOST_CPUS), disk=disk)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def prepare(host: Guest, places: Layout) -> None:
    """Load KVM in a host that has booted, and mount its guests' images."""
    if (loading := host.run(_LOAD_KVM, check=False)).status:
        raise GuestError(f"{host.name} cannot run guests: {loading.stderr.strip()}")
    commands = [shlex.join(["mkdir", "-p", *(f"{_FOLDER}/{name}" for name in places.images)])]
    for number, shelf in enumerate(places.shelves, 1):
        commands += layout.mount_commands(number, shelf)
    commands += _WAKE_CPUS if host.record.accelerator == "tcg" else ()
    host.run(["sh", "-ec", "\n".join(commands)], timeout=None)


def command(host: Guest, record: Record, index: int) -> list[str]:
    """Return the command that runs the host's guest number `index`, from that guest's folder."""
    there = f"{_FOLDER}/{record.spec.name}"
    images = [image.under(record.spec.host_cache) for image in record.images]
    argv = qemu.inner_command(record.spec, images, index, host.spec)
    if host.record.accelerator == "tcg":
        # The emulator changes CPU 0's flags from any CPU, and with them whether it is in a guest.
        argv = ["taskset", "--cpu-list", f"1-{host.spec.cpus - 1}", *argv]
    # The shell between turns a signal into a status, which ssh passes on.
    tethered = shlex.join([*_TETHER, "sh", "-c", '"$@"; exit', "sh", *_TETHER, *argv])
    names = [qemu.MONITOR_SOCKET, qemu.CONSOLE_SOCKET]
    names += [qemu.BALLOON_SOCKET] if record.spec.balloon else []
    forwards = (f"-L./{name}:{there}/{name}" for name in names)
    program, *options = ssh.client_command(host.ssh_port())
    return [
        program,
        "-oExitOnForwardFailure=yes",
        *forwards,
        *options,
        f"cd {there} && exec {tethered}",
    ]


def note_pids(host: Guest, guests: Sequence[Guest]) -> None:
    """Keep the process ids of inner guests that have booted, for as long as their folders."""
    files = (f"{_FOLDER}/{guest.name}/{qemu.PID_FILE}" for guest in guests)
    for guest, pid in zip(guests, host.run(["cat", *files]).stdout.split(), strict=True):
        (guest.folder / qemu.PID_FILE).write_text(pid)
