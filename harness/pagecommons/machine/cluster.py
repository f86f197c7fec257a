"""Guests that are booted together, and fail together."""

import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from pagecommons.base.errors import InputError, PagecommonsError, choose
from pagecommons.image import Image, host_image, local_disk
from pagecommons.kernel import Kernel, build_kernel
from pagecommons.machine import clock, folders, hosting, layout, processes, qemu, sockets, ssh
from pagecommons.machine.accelerator import nesting_problem
from pagecommons.machine.console import READY
from pagecommons.machine.disk import make_disk, make_ssd
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest
from pagecommons.machine.processes import Launch
from pagecommons.machine.record import Record
from pagecommons.machine.resources import check_resources
from pagecommons.machine.spec import HOST, MAX_NODES, GuestSpec, check_nesting, inner_specs
from pagecommons.machine.stack import Symbols

# A boot is judged by its console: a debug kernel on a busy host is slow, but not silent.
BOOT_SILENCE_S = 60.0
_BOOT_LIMIT_S = 600.0
_POLL_S = 0.02
_NO_LINK = "127.0.0.1"


class Cluster(Mapping[str, Guest]):
    """Running guests, by name."""

    def __init__(self, guest_folders: Sequence[Path]) -> None:
        self._guests: dict[str, Guest] = {}
        for folder in guest_folders:
            self.add(folder)

    def add(self, folder: Path) -> Guest:
        """Take in a guest that has been launched.  A host comes before its guests."""
        guest = Guest(folder, self._watch, self._guests.get(HOST))
        self._guests[guest.name] = guest
        return guest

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
    kernels: Sequence[Kernel] = (),
) -> Iterator[Cluster]:
    """Boot guests, and end them with the block or with this process, whichever is first.

    Their consoles go to `logs`/NAME.console, and are checked if the block ends well.
    A guest named `host` runs the others inside itself.  A flavour that one of those names is
    taken from `kernels`, or else built.
    """
    with (
        folders.temporary() as folder,
        booted(folder, specs, kernel, image, accelerator, logs, kernels) as (cluster, _),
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
    kernels: Sequence[Kernel] = (),
) -> Iterator[tuple[Cluster, list[Launch]]]:
    """Boot guests in `folder`.  They end with the block, unless their launches are released."""
    _check(specs, accelerator)
    with ExitStack() as stack:
        boot = _Boot(folder, image, accelerator, logs, stack)
        if inner := inner_specs(specs):
            host = next(spec for spec in specs if spec.name == HOST)
            known = {each.flavour: each for each in (*kernels, kernel)}
            flavours = (spec.kernel or kernel.flavour for spec in inner)
            own = [known.get(flavour) or build_kernel(flavour) for flavour in flavours]
            boot.nested(host, kernel, dict(zip(inner, own, strict=True)))
        else:
            boot.side_by_side(specs, kernel)
        yield boot.cluster, boot.launches


class _Boot:
    """Launches a cluster's guests, which end when `stack` is closed."""

    def __init__(
        self, folder: Path, image: Image, accelerator: str, logs: Path | None, stack: ExitStack
    ) -> None:
        self._folder, self._logs = folder, logs
        self._image, self._accelerator = image, accelerator
        self._stack = stack
        self.cluster = Cluster([])
        self.launches: list[Launch] = []

    def side_by_side(self, specs: Sequence[GuestSpec], kernel: Kernel) -> None:
        platform = self._platform(kernel, self._image)
        with _links(len(specs)) as links:
            for spec, link in zip(specs, links, strict=True):
                record = replace(
                    self._record(spec, kernel),
                    address=link.address if link else _NO_LINK,
                    peers=tuple(other.name for other in specs if other is not spec),
                )
                self._launch(record, platform, link)
        ssh.preload()
        for guest in self.cluster.values():
            await_boot(guest)

    def nested(self, spec: GuestSpec, kernel: Kernel, inner: Mapping[GuestSpec, Kernel]) -> None:
        places = layout.plan(list(inner))
        platform = self._platform(kernel, host_image(self._image), late_cpus=True)
        theirs = [self._platform(own, self._image) for own in inner.values()]
        with hosting.stocked(spec, places, self._folder / ".volumes") as stocked:
            host = self._launch(self._record(stocked, kernel), platform, None, theirs)
        ssh.preload()
        await_boot(host)
        hosting.prepare(host, places)
        guests = []
        for index, (each, own) in enumerate(inner.items()):
            port, images = qemu.inner_port(index), places.images[each.name]
            record = replace(self._record(each, own), host_port=port, images=images)
            with self._home(record) as home:
                command = hosting.command(host, record, index)
            guests.append(
                self._keep(home, processes.launch(home, None, command, (), record.console))
            )
        for guest in guests:
            await_boot(guest)
        hosting.note_pids(host, guests)

    def _platform(self, kernel: Kernel, image: Image, late_cpus: bool = False) -> qemu.Platform:
        return qemu.Platform(
            self._accelerator,
            kernel.bzimage,
            image.root,
            local_disk(image, kernel.modules),
            tuple(clock.kernel_arguments(late_cpus)) if self._accelerator == "tcg" else (),
            image.initrd,
        )

    def _record(self, spec: GuestSpec, kernel: Kernel) -> Record:
        return Record(
            spec=spec,
            address=_NO_LINK,
            accelerator=self._accelerator,
            kernel=f"{kernel.flavour} {kernel.release}",
            symbols=Symbols(kernel.vmlinux, kernel.modules),
            console=(self._logs or self._folder / spec.name).absolute() / f"{spec.name}.console",
            build=kernel.build,
        )

    @contextmanager
    def _home(self, record: Record) -> Iterator[Path]:
        """Yield a guest's new folder, which counts as a guest's once the block has ended."""
        home = self._folder / record.spec.name
        try:
            home.mkdir(0o700)
            record.console.parent.mkdir(parents=True, exist_ok=True)
            record.console.write_bytes(b"")
            ssh.copy_keys(self._image.keys, home)
            yield home
            record.save(home)
        except OSError as error:
            raise PagecommonsError(f"cannot prepare the guest {home.name}: {error}") from error

    def _launch(
        self,
        record: Record,
        platform: qemu.Platform,
        link: qemu.Link | None,
        inner: Sequence[qemu.Platform] = (),
    ) -> Guest:
        with self._home(record) as home:
            disk = make_disk(record.spec.disk, home)
            ssd = make_ssd(record.spec.ssd, home) if record.spec.ssd else None
        data = sockets.from_inside(disk.socket)
        blank = sockets.from_inside(ssd.socket) if ssd else None
        command = qemu.command(record.spec, platform, record.console, data, link, inner, blank)
        descriptors = link.descriptors if link else ()
        return self._keep(home, processes.launch(home, disk, command, descriptors, ssd=ssd))

    def _keep(self, home: Path, launch: AbstractContextManager[Launch]) -> Guest:
        self.launches.append(self._stack.enter_context(launch))
        guest = self.cluster.add(home)
        self._stack.callback(guest.disconnect)
        return guest


def _check(specs: Sequence[GuestSpec], accelerator: str) -> None:
    choose("accelerator", accelerator, ("kvm", "tcg"))
    names = [spec.name for spec in specs]
    if not 1 <= len(names) <= MAX_NODES or len(set(names)) != len(names):
        raise InputError(f"a cluster is 1 to {MAX_NODES} guests of different names, not {names}")
    if accelerator != "tcg" and any(spec.icount for spec in specs):
        raise InputError("only an emulated guest can count its instructions")
    check_nesting(specs)
    if accelerator == "kvm" and inner_specs(specs) and (problem := nesting_problem()):
        raise PagecommonsError(f"a host cannot run under KVM: {problem}")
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


def await_boot(guest: Guest, offset: int = 0) -> None:
    """Wait until the guest's console says, from byte `offset` on, that it is up."""
    # An inner guest may print nothing until then, which can take minutes in a busy debug host.
    silence = _BOOT_LIMIT_S if guest.nest else BOOT_SILENCE_S
    console = guest.health.console
    began = heard = time.monotonic()
    size = offset
    while READY not in console.text(offset):
        guest.watch()
        now = time.monotonic()
        if size != (size := console.size()):
            heard = now
        if now - heard > silence or now - began > _BOOT_LIMIT_S:
            guest.health.give_up(f"still not up after {now - began:.0f} s")
        time.sleep(_POLL_S)
