"""Inner guests' images, and the host's cache of them.  The tests share a host."""

import hashlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import DiskSpec, GuestSpec, host_for
from pagecommons.machine.disk import format_image

SIZE = 4 * MIB
DATA = os.urandom(SIZE)
DIGEST = hashlib.md5(DATA).hexdigest()


@pytest.fixture(scope="module")
def cluster(boot, tmp_path_factory):
    files, image = tmp_path_factory.mktemp("files"), tmp_path_factory.mktemp("image") / "data.raw"
    (files / "file").write_bytes(DATA)
    format_image(image, 64 * MIB, files)
    alike = {"memory": 128 * MIB, "disk": DiskSpec(image=image)}
    guests = [
        GuestSpec("guest1", **alike, shared_base=True, host_cache="base"),
        GuestSpec("guest2", **alike, shared_base=True, host_cache="base"),
        GuestSpec("guest3", **alike, image_format="qcow2", host_file_system="xfs"),
    ]
    return boot(host_for(guests), *guests)


def opened_direct(guest):
    """Return, for each image, whether the running QEMU's descriptor has O_DIRECT."""
    nest, found = guest.nest, []
    for image in nest.images:
        number = f"$(find fd -lname {image.path} -printf %f)"
        flags = nest.host.run(f"cd /proc/{nest.pid} && grep ^flags: fdinfo/{number}").stdout
        found.append(bool(int(flags.split()[1], 8) & os.O_DIRECT))
    return found


def cached(guest):
    """Return the bytes of each image that the host caches."""
    paths = [image.path for image in guest.nest.images]
    return list(map(int, guest.nest.host.run(["fincore", "-bno", "RES", *paths]).stdout.split()))


def digests(guest, *names):
    """Read files from the guest's disk, whatever its own cache holds."""
    script = f"for f in {' '.join(names)}; do dd if=/data/$f bs=1M iflag=direct | md5sum; done"
    return guest.run(script).stdout.split()[::2]


def test_only_the_base_is_cached_and_once_for_all(cluster):
    first, second = cluster["guest1"], cluster["guest2"]
    assert opened_direct(first) == [True, False]
    assert cached(first)[1] < SIZE
    assert digests(first, "file") == [DIGEST]
    assert cached(second)[0] == 0 and cached(second)[1] >= SIZE

    asked, read = second.nest.requests(), cluster["host"].disk.counters()
    assert digests(second, "file") == [DIGEST]
    assert second.nest.requests().read_bytes - asked.read_bytes >= SIZE
    assert cluster["host"].disk.counters().read_bytes - read.read_bytes < SIZE // 4


def test_the_mode_changes_while_the_guest_runs(cluster):
    guest, other, written = cluster["guest1"], cluster["guest2"], []
    # Its writeback would read the base into the cache, to fill its overlay's clusters.
    other.pause()
    for mode, direct in (("on", [False, False]), ("off", [True, True]), ("base", [True, False])):
        guest.nest.set_host_cache(mode)
        assert opened_direct(guest) == [image.direct for image in guest.nest.images] == direct
        # With no flush, so that the next mode finds dirty pages in the host.
        guest.run(f"dd if=/data/file of=/data/{mode} bs=1M oflag=direct")
        written.append(mode)
        assert digests(guest, "file", *written) == [DIGEST] * (1 + len(written))
        assert [size == 0 for size in cached(guest)] == direct
    other.resume()
    assert other.run("ls /data").stdout.split() == ["file", "lost+found"]


def test_an_image_may_be_qcow2_and_on_xfs(cluster):
    guest, host = cluster["guest3"], cluster["host"]
    (image,) = guest.nest.images
    assert cached(guest)[0] < SIZE
    assert host.run(["stat", "-fc", "%T", image.path]).stdout == "xfs\n"
    assert host.run(["head", "-c3", image.path]).stdout == "QFI"
    before = guest.disk.counters()
    assert digests(guest, "file") == [DIGEST]
    assert guest.disk.counters().read_bytes - before.read_bytes > SIZE // 2


def test_many_threads_may_ask_a_monitor_at_once(cluster):
    guest = cluster["guest2"]
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: guest.ssh_port(), range(8)))) == 1
        assert all(pool.map(lambda _: guest.nest.requests().reads, range(8)))


def test_a_guest_that_is_ended_leaves_no_qemu_in_the_host(cluster):
    guest = cluster["guest3"]
    guest.kill()
    opened = f"find /proc/[0-9]*/fd -lname {guest.nest.images[0].path}"
    assert cluster["host"].run(opened, check=False).stdout == ""
    cluster["guest1"].run("true")
