"""The disk server, with QEMU's own NBD client in place of a guest."""

import errno
import os
import re
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from pagecommons.base import process
from pagecommons.base.errors import InputError
from pagecommons.base.units import KIB, MIB
from pagecommons.machine import disk as disks
from pagecommons.machine.disk import DiskCounters, DiskError, DiskSpec, make_disk, open_disk

SIZE = 16 * MIB


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path_factory.getbasetemp() / "disk-cache"))


@contextmanager
def served(disk):
    """Yield a function that runs qemu-io commands on the disk."""

    def qemu_io(*commands):
        argv = ["qemu-io", "-f", "raw", *(f"--cmd={command}" for command in commands)]
        argv.append(f"nbd+unix:///?socket={disk.socket.name}")
        return process.run(["timeout", "60", *argv], cwd=disk.socket.parent).stdout

    with subprocess.Popen(process.tethered(disk.server_argv())) as server:
        try:
            deadline = time.monotonic() + 30
            while not disk.socket.exists():
                assert server.poll() is None and time.monotonic() < deadline
                time.sleep(0.01)
            yield qemu_io
        finally:
            server.kill()


def test_serves_counts_and_saves_without_touching_the_original(tmp_path):
    original = tmp_path / "original"
    original.write_bytes(b"\x11" * SIZE)
    disk = make_disk(DiskSpec("ssd", image=original), tmp_path / "a b,$(c)")
    with served(disk) as qemu_io:
        before = disk.counters()
        qemu_io("write -P 0x22 4k 8k", "read -P 0x22 4k 8k", "read -P 0x11 0 4k")
    assert before == DiskCounters(0, 0, 0, 0)
    assert open_disk(disk.socket.parent).counters() == DiskCounters(2, 12 * KIB, 1, 8 * KIB)
    disk.save(tmp_path / "saved")
    assert (tmp_path / "saved").read_bytes()[4 * KIB - 1 : 4 * KIB + 1] == b"\x11\x22"
    assert original.read_bytes() == b"\x11" * SIZE


def test_a_seek_is_charged_but_not_a_stream_nor_a_lifted_disk(tmp_path, monkeypatch):
    """A seek of an hour makes this a question of ending at all, not of speed."""
    monkeypatch.setitem(disks.TIMINGS, "hdd", disks.Timing(seek_ns=3600 * 10**9))
    disk = make_disk(DiskSpec("native", SIZE), tmp_path)
    starts = [1 * MIB, 3 * MIB, 5 * MIB, 7 * MIB]
    with served(disk) as qemu_io:
        qemu_io(*(f"read {start} 4k" for start in starts))
        disk.set_model("hdd")
        qemu_io(*(f"read {start + step * 4 * KIB} 4k" for step in (1, 2) for start in starts))
        assert disk.counters().reads == 12
        seek = ["qemu-io", "-f", "raw", "--cmd=read 9M 4k", "nbd+unix:///?socket=disk.sock"]
        stopped = process.run(["timeout", "0.5", *seek], cwd=tmp_path, check=False)
        assert stopped.returncode == 124


def test_an_empty_disk_leaves_the_guest_nothing_to_initialise(tmp_path):
    disk = make_disk(DiskSpec(size=512 * MIB), tmp_path)
    groups = re.findall(r"^Group \d+:.*", process.run(["dumpe2fs", disk.image]).stdout, re.M)
    assert len(groups) == 4
    assert all("ITABLE_ZEROED" in group for group in groups)


def test_direct_disk_works_or_names_the_file_system(tmp_path):
    spec = DiskSpec(size=SIZE, direct=True)
    if disks.in_memory(tmp_path):
        with pytest.raises(DiskError, match="tmpfs"):
            make_disk(spec, tmp_path)
        return
    with served(make_disk(spec, tmp_path)) as qemu_io:
        assert "read 512/512" in qemu_io("write -P 0x33 512 512", "read -P 0x33 512 512")


def test_tmpfs_is_recognised_and_refused_for_a_direct_disk(tmp_path, monkeypatch):
    assert disks.in_memory(Path("/dev/shm"))
    monkeypatch.setattr(disks, "file_system", lambda folder: "tmpfs")
    with pytest.raises(DiskError, match="is on tmpfs"):
        make_disk(DiskSpec(size=SIZE, direct=True), tmp_path)


def test_refused_o_direct_is_an_error_not_a_fallback(tmp_path, monkeypatch):
    real_open = os.open

    def refusing(path, flags, *args, **kwargs):
        if flags & os.O_DIRECT:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        return real_open(path, flags, *args, **kwargs)

    monkeypatch.setattr(os, "open", refusing)
    monkeypatch.setattr(disks, "file_system", lambda folder: "fuse")
    with pytest.raises(DiskError, match="refuses O_DIRECT"):
        make_disk(DiskSpec(size=SIZE, direct=True), tmp_path)


def test_unknown_model(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'ssd'"):
        make_disk(DiskSpec("sssd"), tmp_path)
