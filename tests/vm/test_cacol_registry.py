"""Registrations with Cacol: how they end, and which are refused."""

import errno
import re
import shlex

import pytest

from pagecommons.base.units import MIB
from pagecommons.proof import filesystems
from support.batch import ask, send, wait_until
from support.cached_files import PAGE
from support.cacol_host import MOCK, cacol_host

PAGES = 16
ANSWERS = {
    0: "register unregister",
    errno.ENOTTY: "unknown-code wrong-size",
    errno.EFAULT: "no-request",
    errno.EINVAL: "unknown-flag reserved direct unregister-flag",
    errno.EBADF: "closed-pidfd file-as-pidfd closed-image all-images path-only unregister-closed",
    errno.ENODEV: "pidfd-as-image folder disk proc-file",
    errno.ESRCH: "zombie reaped",
    errno.ENOENT: "unregister-none unregister-other",
}


@pytest.fixture(scope="module")
def booted(boot):
    return boot(memory=256 * MIB, cpus=2)["guest"]


@pytest.fixture(params=["ext4", "xfs"])
def host(booted, request):
    filesystems.reformat(booted, request.param)
    with cacol_host(booted) as host:
        yield host


def images(host, count):
    return [host.image(PAGES * PAGE).path for _ in range(count)]


def fill(host, *paths):
    for path in paths:
        host.read(path, 0, PAGES * PAGE, times=2)
    assert host.cached(*paths) == [PAGES] * len(paths)


def registered(host):
    """Return each machine's private images."""
    return {vm["pid"]: [image["path"] for image in vm["images"]] for vm in host.status()["vms"]}


def assert_nothing_is_left(host, *paths):
    host.await_images(0)
    assert host.cached(*paths) == [0] * len(paths)
    status = host.status()
    assert (status["vms"], status["totals"]["metadata_bytes"]) == ([], 0)


def test_machine_that_ends_leaves_nothing(host):
    paths = images(host, 2)
    for signal, threads in (("TERM", 1), ("KILL", 1), ("KILL", 4)):
        pid = host.start(*paths, threads=threads)
        fill(host, *paths)
        send(host.guest, f"kill -{signal} {pid}")
        assert_nothing_is_left(host, *paths)
    send(host.guest, "umount /data")


def test_machine_lasts_until_its_last_thread(host):
    mine, other = images(host, 2)
    pid = host.start(mine, threads=3)
    fill(host, mine)
    send(host.guest, f"kill -USR1 {pid}")
    wait_until(host.guest, f"grep -q zombie /proc/{pid}/status")
    # A registration first removes every machine that has exited.
    another = host.start(other)
    assert registered(host) == {pid: [mine], another: [other]}
    send(host.guest, f"cacolctl unregister {another} && kill -KILL {pid}")
    assert_nothing_is_left(host, mine)


def test_shared_image_lasts_until_its_last_user(host):
    base, system, data = images(host, 3)
    first = host.start(system, data, shared=[base], name="guest=web,debug-threads=on")
    second, third = (host.start(shared=[base]) for _ in range(2))
    fill(host, base, system, data)
    status = host.status()
    vm, (shared,) = status["vms"][0], status["shared_images"]
    assert (vm["pid"], vm["name"], vm["cached_bytes"]) == (first, "web", 2 * PAGES * PAGE)
    assert (shared["pids"], shared["cached_bytes"]) == ([first, second, third], PAGES * PAGE)
    assert status["totals"]["cached_bytes"] == 3 * PAGES * PAGE

    send(host.guest, f"cacolctl unregister {second} {base} && kill -KILL {first}")
    host.await_images(1)
    assert host.cached(base, system, data) == [PAGES, 0, 0]
    assert [shared["pids"] for shared in host.status()["shared_images"]] == [[third]]
    send(host.guest, f"kill -KILL {third}")
    assert_nothing_is_left(host, base)


def test_image_that_lost_its_name_can_be_unregistered(host):
    renamed, replaced, closed = paths = images(host, 3)
    pid, odd = host.start(*paths), "/data/a b\\\tc\n"
    send(host.guest, f"mv {renamed} '{odd}' && rm {replaced} {closed} && touch {replaced}")
    assert registered(host) == {pid: [odd, f"{replaced} (deleted)", f"{closed} (deleted)"]}
    send(host.guest, f"cacolctl unregister {pid} '{odd}' {replaced}")
    assert registered(host) == {pid: [f"{closed} (deleted)"]}

    send(host.guest, f"kill -USR2 {pid}")
    wait_until(host.guest, f'[ -z "$(ls /proc/{pid}/fd)" ]')
    send(host.guest, f"cacolctl unregister {pid} {closed}")
    assert registered(host) == {}


def test_each_error_of_cacolctl_is_explained_and_changes_nothing(host):
    free, mine, theirs, base, unopened = images(host, 5)
    in_memory = [f"{host.mount(kind)}/image" for kind in ("tmpfs", "ramfs")]
    send(host.guest, shlex.join(["touch", *in_memory]))
    other = host.start(theirs, shared=[base], name="other")
    pid = host.hold(free, mine, theirs, base, *in_memory)
    send(host.guest, f"cacolctl register {pid} {mine}")

    def refused(command, complaint):
        result = ask(host.guest, command, check=False)
        assert (result.status, result.stdout) == (1, ""), command
        assert re.fullmatch(f"cacolctl: .*{complaint}.*\n", result.stderr), command

    register = f"cacolctl register {pid} {free}"
    refused(f"{register} /data/nothing", "No such file")
    refused(f"{register} /data", "is a directory")
    for path in in_memory:
        refused(f"{register} {path}", "no page cache over a disk")
    refused(f"{register} {unopened}", f"does not have {unopened} open")
    refused(f"{register} {mine}", f"already registered by process {pid} ")
    refused(f"{register} {theirs}", rf"registered by process {other} \(other\)")
    refused(f"{register} --shared {theirs}", f"registered by process {other} ")
    refused(f"{register} {base}", "add --shared")
    # dd sets the flag on the open file that it shares with the shell.
    direct = f"exec 3<{free} && dd iflag=direct count=0 status=none <&3"
    refused(f"{direct} && cacolctl register $$ {free}", "O_DIRECT")
    refused(f"true & wait; cacolctl register $! {free}", "there is no process")
    refused(f"cacolctl unregister {pid} {theirs}", f"has not registered {theirs}")
    for command in (register, f"cacolctl unregister {pid}", "cacolctl status"):
        refused(f"setpriv --reuid=65534 {command}", "run this as root")
    refused(f"setpriv --bounding-set=-sys_admin cacolctl unregister {pid}", "run this as root")
    host.set("/sys/kernel/mm/lru_gen/enabled", "y")
    refused(register, "multi-generational LRU is on")

    assert registered(host) == {other: [theirs], pid: [mine]}


def test_malformed_requests_are_refused(hostile_guest):
    with cacol_host(hostile_guest) as host:
        (image,) = images(host, 1)
        lines = ask(host.guest, f"{MOCK} bad-requests {image}").stdout.splitlines()
    answers = {name: int(error) for name, error in map(str.split, lines)}
    assert answers == {name: error for error, names in ANSWERS.items() for name in names.split()}
