"""One running guest."""

import io
import os
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from pagecommons.machine import monitor, processes, ssh, transfer
from pagecommons.machine.console import Fault
from pagecommons.machine.disk import SSD, open_disk, open_ssd
from pagecommons.machine.errors import GuestError
from pagecommons.machine.health import Health
from pagecommons.machine.job import Completed, Job, Streams, Supervisor
from pagecommons.machine.nest import InnerDisk, Nest
from pagecommons.machine.record import Record
from pagecommons.machine.spec import HOST

Command = str | Sequence[str]

_TIMEOUT_S = 60
_FLUSH_TIMEOUT_S = 600
_HANG_UP_S = 10


class Guest:
    """A handle on the guest that runs in `folder`.  Any process can make one.

    A command is shell text, or a sequence of arguments that reach the program as they are.
    An inner guest has a `nest`, whose host is `host` if the caller already has that handle.
    """

    def __init__(
        self,
        folder: Path,
        watch_others: Callable[[], None] = lambda: None,
        host: "Guest | None" = None,
    ) -> None:
        self.folder = folder
        self.record = Record.load(folder)
        self.spec = self.record.spec
        self.name = self.spec.name
        self.address = self.record.address
        self.nest: Nest | None = None
        self.disk = open_disk(folder)
        self.ssd = open_ssd(folder) if self.spec.ssd else None
        if self.record.host_port:
            self.nest = Nest(folder, self.record, host or Guest(folder.with_name(HOST)))
            self.disk = InnerDisk(self.nest.host.folder, self.record.images)
        self.health: Health = Health(
            folder, self.record, self.nest.host.health if self.nest else None
        )
        self._watch_others = watch_others
        self._paused = False
        self._connection = ssh.Connection(folder, self.ssh_port)
        self._supervisor = Supervisor(self.name, self._connection, self.watch, self.health)

    @property
    def running(self) -> bool:
        """Whether its QEMU exists."""
        return processes.running(self.folder)

    def ssh_port(self) -> int:
        """Return the port on 127.0.0.1 that leads to its sshd."""
        if self.nest and self.record.host_port:
            return monitor.ssh_port(self.nest.host.folder, self.record.host_port)
        return monitor.ssh_port(self.folder)

    def interface_to(self, peer: "Guest") -> str:
        """Return the name of the network interface that leads to `peer`, and to no other."""
        if peer.name not in self.record.peers:
            raise GuestError(f"{self.name} has no link to {peer.name}")
        return f"eth{1 + self.record.peers.index(peer.name)}"

    def run(
        self,
        command: Command,
        *,
        timeout: float | None = _TIMEOUT_S,
        check: bool = True,
        streams: Streams | None = None,
    ) -> Completed:
        """Run a command to its end.

        This fails as soon as any guest of the cluster crashes.  After `timeout` seconds
        the guest's blocked tasks are dumped, and it is ended.  With None, the command may
        take any time as long as the guest itself does not hang.
        """
        return self._submit(command, streams).wait(timeout, check)

    def start(self, command: Command) -> Job:
        """Start a command in the background."""
        job = self._submit(command, None)
        job.wait_started(_TIMEOUT_S)
        return job

    def submit(self, command: Command, streams: Streams | None = None) -> Job:
        """As `start`, but do not wait for the guest to accept the command."""
        return self._submit(command, streams)

    def run_interruptibly(self, command: str, timeout: float | None, streams: Streams) -> int:
        """As `run`, but return the status, and hang up on the command if interrupted."""
        # sshd leaves a command running when its client goes, so note its process group.
        mark = f"/run/exec.{os.urandom(6).hex()}"
        try:
            job = self._submit(command, streams, prologue=f"echo $$ 2>/dev/null >{mark}; ")
            return job.wait(timeout, check=False).status
        except (KeyboardInterrupt, BrokenPipeError):
            with suppress(GuestError):
                self._submit(f"kill -HUP -- -$(cat {mark})", None).linger(_HANG_UP_S)
            raise

    def read(self, path: str) -> str:
        """Return the text of a file, which may be in sysfs or the like."""
        return self.run(["cat", "--", path]).stdout

    def write(self, path: str, text: str) -> None:
        """Replace the text of a file.  A short one arrives in one write, as sysfs needs."""
        dd = ["dd", f"of={path}", "bs=64K", "iflag=fullblock", "status=none"]
        self.run(dd, streams=Streams(stdin=io.BytesIO(text.encode())))

    def push(self, src: Path, dst: str) -> None:
        """Copy a file into the guest, with its permissions.  `dst` may be a folder."""
        transfer.push(self._transfer, src, dst)

    def pull(self, src: str, dst: Path) -> None:
        """Copy a file out of the guest.  `dst` may be a folder; a failure leaves it as it was."""
        transfer.pull(self._transfer, src, dst)

    def take_faults(self) -> list[Fault]:
        """Return the kernel's reports so far.  They are then expected: `check` ignores them."""
        return self.health.take_faults()

    def kill(self) -> None:
        """Cut the power.  This is not a fault."""
        processes.end(self.folder)
        self.disconnect()
        if self.nest:
            self.nest.await_exit()

    def pause(self) -> None:
        """Stop its CPUs, so that it is silent but its connections stay open."""
        monitor.execute(self.folder, "stop")
        self._paused = True

    def resume(self) -> None:
        """Undo `pause`."""
        monitor.execute(self.folder, "cont")
        self._paused = False

    def save_disk(self, dst: Path) -> None:
        """Unmount /data, and write it to `dst` as a raw, sparse image."""
        self.run(["umount", "/data"], timeout=_FLUSH_TIMEOUT_S)
        self.disk.save(dst)

    def watch(self) -> None:
        """Raise if this guest has ended, or any of its cluster has died."""
        running = self.running
        if death := self.health.death():
            raise GuestError(death)
        self._watch_others()
        if not running:
            raise GuestError(f"{self.name} has been ended")

    def disconnect(self) -> None:
        """Close the SSH connection.  The next command opens another."""
        self._connection.close()

    def _submit(self, command: Command, streams: Streams | None, prologue: str = "") -> Job:
        self.watch()
        if self._paused:
            raise GuestError(f"{self.name} is paused")
        text = command if isinstance(command, str) else _quote(command)
        if "\0" in text:
            raise GuestError(f"{self.name}: a command cannot hold a NUL character: {text!r}")
        return Job(self._supervisor, text, streams or Streams(), prologue)

    def _transfer(self, command: str, streams: Streams, moved: Callable[[], int]) -> Completed:
        """Run a copy, which may take any time as long as it moves."""
        job = self._submit(command, streams)
        return job.wait(_TIMEOUT_S, check=False, progress=moved)


def ssd_device(guest: Guest) -> str:
    """Return the block device of a guest's SSD, whose name depends on its other disks."""
    if not guest.ssd:
        raise GuestError(f"{guest.name} has no SSD")
    serial = guest.run(f"grep -lx {SSD} /sys/block/vd*/serial").stdout
    return f"/dev/{Path(serial.strip()).parent.name}"


def _quote(argv: Sequence[str]) -> str:
    # Left bare, a first word such as `a=b` or `time` would mean something to the shell.
    words = [shlex.quote(word) for word in argv]
    if words and words[0] == argv[0] and ("=" in words[0] or words[0] == "time"):
        words[0] = f"'{words[0]}'"
    return " ".join(words)
