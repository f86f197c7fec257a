"""Unmapped page control, on a kernel without NUMA."""

import re

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec, ram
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
    within_limit,
)
from support.guests import eventually
from support.lending import PAGES_PER_MIB, cache, resident

BIG, OTHER = "/data/file-big", "/data/file-other"
GROUP = "/sys/fs/cgroup/protected"


@pytest.fixture(scope="module")
def booted(boot):
    guest = boot(GuestSpec("guest", 256 * MIB, append="unmapped_page_control", balloon=True))[
        "guest"
    ]
    assert guest.read(CONTROL) == guest.read(RATIO) == "1\n"
    assert eventually(lambda: stats(guest)["control_pages"])
    guest.run(SWAP)
    return guest


@pytest.fixture
def guest(booted):
    reset(booted)
    yield booted
    assert vmstat(booted, "pswpout") == 0


@pytest.mark.parametrize("lru_gen", ["n", "y"])
def test_cache_is_trimmed_only_while_it_is_on(guest, lru_gen):
    guest.write(LRU_GEN, lru_gen)
    before = stats(guest)
    cache(guest, OTHER, 16, reads=3)
    cache(guest, BIG, 64)
    assert resident(guest, BIG) == 64 * PAGES_PER_MIB
    assert stats(guest)["control_pages"] == before["control_pages"]

    guest.write(CONTROL, "1")

    assert within_limit(guest, BIG)
    assert within_limit(guest, OTHER)
    assert stats(guest)["control_pages"] - before["control_pages"] > 64 * PAGES_PER_MIB


def test_the_host_gets_back_what_is_trimmed(guest):
    cache(guest, BIG, 160)
    before = ram.resident_bytes(guest)
    assert before > 160 * MIB

    guest.write(CONTROL, "1")

    assert eventually(lambda: ram.resident_bytes(guest) < before - 64 * MIB, 180)


def test_the_ratio_is_kept_and_can_change(guest):
    guest.run(f"echo 10 >{RATIO}; echo 1 >{CONTROL}")
    limit = stats(guest)["limit_pages"]
    total = int(re.search(r"\d+", guest.read("/proc/meminfo"))[0]) // 4
    assert limit == pytest.approx(total / 10, abs=2)

    cache(guest, BIG, 64)

    assert eventually(lambda: 0.75 * limit < resident(guest, BIG) <= 1.25 * limit)
    guest.write(RATIO, "1")
    assert within_limit(guest, BIG)


def test_bytes_are_right_with_no_cache_to_spare(guest):
    guest.run(f"echo 0 >{RATIO}; echo 1 >{CONTROL}")
    file = File(guest, 4 * MIB)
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
    before = stats(guest)
    guest.run(
        f"set -e; echo +memory >/sys/fs/cgroup/cgroup.subtree_control; mkdir {GROUP};"
        f"echo max >{GROUP}/memory.low; truncate -s 32M {OTHER};"
        f"sh -c 'echo $$ >{GROUP}/cgroup.procs; exec cat {OTHER}' >/dev/null; echo 1 >{CONTROL}"
    )
    cache(guest, BIG, 32)
    assert within_limit(guest, BIG)
    after = stats(guest)

    # Without backing off, each MiB that was read would have caused a futile run.
    assert 0 < after["control_backoffs"] - before["control_backoffs"] < 24
    assert resident(guest, OTHER) == 32 * PAGES_PER_MIB
    guest.run(f"rmdir {GROUP}")
    assert within_limit(guest, OTHER)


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
