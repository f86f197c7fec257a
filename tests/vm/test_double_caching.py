"""Cacol beneath real guests, in a host with KASAN and lockdep.  The tests share that host."""

import hashlib
import json
import os
import re
import shlex
from xml.etree import ElementTree

import pytest

from pagecommons.base import project
from pagecommons.base.units import MIB
from pagecommons.machine import DiskSpec, GuestSpec, host_for
from pagecommons.machine.disk import format_image
from pagecommons.proof import checker
from pagecommons.systems import cacol, residency
from support.guests import eventually

pytestmark = pytest.mark.debug_host

SIZE = 8 * MIB
DATA = os.urandom(SIZE)
DIGEST = hashlib.md5(DATA).hexdigest()
GUESTS = ("guest1", "guest2")


@pytest.fixture(scope="module")
def cluster(boot_debug, tmp_path_factory):
    files, image = tmp_path_factory.mktemp("files"), tmp_path_factory.mktemp("image") / "data.raw"
    (files / "file").write_bytes(DATA)
    format_image(image, 128 * MIB, files)
    alike = {"memory": 128 * MIB, "disk": DiskSpec(image=image), "kernel": "perf"}
    guests = [
        GuestSpec("guest1", **alike),
        GuestSpec("guest2", **alike, image_format="qcow2", host_file_system="xfs"),
    ]
    booted = boot_debug(host_for(guests), *guests)
    for name in GUESTS:
        cacol.register(booted[name].nest)
    return booted


def read_afresh(guest):
    """Have the guest read its file from its disk, and return the bytes that the host's gave."""
    before = guest.disk.counters().read_bytes
    said = guest.run("dd if=/data/file iflag=nocache count=0 && md5sum /data/file").stdout
    assert said.split()[0] == DIGEST
    return guest.disk.counters().read_bytes - before


def duplicate_bytes(guest):
    return residency.snapshot([guest]).duplicate_bytes(guest)


@pytest.mark.parametrize("name", GUESTS)
def test_the_host_keeps_only_what_the_guest_asks_for_again(cluster, name):
    guest = cluster[name]
    assert read_afresh(guest) > 0.9 * SIZE
    assert eventually(lambda: duplicate_bytes(guest) < SIZE / 4)
    assert read_afresh(guest) > 0.7 * SIZE
    hits = cacol.counters(cluster["host"])["hits"]
    assert read_afresh(guest) < 0.1 * SIZE
    assert cacol.counters(cluster["host"])["hits"] - hits > 0.9 * SIZE / 4096


@pytest.mark.parametrize("name", GUESTS)
def test_the_model_checker_passes_in_a_guest(cluster, name):
    before = cacol.counters(cluster["host"])
    check = checker.Check(seed=6, operations=300, files=3, file_size=MIB)
    report = checker.run(cluster[name], check)
    assert not report.failure
    assert report.bytes_compared
    cluster[name].run("sync")
    assert cacol.counters(cluster["host"])["hits"] > before["hits"]
    assert eventually(lambda: cacol.counters(cluster["host"])["dropped"] > before["dropped"])


def test_an_image_that_qemu_reads_directly_is_refused(cluster):
    nest = cluster["guest2"].nest
    nest.host.run(f"cacolctl unregister {nest.pid}")
    nest.set_host_cache("off")
    said = nest.host.run(f"cacolctl register {nest.pid} {nest.images[0].path}", check=False)
    assert said.status and "O_DIRECT" in said.stderr
    nest.set_host_cache("on")
    cacol.register(nest)


def test_a_guest_that_is_killed_leaves_nothing(cluster):
    nest = cluster["guest1"].nest
    pid, resident = nest.pid, ["fincore", "-bno", "RES", nest.images[0].path]
    read_afresh(cluster["guest1"])
    cluster["guest1"].run("sync")
    assert int(nest.host.run(resident).stdout) > 0
    cluster["guest1"].kill()
    assert eventually(lambda: f"\n{pid} " not in nest.host.read("/proc/cacol"))
    assert cacol.counters(nest.host)["images"] == 1
    assert int(nest.host.run(resident).stdout) < MIB


def manual(language, containing):
    page = (project.root() / "docs/small-is-big.md").read_text()
    blocks = re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
    return next(block for block in blocks if containing in block)


def test_the_manual_s_options_make_only_the_overlay_direct(cluster):
    options = shlex.split(manual("sh", "-blockdev").replace("\\\n", ""))[2:]
    passed = ElementTree.fromstring(manual("xml", "blockdev")).iterfind(".//{*}arg")
    plain = [re.sub(r"/srv/vm/|,addr=.*", "", arg.get("value")) for arg in passed]
    assert plain == options

    qemu = ["qemu-system-x86_64", "-nodefaults", "-display", "none", "-S", "-m", "16", *options]
    reopen = json.dumps(json.loads(manual("json", "blockdev-reopen")))
    script = f"""set -e; cd /data
        qemu-img create -q base.raw 8M && qemu-img create -qf qcow2 -b base.raw -F raw vm1.qcow2
        coproc QEMU {{ exec {shlex.join(qemu)} -qmp stdio; }}
        ask() {{ echo "$1" >&${{QEMU[1]}}; grep -m1 -E 'return|error' <&${{QEMU[0]}} >&2; }}
        show() {{ for f in vm1.qcow2 base.raw; do
            fd=$(find /proc/$QEMU_PID/fd -lname /data/$f -printf %f)
            grep ^flags: /proc/$QEMU_PID/fdinfo/$fd
        done; }}
        ask '{{"execute": "qmp_capabilities"}}'; show
        ask '{reopen}'; show
        kill $QEMU_PID
    """
    flags = cluster["host"].run(["bash", "-c", script], timeout=300).stdout.split()[1::2]
    assert [bool(int(each, 8) & os.O_DIRECT) for each in flags] == [True, False, False, False]
