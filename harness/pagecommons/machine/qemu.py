"""QEMU's command lines.  QEMU runs in its guest's folder, where its sockets are."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pagecommons.base import process
from pagecommons.base.units import KIB
from pagecommons.machine.disk import MAX_VOLUMES, SSD, volume_device
from pagecommons.machine.layout import ImageFile
from pagecommons.machine.spec import INNER_GUESTS, GuestSpec

PROGRAM = "qemu-system-x86_64"
MONITOR_SOCKET = "monitor.sock"
# A monitor serves one client at a time, so a balloon manager gets its own.
BALLOON_SOCKET = "balloon.sock"
CONSOLE_SOCKET = "console.sock"
PID_FILE = "qemu.pid"
LINK_MTU = 9000
SSH_PORT = 22

# Emulating the wide vector instructions of `max` is slower than doing without them.
_CPUS = {"kvm": "host", "tcg": "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt"}
# What a host adds to those.  Under KVM it has the real processor's, Intel's or AMD's.
_NESTING = {"kvm": "", "tcg": ",+svm,+npt"}
_HOST_ARGUMENTS = (
    "INNER_GUESTS=yes",
    # Only QEMU asks for huge pages, and with them its guest faults far less.
    "transparent_hugepage=madvise",
)
_EMULATED_HOST_ARGUMENTS = (
    # Polling would take the time of the very thread that an idle guest waits for.
    "kvm.halt_poll_ns=0",
    # The others come online once the kernel has finished patching its code.
    "maxcpus=1",
)
# Each character on the console is several exits to QEMU.  Warnings still show, and init lifts this.
_INNER_ARGUMENTS = ("loglevel=5",)
# Past the slots that QEMU gives out by itself, so that Linux finds these disks last.
_FIRST_INNER_SLOT = 7 + MAX_VOLUMES
# After those, so that no other disk's name depends on it.
_SSD_SLOT = _FIRST_INNER_SLOT + len(INNER_GUESTS)
# The slots are all spoken for, so it is a function of the chipset's.
_BALLOON = "virtio-balloon-pci,id=balloon,addr=1f.4,free-page-reporting=on,deflate-on-oom=on"
_GUEST_ADDRESS = "10.0.2.15"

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
    initrd: Path | None = None


def qemu_version() -> str:
    """Return QEMU's version, such as "7.2.22"."""
    banner = process.run([PROGRAM, "--version"]).stdout
    found = re.search(r"version (\S+)", banner)
    return found[1] if found else banner.strip()


def escape(value: str | Path) -> str:
    """Return `value` so that it stays one value in a list of options."""
    return str(value).replace(",", ",,")


def _accel_option(accelerator: str, cpus: int, nesting: bool) -> str:
    """Have emulated CPUs take turns, except a host's.

    Side by side, one can keep code that it translated while another was patching it.
    Flipping a static key under load then ends, rarely, in "Oops: int3".  But a turn that ends
    just after KVM has injected an interrupt delivers it again, even if it is then masked.
    """
    return "tcg,thread=single" if accelerator == "tcg" and cpus > 1 and not nesting else accelerator


def bare_machine(
    accelerator: str, bzimage: Path, memory: int, cpus: int, nesting: bool = False
) -> list[str]:
    """Return the command for a machine with no devices."""
    return [
        *(PROGRAM, "-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"),
        # Emulated, the `pc` machine takes a second longer to route its interrupts.
        *("-machine", "q35,smm=off,vmport=off,sata=off,smbus=off"),
        *("-accel", _accel_option(accelerator, cpus, nesting)),
        *("-cpu", _CPUS[accelerator] + (_NESTING[accelerator] if nesting else "")),
        *("-m", f"{memory // KIB}K", "-smp", str(cpus), "-kernel", str(bzimage)),
    ]


def command(
    spec: GuestSpec,
    platform: Platform,
    console: Path,
    data_socket: str,
    link: Link | None,
    inner: Sequence[Platform] = (),
    ssd_socket: str | None = None,
) -> list[str]:
    """Return the command that runs a guest.  `inner` is what the guests inside it will boot."""
    accelerator = platform.accelerator
    if inner:
        added = (*_HOST_ARGUMENTS, *(_EMULATED_HOST_ARGUMENTS if accelerator == "tcg" else ()))
        platform = replace(platform, arguments=(*platform.arguments, *added))
    ports = (SSH_PORT, *map(inner_port, range(len(inner))))
    return [
        *bare_machine(accelerator, platform.bzimage, spec.memory, spec.cpus, bool(inner)),
        *(("-initrd", str(platform.initrd)) if platform.initrd else ()),
        *(("-icount", ICOUNT) if spec.icount else ()),
        *_basics(spec, _kernel_arguments(spec, platform, link), console),
        # The order of disks and of interfaces gives the names that init uses.
        *_scratch_copy("root", platform.root),
        *_scratch_copy("local", platform.local),
        *_data_disk(data_socket, len(spec.disk.volumes)),
        # Port 0 has the host choose a free one, which the monitor then reports.
        *_way_in([f"127.0.0.1:0-:{port}" for port in ports]),
        *(_link(link) if link else ()),
        *(word for index, each in enumerate(inner) for word in _inner_system(index, each)),
        *(_ssd(ssd_socket) if ssd_socket else ()),
        *(_balloon() if spec.balloon else ()),
    ]


def inner_command(
    spec: GuestSpec, images: Sequence[ImageFile], index: int, host: GuestSpec
) -> list[str]:
    """Return the command that runs guest number `index` in its host, and prints its console."""
    first = 1 + len(host.disk.volumes) + 3 * index
    devices = (Path(volume_device(first + offset)) for offset in range(3))
    platform = Platform("kvm", next(devices), next(devices), next(devices), _INNER_ARGUMENTS)
    words = [
        *bare_machine("kvm", platform.bzimage, spec.memory, spec.cpus),
        # Otherwise the host's cache would shrink as the guest comes to use its memory.
        # With a balloon, memory is meant to come and go.
        *(() if spec.balloon else ("-mem-prealloc",)),
        *("-pidfile", PID_FILE),
        *_basics(spec, _kernel_arguments(spec, platform, None), Path("/dev/stdout")),
    ]
    for name, device in (("root", platform.root), ("local", platform.local)):
        direct = "cache.direct=on,cache.no-flush=on,aio=native"
        words += ["-blockdev", f"host_device,node-name={name},filename={device},{direct}"]
        words += ["-device", f"virtio-blk-pci,drive={name}"]
    writes = ",write-cache=off" if spec.write_through else ""
    for number in range(1 + len(spec.disk.volumes)):
        words += _layers([image for image in images if image.volume == number])
        words += ["-device", f"virtio-blk-pci,drive={disk_node(number)}{writes}"]
    words += _balloon() if spec.balloon else ()
    return [*words, *_way_in([f"{_GUEST_ADDRESS}:{inner_port(index)}-:{SSH_PORT}"])]


def inner_port(index: int) -> int:
    """Return the host's port that leads to the sshd of its guest number `index`."""
    return 2201 + index


def disk_node(volume: int) -> str:
    """Return QEMU's name for a volume of the guest's disk."""
    return f"volume{volume}" if volume else "data"


def file_node(image: ImageFile) -> dict[str, object]:
    """Return the options with which QEMU opens an inner guest's image file, or reopens it."""
    return {
        "driver": "file",
        "node-name": f"{_format_node(image)}-file",
        "filename": image.path,
        "read-only": image.shared,
        "cache": {"direct": image.direct},
    }


def _format_node(image: ImageFile) -> str:
    return disk_node(image.volume) + ("-base" if image.shared else "")


def _layers(images: Sequence[ImageFile]) -> list[str]:
    """Return a disk of which each layer is a node of its own, and so has its own cache mode."""
    words = []
    below: dict[str, object] = {}
    for image in reversed(images):
        file, name = file_node(image), _format_node(image)
        node = {"driver": image.format, "node-name": name, "file": file["node-name"]}
        node |= {"read-only": image.shared, **below}
        words += ["-blockdev", json.dumps(file), "-blockdev", json.dumps(node)]
        below = {"backing": name}
    return words


def _inner_system(index: int, platform: Platform) -> list[str]:
    """Return the host's disks from which an inner guest boots.

    As files, they would be in the host's page cache.  The three share a slot, since slots are few.
    """
    words = []
    for function, image in enumerate((platform.bzimage, platform.root, platform.local)):
        place = f",addr={_FIRST_INNER_SLOT + index:x}.{function},multifunction=on,num-queues=1"
        words += _scratch_copy(f"inner{index}-{function}", image, place)
    return words


def _basics(spec: GuestSpec, kernel_arguments: str, console: Path) -> list[str]:
    return [
        *("-name", f"guest={escape(spec.name)},debug-threads=on"),
        *("-append", kernel_arguments),
        *("-qmp", f"unix:{MONITOR_SOCKET},server=on,wait=off"),
        "-chardev",
        f"socket,id=console,path={CONSOLE_SOCKET},server=on,wait=off,logfile={escape(console)}",
        *("-serial", "chardev:console"),
        *("-device", "virtio-rng-pci"),
    ]


def _way_in(forwards: Sequence[str]) -> list[str]:
    rules = "".join(f",hostfwd=tcp:{forward}" for forward in forwards)
    return [
        *("-netdev", f"user,id=ssh,restrict=on,ipv6=off{rules}"),
        *("-device", "virtio-net-pci,netdev=ssh,romfile="),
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


def _scratch_copy(name: str, image: Path, options: str = "") -> list[str]:
    """Return a disk whose writes go to a temporary file, so that guests can share `image`."""
    return [
        *("-drive", f"if=none,id={name},format=raw,snapshot=on,file={escape(image)}"),
        *("-device", f"virtio-blk-pci,drive={name}{options}"),
    ]


def _data_disk(socket: str, volumes: int) -> list[str]:
    words = []
    for number in range(1 + volumes):
        name, export = disk_node(number), f",export={number}" if number else ""
        server = f"server.type=unix,server.path={escape(socket)}"
        words += ["-blockdev", f"nbd,node-name={name}{export},{server}"]
        words += ["-device", f"virtio-blk-pci,drive={name}"]
    return words


def _ssd(socket: str) -> list[str]:
    return [
        *("-blockdev", f"nbd,node-name={SSD},server.type=unix,server.path={escape(socket)}"),
        *("-device", f"virtio-blk-pci,drive={SSD},serial={SSD},addr={_SSD_SLOT:x}"),
    ]


def _balloon() -> list[str]:
    return ["-device", _BALLOON, "-qmp", f"unix:{BALLOON_SOCKET},server=on,wait=off"]


def _link(link: Link) -> list[str]:
    words = []
    for index, descriptor in enumerate(link.descriptors):
        name, mac = link_id(index), f"52:54:00:77:{index:02x}:{link.number:02x}"
        words += ["-netdev", f"stream,id={name},server=off,addr.type=fd,addr.str={descriptor}"]
        words += ["-device", f"virtio-net-pci,netdev={name},romfile=,mac={mac},host_mtu={LINK_MTU}"]
    return words
