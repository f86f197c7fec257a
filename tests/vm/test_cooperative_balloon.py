"""The cooperative balloon, on a kernel without NUMA."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec
from support.giving_back import (
    COOPERATIVE,
    LRU_GEN,
    SWAP,
    inflate,
    mapped,
    refusal,
    reset,
    stats,
    vmstat,
)
from support.lending import PAGES_PER_MIB, cache, meminfo_mib, resident

BIG, OTHER = "/data/file-big", "/data/file-other"


@pytest.fixture(scope="module")
def booted(boot):
    append = "virtio_balloon.cooperative"
    guest = boot(GuestSpec("guest", 256 * MIB, append=append, balloon=True))["guest"]
    assert guest.read(COOPERATIVE) == "Y\n"
    return guest


@pytest.fixture
def guest(booted):
    inflate(booted, 0)
    reset(booted)
    booted.write(COOPERATIVE, "1")
    return booted


def test_an_ordinary_balloon_takes_free_pages(guest):
    guest.write(COOPERATIVE, "0")
    cache(guest, BIG, 32)
    before = stats(guest)
    inflate(guest, 16)
    assert resident(guest, BIG) == 32 * PAGES_PER_MIB
    assert stats(guest)["balloon_pages"] == before["balloon_pages"]


@pytest.mark.parametrize("lru_gen", ["n", "y"])
def test_it_takes_as_much_cache_as_it_grows(guest, lru_gen):
    guest.write(LRU_GEN, lru_gen)
    cache(guest, BIG, 64)
    before, free = stats(guest), meminfo_mib(guest, "MemFree")

    inflate(guest, 32)

    given = (stats(guest)["balloon_pages"] - before["balloon_pages"]) / PAGES_PER_MIB
    assert 32 <= given <= 34
    assert 28 <= resident(guest, BIG) / PAGES_PER_MIB <= 44
    assert meminfo_mib(guest, "MemFree") > free - 16


def test_it_spares_the_rest_and_then_inflates_as_usual(guest):
    guest.run(f"{SWAP} && head -c 8M /dev/zero >/tmp/file-shared && truncate -s 16M {OTHER}")
    with mapped(guest, OTHER):
        cache(guest, BIG, 16, reads=3)
        before = stats(guest)
        inflate(guest, 48)
        after = stats(guest)
        assert resident(guest, OTHER) == 16 * PAGES_PER_MIB
    assert resident(guest, BIG) <= after["limit_pages"] + PAGES_PER_MIB
    assert after["balloon_shortfall_pages"] > before["balloon_shortfall_pages"]
    assert vmstat(guest, "pswpout") == 0
    guest.run("swapoff /data/swap")


def test_it_takes_dentries_and_inodes(guest):
    def unused(table):
        return int(guest.read(f"/proc/sys/fs/{table}-state").split()[1])

    guest.run("mkdir /data/file-many && cd /data/file-many && seq 3000 | xargs touch && sync")
    before, dentries = stats(guest), unused("dentry")
    inodes = int(guest.read("/proc/sys/fs/inode-nr").split()[0])

    inflate(guest, 48)

    assert unused("dentry") < dentries - 2000
    assert int(guest.read("/proc/sys/fs/inode-nr").split()[0]) < inodes - 2000
    assert stats(guest)["balloon_slab_objects"] > before["balloon_slab_objects"] + 4000


def test_a_bad_setting_is_refused_with_its_range(guest):
    assert "cooperative must be 0 or 1" in refusal(guest, COOPERATIVE, 2)
