"""QEMU's command lines.  QEMU runs in its guest's folder, where its sockets are."""

import re
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import process
from pagecommons.base.units import KIB
from pagecommons.machine.spec import GuestSpec

PROGRAM = "qemu-system-x86_64"
MONITOR_SOCKET = "monitor.sock"
CONSOLE_SOCKET = "console.sock"
LINK_MTU = 9000

# Emulating the wide vector instructions of `max` is slower than doing without them.
_CPUS = {"kvm": "host", "tcg": "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt"}

# While such a guest is idle, its clock follows the host's.  With sleep=off it would leap from
# timer to timer, and the guest's timeouts would expire while it waits for its disk or for us.
ICOUNT = "shift=0,sleep=on"
_ICOUNT_TSC = "tsc_early_khz=1000000"

# With -no-reboot, a panic ends QEMU at once, and an oops is a panic.
FAIL_FAST = ("console=ttyS0", "panic=-1", "oops=panic")


@dataclass(frozen=True)
class Link:
    """A guest's ends of its links, which are inherited Unix sockets, and its number, from 1.

    `descriptor` leads to the first of the other guests, and `further` to the rest, in order.
    """

    descriptor: int
    number: int
    further: tuple[int, ...] = ()

    @property
    def address(self) -> str:
        return _address(self.number)

    @property
    def descriptors(self) -> tuple[int, ...]:
        return (self.descriptor, *self.further)

    @property
    def peer_addresses(self) -> list[str]:
        numbers = range(1, len(self.descriptors) + 2)
        return [_address(number) for number in numbers if number != self.number]


def _address(number: int) -> str:
    return f"192.168.77.{number}"


def link_id(index: int) -> str:
    """Return QEMU's name for a guest's link, counted from 0."""
    return f"link{index or ''}"


@dataclass(frozen=True)
class Platform:
    """What all guests of a cluster boot, and on what."""

    accelerator: str
    bzimage: Path
    root: Path
    local: Path
    arguments: tuple[str, ...] = ()


def qemu_version() -> str:
    """Return QEMU's version, such as "7.2.22"."""
    banner = process.run([PROGRAM, "--version"]).stdout
    found = re.search(r"version (\S+)", banner)
    return found[1] if found else banner.strip()


def escape(value: str | Path) -> str:
    """Return `value` so that it stays one value in a list of options."""
    return str(value).replace(",", ",,")


def _accel_option(accelerator: str, cpus: int) -> str:
    """Have emulated CPUs take turns.

    Side by side, one can keep code that it translated while another was patching it.
    Flipping a static key under load then ends, rarely, in "Oops: int3".
    """
    return "tcg,thread=single" if accelerator == "tcg" and cpus > 1 else accelerator


def bare_machine(accelerator: str, bzimage: Path, memory: int, cpus: int) -> list[str]:
    """Return the command for a machine with no devices."""
    return [
        *(PROGRAM, "-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"),
        # Emulated, the `pc` machine takes a second longer to route its interrupts.
        *("-machine", "q35,smm=off,vmport=off,sata=off,smbus=off"),
        *("-accel", _accel_option(accelerator, cpus), "-cpu", _CPUS[accelerator]),
        *("-m", f"{memory // KIB}K", "-smp", str(cpus), "-kernel", str(bzimage)),
    ]


def command(
    spec: GuestSpec, platform: Platform, console: Path, data_socket: str, link: Link | None
) -> list[str]:
    """Return the command that runs a guest."""
    return [
        *bare_machine(platform.accelerator, platform.bzimage, spec.memory, spec.cpus),
        *(("-icount", ICOUNT) if spec.icount else ()),
        *("-name", f"guest={escape(spec.name)},debug-threads=on"),
        *("-append", _kernel_arguments(spec, platform, link)),
        *("-qmp", f"unix:{MONITOR_SOCKET},server=on,wait=off"),
        "-chardev",
        f"socket,id=console,path={CONSOLE_SOCKET},server=on,wait=off,logfile={escape(console)}",
        *("-serial", "chardev:console"),
        *("-device", "virtio-rng-pci"),
        # The order of disks and of interfaces gives the names that init uses.
        *_scratch_copy("root", platform.root),
        *_scratch_copy("local", platform.local),
        *_data_disk(data_socket, len(spec.disk.volumes)),
        # Port 0 has the host choose a free one, which the monitor then reports.
        *("-netdev", "user,id=ssh,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:0-:22"),
        *("-device", "virtio-net-pci,netdev=ssh,romfile="),
        *(_link(link) if link else ()),
    ]


def _kernel_arguments(spec: GuestSpec, platform: Platform, link: Link | None) -> str:
    words = [
        *FAIL_FAST,
        *("root=/dev/vda", "rootfstype=ext4", "ro", "rootflags=no_prefetch_block_bitmaps"),
        # Without this, a kernel whose init is missing would run a shell and wait for ever.
        "init=/usr/sbin/init",
        f"hostname={spec.name}",
        # The last way to get a stack out of a guest that spins with interrupts off.
        "unknown_nmi_panic",
        # Runs repeat better, and QEMU reuses the code that it translated for earlier processes.
        "norandmaps",
        *platform.arguments,
    ]
    if spec.icount:
        words.append(_ICOUNT_TSC)  # It overrides the host's rate, above.
    if link:
        words += [f"LINK_ADDRESS={link.address}/24", f"LINK_MTU={LINK_MTU}"]
        if link.further:
            words.append(f"LINK_PEERS={','.join(link.peer_addresses)}")
    return " ".join([*words, spec.append]).strip()


def _scratch_copy(name: str, image: Path) -> list[str]:
    """Return a disk whose writes go to a temporary file, so that guests can share `image`."""
    return [
        *("-drive", f"if=none,id={name},format=raw,snapshot=on,file={escape(image)}"),
        *("-device", f"virtio-blk-pci,drive={name}"),
    ]


def _data_disk(socket: str, volumes: int) -> list[str]:
    words = []
    for number in range(1 + volumes):
        name, export = (f"volume{number}", f",export={number}") if number else ("data", "")
        server = f"server.type=unix,server.path={escape(socket)}"
        words += ["-blockdev", f"nbd,node-name={name}{export},{server}"]
        words += ["-device", f"virtio-blk-pci,drive={name}"]
    return words


def _link(link: Link) -> list[str]:
    words = []
    for index, descriptor in enumerate(link.descriptors):
        name, mac = link_id(index), f"52:54:00:77:{index:02x}:{link.number:02x}"
        words += ["-netdev", f"stream,id={name},server=off,addr.type=fd,addr.str={descriptor}"]
        words += ["-device", f"virtio-net-pci,netdev={name},romfile=,mac={mac},host_mtu={LINK_MTU}"]
    return words
