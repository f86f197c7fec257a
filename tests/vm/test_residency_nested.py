"""The measure of double caching in a real host, on cases whose answer is known."""

import random

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import DiskSpec, GuestSpec, host_for
from pagecommons.machine.disk import format_image
from pagecommons.systems import residency
from support.uncache import uncache_command

SIZE = 4 * MIB
DATA = random.Random(1).randbytes(SIZE)
CLUSTER = 65536
FILE = "/data/file"
READ = f"cat {FILE} >/dev/null"


@pytest.fixture(scope="module")
def disk_image(tmp_path_factory):
    files, path = tmp_path_factory.mktemp("files"), tmp_path_factory.mktemp("image") / "data.raw"
    (files / "file").write_bytes(DATA)
    format_image(path, 64 * MIB, files)
    return path


@pytest.fixture(scope="module")
def cluster(boot, disk_image):
    alike = {"memory": 128 * MIB, "disk": DiskSpec(image=disk_image)}
    guests = [
        GuestSpec("guest1", **alike),
        GuestSpec("guest2", **alike, shared_base=True),
        GuestSpec("guest3", **alike, shared_base=True),
    ]
    return boot(host_for(guests), *guests)


def assert_amounts(found, guest, cached, duplicated, retained):
    """The amounts are of the file.  The guest's metadata may add to them."""
    metadata = found.disks[guest.name].device.size
    assert 0 < metadata < SIZE // 8
    assert found.guest_cached_bytes(guest) == cached + metadata
    assert duplicated <= found.duplicate_bytes(guest) <= duplicated + metadata
    assert found.retained_fraction(guest, FILE) == retained


def test_a_raw_image(cluster, disk_image):
    host, guest = cluster["host"], cluster["guest1"]
    (image,) = guest.nest.images
    guest.run(READ)
    whole = residency.snapshot([guest])
    assert_amounts(whole, guest, SIZE, SIZE, 1)
    assert whole.base_copies() is None

    start = disk_image.read_bytes().index(DATA)
    host.run(["xfs_io", "-r", "-c", f"fadvise -d {start} {SIZE // 2}", image.path])
    half = residency.snapshot([guest])
    assert_amounts(half, guest, SIZE, SIZE // 2, 0.5)
    assert half.host_cached_bytes(guest) == pytest.approx(
        whole.host_cached_bytes(guest) - SIZE // 2, abs=SIZE // 8
    )

    guest.run(uncache_command(FILE))
    assert_amounts(residency.snapshot([guest]), guest, 0, 0, 0.5)


def test_overlays_on_a_shared_base(cluster, disk_image):
    host, guests = cluster["host"], (cluster["guest2"], cluster["guest3"])
    writer, reader = guests
    overlay, base = (image.path for image in writer.nest.images)

    reader.run(READ)
    found = residency.snapshot(guests)
    assert_amounts(found, reader, SIZE, SIZE, 1)
    assert_amounts(found, writer, 0, 0, 1)
    assert found.base_copies() == 2

    # With no flush, so that only QEMU knows where the new blocks are.
    quarter = f"bs={SIZE // 4} count=1 oflag=direct conv=notrunc"
    writer.run(f"dd if=/dev/zero of={FILE} {quarter} && {READ}")
    # The overlay takes the rest of the last cluster too.
    moved = SIZE // 4 + -disk_image.read_bytes().index(DATA) % CLUSTER
    found = residency.snapshot(guests)
    assert_amounts(found, writer, SIZE, SIZE, 1)
    assert found.base_copies() == 3 - moved / SIZE

    host.run(uncache_command(base))
    found = residency.snapshot(guests)
    assert_amounts(found, writer, SIZE, moved, moved / SIZE)
    assert_amounts(found, reader, SIZE, 0, 0)
    assert found.base_copies() == 2 - moved / SIZE

    # Reading an overlay's tables brings none of it into the host's cache.
    writer.nest.set_host_cache("base")
    residency.snapshot(guests)
    assert residency.snapshot(guests).host[overlay].size == 0
