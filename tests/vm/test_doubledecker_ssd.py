"""Which devices DoubleDecker's SSD store takes, and what becomes of one that fails."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.systems import cleancache
from support.cached_files import PAGE, PAGES
from support.doubledecker import SETTINGS, SSD, STORE_MIB, TIMEOUT_MS, Group, store
from support.guests import eventually

SPARE = "/dev/loop1"
SPARE_MIB = 26
MAPPED = "/dev/mapper/ssd"
SECTORS = 2 * STORE_MIB * MIB // 512


@pytest.fixture
def host(dd_cluster):
    """The host, with no SSD attached."""
    host = dd_cluster["host"]
    host.write(f"{SETTINGS}/ssd", "none")
    yield host
    host.write(f"{SETTINGS}/ssd", "none")
    host.write(f"{SETTINGS}/ssd", SSD)


@pytest.fixture
def spare(host):
    host.run(f"truncate -s {SPARE_MIB}M /data/spare && losetup {SPARE} /data/spare")
    yield SPARE
    host.run(f"echo none >{SETTINGS}/ssd; losetup -d {SPARE}; rm /data/spare")


@pytest.fixture
def remap(host):
    """Put device-mapper between the store and its device, and return a way to make it fail."""
    tables = {True: f"0 {SECTORS} linear {SSD} 0", False: f"0 {SECTORS} error"}
    host.run(f"modprobe dm-mod && dmsetup create ssd --table '{tables[True]}' && dmsetup mknodes")
    host.write(f"{SETTINGS}/ssd", MAPPED)
    yield lambda works: host.run(f"dmsetup load ssd --table '{tables[works]}'; dmsetup resume ssd")
    host.run(f"dmsetup resume ssd; echo {TIMEOUT_MS} >{SETTINGS}/ssd_timeout_ms")
    host.run(f"echo none >{SETTINGS}/ssd; dmsetup remove --retry ssd")


def refusal(host, value):
    result = host.run(f"/bin/echo {value} >{SETTINGS}/ssd", check=False)
    assert result.status
    return result.stderr


def written(cluster, guest, outcome="writes"):
    """Return a file whose writes to the SSD have all ended so, and its cgroup."""
    group, before = Group(guest, 100, store="ssd"), store(cluster, "ssd")[outcome]
    file = group.store(PAGES)
    assert group.stat()["used"] == PAGES * PAGE
    assert eventually(lambda: store(cluster, "ssd")[outcome] >= before + PAGES)
    return file, group


def test_a_file_system_is_left_alone_unless_forced(dd_cluster, dd_guest, host, spare):
    host.run(f"mkfs.ext4 -q {spare} && mkdir -p /run/spare && mount {spare} /run/spare")
    assert "busy" in refusal(host, f"force:{spare}")
    host.run("umount /run/spare")
    digest = host.run(f"md5sum {spare}").stdout
    assert "not empty" in refusal(host, spare)
    assert host.run(f"md5sum {spare}").stdout == digest

    host.write(f"{SETTINGS}/ssd", f"force:{spare}")
    assert host.read(f"{SETTINGS}/ssd") == f"{spare}\n"
    assert store(dd_cluster, "ssd")["capacity"] == 12 * MIB // PAGE
    assert written(dd_cluster, dd_guest)[0].check() == PAGES
    assert "busy" in refusal(host, SSD)
    assert host.run(f"mkfs.ext4 -q {spare}", check=False).status


def test_a_device_s_two_ends_must_be_blank_and_stay_so(dd_cluster, dd_fast_guest, host, spare):
    # The furthest from each end that blkid looks: for LUKS2, and for Promise's RAID.
    deepest = (4 * MIB // 512, SPARE_MIB * MIB // 512 - 3087)
    for sector in deepest:
        host.write(f"{SETTINGS}/ssd", "none")
        host.run(f"echo signature | dd of={spare} seek={sector}")
        assert "not empty" in refusal(host, spare)
        host.write(f"{SETTINGS}/ssd", f"force:{spare}")
    group = Group(dd_fast_guest, 100, store="ssd")
    for _ in range(3):
        group.store(8 * MIB // PAGE)
    assert group.stat()["evictions"] > 4 * MIB // PAGE
    assert group.store(PAGES).check() == PAGES
    host.write(f"{SETTINGS}/ssd", "none")
    for sector in deepest:
        host.run(f"cmp -n {PAGE} -i {sector * 512}:0 /data/spare /dev/zero")
    host.write(f"{SETTINGS}/ssd", spare)


def test_a_device_has_a_spare_block_for_every_write_that_may_wait(dd_cluster, host, spare):
    host.run(f"truncate -s 200M /data/spare && losetup -c {spare} && echo {spare} >{SETTINGS}/ssd")
    host.write(f"{SETTINGS}/ssd_mib", "0")
    found = store(dd_cluster, "ssd")
    host.write(f"{SETTINGS}/ssd_mib", str(STORE_MIB))
    assert found["capacity"] == 155 * MIB // PAGE


def test_what_cannot_be_a_store_is_refused(host, spare):
    assert "No such file" in refusal(host, "/dev/absent")
    assert "Block device required" in refusal(host, "/dev/null")
    assert "too long" in refusal(host, "/" * 300)
    host.run(f"truncate -s 15M /data/spare && losetup -c {spare}")
    assert "No space" in refusal(host, spare)
    assert host.read(f"{SETTINGS}/ssd") == "none\n"


def test_pages_go_with_their_device_and_the_next_starts_empty(dd_cluster, dd_guest, host):
    group = Group(dd_guest, 100, store="ssd")
    assert group.store(PAGES).check() == 0
    host.write(f"{SETTINGS}/ssd", SSD)
    file, _ = written(dd_cluster, dd_guest)
    host.write(f"{SETTINGS}/ssd", "none")
    host.write(f"{SETTINGS}/ssd", SSD)
    assert file.check() == 0
    assert group.store(PAGES).check() == PAGES


def test_a_smaller_store_keeps_the_newest_pages(dd_cluster, dd_fast_guest):
    group = Group(dd_fast_guest, 100, store="ssd")
    old, _, new = (group.store(pages) for pages in (PAGES, 8 * MIB // PAGE, PAGES))
    assert group.stat()["used"] > 4 * MIB
    dd_cluster["host"].write(f"{SETTINGS}/ssd_mib", "4")
    found = store(dd_cluster, "ssd")
    dd_cluster["host"].write(f"{SETTINGS}/ssd_mib", str(STORE_MIB))
    assert found["used"] <= found["capacity"] == 4 * MIB // PAGE
    assert (old.check(), new.check()) == (0, PAGES)


def test_the_host_notices_a_corrupt_block(dd_cluster, dd_guest):
    file, group = written(dd_cluster, dd_guest)
    before = store(dd_cluster, "ssd")["corrupt"]
    count = 2 * STORE_MIB - 1
    dd_cluster["host"].run(f"dd if=/dev/zero of={SSD} bs=1M seek=1 count={count} oflag=direct")
    assert file.check() == 0
    assert store(dd_cluster, "ssd")["corrupt"] > before
    assert cleancache.counters(dd_guest)["corrupt"] == 0
    assert group.store(PAGES).check() == PAGES


def test_a_failed_read_is_a_miss(dd_cluster, dd_guest, remap):
    (lost, _), (kept, _) = (written(dd_cluster, dd_guest) for _ in range(2))
    before = store(dd_cluster, "ssd")["errors"]
    remap(works=False)
    assert lost.check() == 0
    assert store(dd_cluster, "ssd")["errors"] > before
    remap(works=True)
    assert kept.check() == PAGES


def test_a_block_whose_write_failed_is_not_even_read(dd_cluster, dd_guest, remap):
    remap(works=False)
    file, _ = written(dd_cluster, dd_guest, "errors")
    remap(works=True)
    before = store(dd_cluster, "ssd")["reads"]
    assert file.check() == 0
    assert store(dd_cluster, "ssd")["reads"] == before
    assert written(dd_cluster, dd_guest)[0].check() == PAGES


def test_a_device_that_hangs_holds_up_no_guest(dd_cluster, dd_guest, host, remap):
    file, group = written(dd_cluster, dd_guest)
    before = store(dd_cluster, "ssd")
    host.run(f"dmsetup suspend ssd && echo 100 >{SETTINGS}/ssd_timeout_ms")
    assert file.check() == 0
    # These pages hit while they wait to be written.
    assert group.store(PAGES).check() == PAGES
    after = store(dd_cluster, "ssd")
    assert after["timeouts"] > before["timeouts"]
    assert after["writes"] == before["writes"]
    assert "timed out" in refusal(host, "none")

    host.run(f"dmsetup resume ssd && echo {TIMEOUT_MS} >{SETTINGS}/ssd_timeout_ms")
    host.write(f"{SETTINGS}/ssd", "none")
    host.write(f"{SETTINGS}/ssd", MAPPED)
    assert written(dd_cluster, dd_guest)[0].check() == PAGES


def test_a_streamer_leaves_room_in_the_queue_of_writes(dd_fast_guest, host, remap):
    host.run("dmsetup suspend ssd")
    noisy, quiet = (Group(dd_fast_guest, 100, store="ssd") for _ in range(2))
    for _ in range(3):
        noisy.store(8 * MIB // PAGE)
    assert noisy.store(PAGES).check() == 0
    assert quiet.store(PAGES).check() == PAGES
