"""Guests that are booted together, and fail together."""

import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import combinations
from pathlib import Path

from pagecommons.base.errors import InputError, PagecommonsError, choose
from pagecommons.image import Image, local_disk
from pagecommons.kernel import Kernel
from pagecommons.machine import clock, folders, processes, qemu, sockets, ssh
from pagecommons.machine.console import READY
from pagecommons.machine.disk import make_disk
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest
from pagecommons.machine.record import Record
from pagecommons.machine.resources import check_resources
from pagecommons.machine.spec import MAX_NODES, GuestSpec
from pagecommons.machine.stack import Symbols

# A boot is judged by its console: a debug kernel on a busy host is slow, but not silent.
BOOT_SILENCE_S = 60.0
_BOOT_LIMIT_S = 600.0
_POLL_S = 0.02


class Cluster(Mapping[str, Guest]):
    """Running guests, by name."""

    def __init__(self, guest_folders: Sequence[Path]) -> None:
        guests = (Guest(folder, self._watch) for folder in guest_folders)
        self._guests = {guest.name: guest for guest in guests}

    def __getitem__(self, name: str) -> Guest:
        return self._guests[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._guests)

    def __len__(self) -> int:
        return len(self._guests)

    def check(self) -> None:
        """Raise GuestError if a guest has died, or its kernel has reported a fault.

        A fault is raised once.  A death is raised every time.
        """
        messages = []
        for guest in self.values():
            death = guest.health.death()
            if faults := guest.take_faults():
                messages.append(guest.health.describe(faults))
            if death:
                messages.append(death)
        if messages:
            raise GuestError("\n".join(messages))

    def _watch(self) -> None:
        for guest in self.values():
            if death := guest.health.death():
                raise GuestError(death)


@contextmanager
def start(
    specs: Sequence[GuestSpec],
    kernel: Kernel,
    image: Image,
    accelerator: str,
    logs: Path | None = None,
) -> Iterator[Cluster]:
    """Boot guests, and end them with the block or with this process, whichever is first.

    Their consoles go to `logs`/NAME.console, and are checked if the block ends well.
    """
    with (
        folders.temporary() as folder,
        booted(folder, specs, kernel, image, accelerator, logs) as (cluster, _),
    ):
        yield cluster
        cluster.check()


@contextmanager
def booted(
    folder: Path,
    specs: Sequence[GuestSpec],
    kernel: Kernel,
    image: Image,
    accelerator: str,
    logs: Path | None,
) -> Iterator[tuple[Cluster, list[processes.Launch]]]:
    """Boot guests in `folder`.  They end with the block, unless their launches are released."""
    _check(specs, accelerator)
    platform = qemu.Platform(
        accelerator,
        kernel.bzimage,
        image.root,
        local_disk(image, kernel.modules),
        tuple(clock.kernel_arguments()) if accelerator == "tcg" else (),
    )
    with ExitStack() as stack:
        launches = []
        with _links(len(specs)) as links:
            for spec, link in zip(specs, links, strict=True):
                home = folder / spec.name
                record = Record(
                    spec=spec,
                    address=link.address if link else "127.0.0.1",
                    accelerator=accelerator,
                    kernel=f"{kernel.flavour} {kernel.release}",
                    symbols=Symbols(kernel.vmlinux, kernel.modules),
                    console=(logs or home).absolute() / f"{spec.name}.console",
                    build=kernel.build,
                    peers=tuple(other.name for other in specs if other is not spec),
                )
                launches.append(stack.enter_context(_launch(home, record, platform, image, link)))
        cluster = Cluster([folder / spec.name for spec in specs])
        for guest in cluster.values():
            stack.callback(guest.disconnect)
        ssh.preload()
        for guest in cluster.values():
            await_boot(guest)
        yield cluster, launches


def _check(specs: Sequence[GuestSpec], accelerator: str) -> None:
    choose("accelerator", accelerator, ("kvm", "tcg"))
    names = [spec.name for spec in specs]
    if not 1 <= len(names) <= MAX_NODES or len(set(names)) != len(names):
        raise InputError(f"a cluster is 1 to {MAX_NODES} guests of different names, not {names}")
    if accelerator != "tcg" and any(spec.icount for spec in specs):
        raise InputError("only an emulated guest can count its instructions")
    check_resources(specs)


@contextmanager
def _links(guests: int) -> Iterator[list[qemu.Link | None]]:
    """Yield each guest's ends of its links.  They are connected already, so all can start at once.

    Every two guests have their own, so that none depends on a third.
    """
    if guests == 1:
        yield [None]
        return
    ends: list[list[int]] = [[] for _ in range(guests)]
    with ExitStack() as stack:
        for two in combinations(ends, 2):
            for own, end in zip(two, socket.socketpair(), strict=True):
                own.append(stack.enter_context(end).fileno())
        yield [qemu.Link(own[0], number, tuple(own[1:])) for number, own in enumerate(ends, 1)]


@contextmanager
def _launch(
    home: Path, record: Record, platform: qemu.Platform, image: Image, link: qemu.Link | None
) -> Iterator[processes.Launch]:
    try:
        home.mkdir(0o700)
        record.console.parent.mkdir(parents=True, exist_ok=True)
        record.console.write_bytes(b"")
        ssh.copy_keys(image.keys, home)
        disk = make_disk(record.spec.disk, home)
        record.save(home)
    except OSError as error:
        raise PagecommonsError(f"cannot prepare the guest {home.name}: {error}") from error
    data = sockets.from_inside(disk.socket)
    command = qemu.command(record.spec, platform, record.console, data, link)
    with processes.launch(home, disk, command, link.descriptors if link else ()) as launch:
        yield launch


def await_boot(guest: Guest, offset: int = 0) -> None:
    """Wait until the guest's console says, from byte `offset` on, that it is up."""
    console = guest.health.console
    began = heard = time.monotonic()
    size = offset
    while READY not in console.text(offset):
        guest.watch()
        now = time.monotonic()
        if size != (size := console.size()):
            heard = now
        if now - heard > BOOT_SILENCE_S or now - began > _BOOT_LIMIT_S:
            guest.health.give_up(f"still not up after {now - began:.0f} s")
        time.sleep(_POLL_S)
