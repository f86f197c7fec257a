"""A guest in the part of a host with Cacol, where plain processes stand in for QEMU.

What is cached is asked of mincore, and what was read of the disk's own statistics.
Commands go through `support.batch`.
"""

import hashlib
import itertools
import json
import shlex
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakSet

from pagecommons.base.units import MIB
from support.batch import ask, holds, send, together, wait_until
from support.cached_files import CLEANCACHE, PAGE, File

CACOL = "/sys/kernel/mm/cacol"
MOCK = "/tmp/mock-qemu"
# More than one entry of the hash table covers, and a last page that is not full.
IMAGE_SIZE = 300 * PAGE + 123

_SECTORS_READ = "read -r _ _ sectors _ </sys/block/vdc/stat"
_serials = itertools.count()
_equipped = WeakSet()


def read_command(
    path, offset, length, route="pread", piece=128 * 1024, stride=None, times=1, busy=""
):
    return f"{MOCK} read {route} {path} {offset} {length} {piece} {stride or piece} {times} {busy}"


class Host:
    def __init__(self, guest):
        self.guest = guest
        self._undo = []

    def image(self, size=IMAGE_SIZE):
        """Return a file that is on the disk, and not cached."""
        file = File(self.guest, size)
        self.forget(file.path)
        return file

    def sparse_image(self):
        """Return the path of a large file whose pages cost no I/O."""
        path = f"/data/sparse-{next(_serials)}"
        send(self.guest, f"truncate --size=4G {path}")
        return path

    def forget(self, path):
        send(self.guest, f"fileop evict {path}")

    def hold(self, *paths, name="vm", threads=1):
        """Return the id of a new process that has these files open."""
        command = shlex.join([MOCK, "hold", str(threads), "-name", name, *paths])
        pid = int(ask(self.guest, command).stdout)
        self._undo.append(f"kill -KILL {pid} 2>/dev/null || :")
        return pid

    def start(self, *paths, shared=(), **options):
        """As `hold`, and register them."""
        pid = self.hold(*paths, *shared, **options)
        for flags, images in (([], paths), (["--shared"], shared)):
            if images:
                send(self.guest, shlex.join(["cacolctl", "register", *flags, str(pid), *images]))
        return pid

    def check(self, file, times=1, **how):
        """Read a whole file and compare it.  Return how many bytes came from the disk."""
        read = f"{read_command(file.path, 0, len(file.model), **how)} | md5sum; " * times
        script = f"{_SECTORS_READ}; was=$sectors; {read}{_SECTORS_READ}; echo $((sectors - was))"
        *digests, sectors = ask(self.guest, script).stdout.splitlines()
        assert digests == [f"{hashlib.md5(file.model).hexdigest()}  -"] * times, "wrong bytes"
        return int(sectors) * 512

    def read(self, path, offset, length, **how):
        send(self.guest, f"{read_command(path, offset, length, **how)} >/dev/null")

    def runs(self, *paths):
        """Return each file's cached pages, as ranges of bytes."""
        runs = [[] for _ in paths]
        for line in ask(self.guest, shlex.join(["resident", "files", *paths])).stdout.splitlines():
            position, start, end = map(int, line.split())
            runs[position].append(range(start, end))
        return runs

    def cached(self, *paths):
        """Return how many pages of each file are cached."""
        return [sum(-(-len(run) // PAGE) for run in runs) for runs in self.runs(*paths)]

    def await_dropped(self, path):
        wait_until(self.guest, f'runs=$(resident files {path}) && [ -z "$runs" ]')

    def await_images(self, count):
        wait_until(self.guest, holds(f"{CACOL}/images", count))

    def status(self):
        return json.loads(ask(self.guest, "cacolctl status --json").stdout)

    def set(self, path, value):
        """Change a setting of the kernel's until the test ends."""
        old = ask(self.guest, f"cat {path} && echo {value} >{path}").stdout.strip()
        self._undo.append(f"echo {old} >{path}")

    def mount(self, kind):
        """Return the folder of a file system in memory, which lasts until the test ends."""
        folder = f"/run/{kind}"
        ask(self.guest, f"mount -t {kind} -o X-mount.mkdir,size=100% none {folder}")
        self._undo.append(f"umount --lazy {folder}")
        return folder

    def memory(self):
        """Return the bytes that are free, and those in the page cache."""
        lines = ask(self.guest, "cat /proc/vmstat").stdout.splitlines()
        pages = {name: int(value) for name, value in map(str.split, lines)}
        cache = pages["nr_active_file"] + pages["nr_inactive_file"]
        return pages["nr_free_pages"] * PAGE, cache * PAGE

    def leave_room(self, size):
        """Take memory away, until the free pages and the page cache come to `size`."""
        send(self.guest, "sync && echo 3 >/proc/sys/vm/drop_caches")
        surplus = sum(self.memory()) - size
        assert surplus > MIB, "the guest has too little memory"
        send(self.guest, f"fallocate --length={surplus} {self.mount('tmpfs')}/ballast")

    def undo(self):
        with together(self.guest):
            for command in reversed(self._undo):
                send(self.guest, command)
            self.await_images(0)


@contextmanager
def cacol_host(guest):
    """Yield a Host whose evicted pages really go to the disk, and end its machines afterwards."""
    _equip(guest)
    host = Host(guest)
    try:
        with together(guest):
            send(guest, f"echo 0 >{CLEANCACHE}/enabled")
            yield host
    finally:
        if guest.running:
            host.undo()


def _equip(guest):
    if guest not in _equipped:
        with tempfile.TemporaryDirectory() as folder:
            program, source = Path(folder, "program"), Path(__file__).with_name("mock_qemu.c")
            options = ("-O2", "-Wall", "-Werror", "-static", "-s", "-pthread")
            subprocess.run(["gcc", *options, "-o", program, source], check=True)
            guest.push(program, MOCK)
        _equipped.add(guest)
