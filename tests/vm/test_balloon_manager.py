"""The balloon manager, with real guests on a host whose state the tests write."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec, monitor, qemu
from support.balloon_manager import managing, write_config, write_host
from support.lending import meminfo_mib
from support.user import User

RAM = 384
DRIVER = "/sys/bus/virtio/drivers/virtio_balloon"
WATCHED = 'min_available = "1 GiB"\nmax_pressure = 10'


def spec(name):
    return GuestSpec(name, RAM * MIB, balloon=True)


def socket(guest):
    return guest.folder / qemu.BALLOON_SOCKET


def sizes(*guests):
    return [monitor.execute(guest.folder, "query-balloon")["actual"] // MIB for guest in guests]


@pytest.fixture(scope="module")
def booted(boot):
    return boot(spec("a"))["a"]


@pytest.fixture
def a(booted):
    monitor.execute(booted.folder, "balloon", {"value": RAM * MIB})
    booted.run("until awk '/MemAvailable/ {exit $2 < 250000}' /proc/meminfo; do sleep .1; done")
    return booted


def test_a_dry_run_changes_nothing(a, tmp_path):
    path = write_config(tmp_path, 'budget = "200 MiB"', {"a": (socket(a), 160, 1)})
    with managing(path, dry_run=True) as manager:
        manager.until_said("a: would shrink", "to 200 MiB")
    assert sizes(a) == [RAM]


def test_pressure_takes_down_to_the_floor_and_plenty_gives_back(a, tmp_path):
    before = meminfo_mib(a, "MemAvailable")
    write_host(tmp_path, 8000, pressure=30)
    with managing(write_config(tmp_path, WATCHED, {"a": (socket(a), 200, 1)})) as manager:
        manager.until_said("no guest can give more")
        manager.until(lambda: sizes(a) == [200])
        assert meminfo_mib(a, "MemAvailable") < before - 160
        write_host(tmp_path, 8000)
        manager.until(lambda: sizes(a) == [RAM])
        write_host(tmp_path, 900)
        manager.until(lambda: sizes(a) == [200])
    assert not manager.said("not managed")


def test_a_guest_whose_driver_goes_and_returns(a, tmp_path):
    guests = {"a": (socket(a), 160, 1)}
    with managing(write_config(tmp_path, 'budget = "300M"', guests, 'timeout = "4 s"')) as manager:
        manager.until(lambda: sizes(a) == [300])
        device = a.run(f"cd {DRIVER} && echo virtio* | tee unbind").stdout.strip()
        try:
            manager.until_said("a: not managed: it sends no statistics", f"{RAM} MiB count")
        finally:
            a.write(f"{DRIVER}/bind", device)
        manager.until_said("taken on", times=2)
        manager.until(lambda: sizes(a) == [300])


def test_a_guest_that_runs_out_takes_memory_back_and_keeps_it(a, tmp_path):
    with managing(write_config(tmp_path, 'budget = "160M"', {"a": (socket(a), 160, 1)})) as manager:
        manager.until(lambda: sizes(a) == [160])
        a.run("mkdir -p /mnt/ram && mount -t ramfs none /mnt/ram")
        try:
            a.run("head -c 130M /dev/zero >/mnt/ram/file")
            manager.until_said("a: grow", "took memory back by itself")
            manager.until_said("the budget cannot be met")
            assert sizes(a) > [160]
            # At the size where it ran out, it has no room for a program's text.
            manager.until(lambda: a.run("fio --version") and manager.said("a: grow", "it thrashes"))
            manager.until(lambda: meminfo_mib(a, "MemAvailable") > 32)
        finally:
            a.run("umount /mnt/ram")
        manager.until(lambda: sizes(a) == [160])


def test_guests_share_by_weight_and_use_as_they_come_and_go(a, boot, tmp_path, monkeypatch):
    guests = {"a": (socket(a), 160, 2), "b": (tmp_path / "b" / qemu.BALLOON_SOCKET, 160, 3)}
    # The second guest's balloon has no id, and no deflate-on-oom.
    monkeypatch.setattr(qemu, "_BALLOON", "virtio-balloon-pci,addr=1f.4")
    with managing(write_config(tmp_path, 'budget = "550M"', guests, 'dead_band = "4M"')) as manager:
        manager.until_said("b: not managed: it is absent")
        b = boot(spec("b"))["b"]
        (tmp_path / "b").symlink_to(b.folder)
        manager.until(lambda: sizes(a, b) == [220, 330])
        assert meminfo_mib(b, "MemTotal") < meminfo_mib(a, "MemTotal") - 50

        # The lighter guest's memory is in use, and the other's is idle.
        try:
            a.run("head -c 135M /dev/zero >/dev/shm/file")
            manager.until(lambda: sizes(a) > [230] and sizes(b) < [320])
            assert manager.said("a: grow", "what it uses, and headroom")
        finally:
            a.run("rm /dev/shm/file")

        b.kill()
        manager.until_said("b: not managed: it is absent", times=2)
        manager.until(lambda: sizes(a) == [RAM])


def test_a_guest_with_no_balloon_counts_in_full(a, boot, tmp_path):
    plain = boot(GuestSpec("plain", 128 * MIB))["plain"]
    guests = {"a": (socket(a), 160, 1), "plain": (plain.folder / qemu.MONITOR_SOCKET, 64, 1)}
    with managing(write_config(tmp_path, 'budget = "400M"', guests)) as manager:
        manager.until(lambda: sizes(a) == [272])
    assert len(manager.said("plain: not managed: it has no balloon device")) == 1


def test_the_tasks(kernel, image, accelerator):
    user = User(kernel.flavour, accelerator)
    try:
        user.run(*user.boot, "--topology", "single", "--memory", "256M", "--balloon")
        out, _ = user.run("balloon", "--once", "balloon", "--release")
        assert b"guest: shrink from 256 to 192 MiB" in out
        assert b"guest: released" in out
    finally:
        user.run("halt")
    assert b"no guest has a balloon" in user.run("balloon", status=1)[1]
