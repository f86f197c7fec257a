"""A host and its guests, booted as a user would.  The tests share them, and then crash them."""

import os

import pytest

from pagecommons.machine import Guest, GuestError, monitor
from support.guests import eventually, processes_in
from support.user import User


@pytest.fixture(scope="module")
def user(host_testbed):
    someone = User(host_testbed.kernel.flavour, host_testbed.accelerator)
    try:
        someone.run(*someone.boot, "--topology", "host", "--nodes", "3", "--memory", "128M")
        yield someone
    finally:
        someone.run("halt")
    assert not processes_in(someone.folder)
    assert not someone.folder.exists()


@pytest.fixture(scope="module")
def host(user):
    guest = Guest(user.folder / "host")
    yield guest
    guest.disconnect()


def qemus_in(host):
    return set(map(int, host.run("pgrep qemu-system", check=False).stdout.split()))


def pids_of(user, *names):
    return {Guest(user.folder / name).nest.pid for name in names}


def test_commands_reach_an_inner_guest(user, tmp_path):
    data = os.urandom(100_000)
    (tmp_path / "sent").write_bytes(data)
    user.run("push", "--vm", "guest2", "--src", tmp_path / "sent", "--dst", "/data")
    command = "echo hello >/dev/kmsg; uname -n >&2; cat /data/sent; exit 3"
    assert user.run("exec", "--vm", "guest2", "--cmd", command, status=3) == (data, b"guest2\n")
    assert user.run("ssh", "--vm", "guest2", feed=b"uname -n")[0].endswith(b"guest2\n")
    assert eventually(lambda: b"] hello\n" in user.run("console", "--vm", "guest2")[0])


def test_inner_guests_use_kvm_and_stay_off_an_emulated_cpu_0(user, host):
    assert qemus_in(host) == pids_of(user, "guest1", "guest2", "guest3")
    assert monitor.execute(user.folder / "guest1", "query-kvm")["enabled"]
    threads = " ".join(f"/proc/{pid}/task/*/status" for pid in qemus_in(host))
    allowed = host.run(f"grep -hs Cpus_allowed_list {threads} | cut -f2").stdout.split()
    assert set(allowed) == {"1-2" if host.record.accelerator == "tcg" else "0-2"}


def test_an_inner_panic_is_reported_and_ends_only_its_qemu(user, host):
    crash = "echo c >/proc/sysrq-trigger"
    _, said = user.run("exec", "--vm", "guest1", "--cmd", crash, status=1)
    assert b"guest1 crashed: Kernel panic" in said and b"drivers/tty/sysrq.c:" in said
    assert eventually(lambda: qemus_in(host) == pids_of(user, "guest2", "guest3"))
    listed = user.run("status")[0].decode()
    assert "guest1: crashed" in listed and "guest2: running" in listed and "inside host" in listed


def test_the_death_of_an_inner_qemu_is_noticed(user, host):
    guest = Guest(user.folder / "guest2")
    host.run(f"kill -KILL {guest.nest.pid}")
    with pytest.raises(GuestError, match="guest2 stopped: QEMU exited with status 137"):
        eventually(guest.watch)


def test_inner_guests_go_down_with_their_host(user, host):
    guest = Guest(user.folder / "guest3")
    host.submit("echo c >/proc/sysrq-trigger")
    with pytest.raises(GuestError, match=r"guest3 went down with its host\. host crashed: Kernel"):
        eventually(guest.watch)
    assert eventually(lambda: not processes_in(user.folder))
