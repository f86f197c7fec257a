"""Unmapped page control: on the perf kernel, which has no NUMA, and on two nodes of debug."""

import re

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec
from support.cached_files import File
from support.giving_back import (
    CONTROL,
    LRU_GEN,
    RATIO,
    SWAP,
    lazily_freed,
    mapped,
    refusal,
    reset,
    stats,
    vmstat,
)
from support.guests import eventually
from support.lending import PAGES_PER_MIB, cache, resident

BIG, OTHER = "/data/file-big", "/data/file-other"
GROUP = "/sys/fs/cgroup/protected"
# Each node may be 1 MiB above its limit.
MARGIN = 2 * PAGES_PER_MIB


@pytest.fixture(scope="module", params=["flat", "numa"])
def booted(request, boot, boot_debug):
    start, nodes = (boot, "") if request.param == "flat" else (boot_debug, "numa=fake=2")
    guest = start(GuestSpec("guest", 384 * MIB, append=f"unmapped_page_control {nodes}"))["guest"]
    assert guest.read(CONTROL) == "1\n"
    assert guest.read(RATIO) == "1\n"
    assert eventually(lambda: stats(guest)["control_pages"])
    assert not nodes or guest.read("/sys/devices/system/node/has_memory") == "0-1\n"
    guest.run(SWAP)
    return guest


@pytest.fixture
def guest(booted):
    reset(booted)
    yield booted
    assert vmstat(booted, "pswpout") == 0


def within_limit(guest, path):
    return eventually(lambda: resident(guest, path) <= stats(guest)["limit_pages"] + MARGIN)


@pytest.mark.parametrize("lru_gen", ["n", "y"])
def test_cache_is_trimmed_only_while_it_is_on(guest, lru_gen):
    guest.write(LRU_GEN, lru_gen)
    before = stats(guest)
    # It is active, and more than one node has room for.
    cache(guest, OTHER, 16, reads=3)
    cache(guest, BIG, 160)
    assert resident(guest, BIG) == 160 * PAGES_PER_MIB
    assert stats(guest)["control_pages"] == before["control_pages"]

    guest.write(CONTROL, "1")

    assert within_limit(guest, BIG)
    assert within_limit(guest, OTHER)
    assert stats(guest)["control_pages"] - before["control_pages"] > 160 * PAGES_PER_MIB


def test_the_ratio_is_kept_and_can_change(guest):
    guest.run(f"echo 10 >{RATIO}; echo 1 >{CONTROL}")
    limit = stats(guest)["limit_pages"]
    total = int(re.search(r"\d+", guest.read("/proc/meminfo"))[0]) // 4
    assert limit == pytest.approx(total / 10, abs=2)

    cache(guest, BIG, 64)

    # One node may hold all of it.
    assert eventually(lambda: limit / 3 < resident(guest, BIG) <= 1.25 * limit)
    guest.write(RATIO, "1")
    assert within_limit(guest, BIG)


def test_bytes_are_right_with_no_cache_to_spare(guest):
    guest.run(f"echo 0 >{RATIO}; echo 1 >{CONTROL}")
    file = File(guest, 6 * MIB)
    guest.run("sync")
    before = stats(guest)["control_pages"]
    for route in ("buffered", "mmap"):
        assert within_limit(guest, file.path)
        file.check(route)
    assert stats(guest)["control_pages"] > before


@pytest.mark.parametrize("lru_gen", ["n", "y"])
def test_only_clean_unmapped_cache_goes(guest, lru_gen):
    guest.write(LRU_GEN, lru_gen)
    shared, dirty = "/tmp/file-shared", "/data/file-dirty"
    # No flusher may clean the file, however slow this machine is.
    guest.run(f"sysctl vm.dirty_expire_centisecs=100000; truncate -s 16M {OTHER}")
    guest.run(f"head -c 8M /dev/zero | tee {shared} >{dirty}")
    with mapped(guest, OTHER):
        cache(guest, BIG, 32)
        guest.write(CONTROL, "1")
        assert within_limit(guest, BIG)
        assert resident(guest, OTHER) == 16 * PAGES_PER_MIB
        assert resident(guest, shared) == resident(guest, dirty) == 8 * PAGES_PER_MIB
        assert vmstat(guest, "nr_dirty") >= 8 * PAGES_PER_MIB

    guest.run("sync")
    assert within_limit(guest, OTHER)
    assert within_limit(guest, dirty)


def test_lazily_freed_memory_does_not_stall_the_generations(guest):
    guest.run(f"echo y >{LRU_GEN}; echo 1 >{CONTROL}")
    with lazily_freed(guest, 8):
        assert vmstat(guest, "pglazyfree") >= 7 * PAGES_PER_MIB
        for _ in range(4):
            cache(guest, BIG, 24)
            assert within_limit(guest, BIG)


def test_it_backs_off_from_cache_that_cannot_go(guest):
    guest.run(
        f"set -e; echo +memory >/sys/fs/cgroup/cgroup.subtree_control; mkdir {GROUP};"
        f"echo max >{GROUP}/memory.low; truncate -s 32M {OTHER};"
        f"sh -c 'echo $$ >{GROUP}/cgroup.procs; exec cat {OTHER}' >/dev/null; echo 1 >{CONTROL}"
    )
    before = stats(guest)
    cache(guest, BIG, 32)
    assert within_limit(guest, BIG)
    after = stats(guest)

    # Without backing off, each MiB that was read would have caused a futile run.
    assert 0 < after["control_backoffs"] - before["control_backoffs"] < 24
    assert resident(guest, OTHER) == 32 * PAGES_PER_MIB
    guest.run(f"rmdir {GROUP}")
    assert eventually(lambda: resident(guest, OTHER) <= after["limit_pages"] + MARGIN, 120)


def test_mapped_shared_memory_hides_as_much_cache(guest):
    shared = "/tmp/file-shared"
    guest.run(f"head -c 16M /dev/zero >{shared}")
    with mapped(guest, shared):
        cache(guest, BIG, 16)
        assert stats(guest)["cache_pages"] < 12 * PAGES_PER_MIB
    assert stats(guest)["cache_pages"] >= 16 * PAGES_PER_MIB


def test_a_bad_setting_is_refused_with_its_range(guest):
    assert "vm.min_unmapped_ratio must be from 0 to 100" in refusal(guest, RATIO, 101)
    assert "vm.unmapped_page_control must be from 0 to 1" in refusal(guest, CONTROL, "on")
