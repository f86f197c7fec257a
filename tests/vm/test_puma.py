"""PUMA between two healthy guests."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.systems import cleancache, puma
from support.cached_files import (
    CLEANCACHE,
    PAGE,
    PAGES,
    PUMA,
    File,
    change,
    connected,
    counters,
    hits,
    served,
    start_afresh,
    state,
)
from support.guests import eventually
from support.thorough import thorough

MEMORY_MIB = 192


@pytest.fixture(scope="module")
def pair(boot):
    return connected(boot("pair", memory=MEMORY_MIB * MIB))


@pytest.fixture
def borrower(pair):
    start_afresh(pair[0])
    assert eventually(lambda: lent(pair[1]) == 0)
    return pair[0]


@pytest.fixture
def lender(pair):
    return pair[1]


def lent(lender):
    return puma.counters(lender)["lent_pages"]


def stored(borrower, lender):
    """Return a new file whose pages have all reached the lender."""
    before = lent(lender)
    file = File(borrower)
    file.evict()
    assert eventually(lambda: lent(lender) == before + PAGES)
    return file


def vmstat(guest, name):
    guest.write("/proc/sys/vm/stat_refresh", "1")
    return int(dict(line.split() for line in guest.read("/proc/vmstat").splitlines())[name])


def test_pages_travel_in_batches(borrower, lender):
    with change(borrower) as moved:
        stored(borrower, lender).check()

    assert moved["hits"] == PAGES
    assert moved["put_pages"] == moved["get_pages"] == PAGES
    assert moved["put_messages"] <= PAGES // 8
    assert moved["get_messages"] <= PAGES // 8


def test_a_miss_sends_nothing(borrower):
    file = served(borrower)
    borrower.run(f"sync; dd if={file.path} iflag=nocache count=0")

    with change(borrower) as moved:
        file.check()

    assert moved["misses"] >= PAGES
    assert moved["get_messages"] == 0


def test_non_inclusive_sends_a_page_again_only_if_it_changed(borrower, lender):
    file = stored(borrower, lender)
    assert hits(file) == PAGES
    file.write(10, 1)

    with change(borrower) as moved:
        file.evict()

    assert (moved["puts"], moved["reuses"]) == (1, PAGES - 1)
    assert hits(file) == PAGES


def test_exclusive_keeps_a_page_in_one_place(borrower, lender):
    start_afresh(borrower, "exclusive")
    file = stored(borrower, lender)

    assert hits(file) == PAGES
    assert eventually(lambda: lent(lender) == 0)
    with change(borrower) as moved:
        file.evict()
    assert (moved["puts"], moved["reuses"]) == (PAGES, 0)


def test_each_guest_can_lend_and_borrow(borrower, lender):
    start_afresh(lender)
    lender.write(f"{PUMA}/get_timeout_ms", "20000")
    there, back = stored(borrower, lender), stored(lender, borrower)

    assert hits(there) == hits(back) == PAGES
    start_afresh(lender)


def test_lent_pages_stay_inactive_however_often_they_are_read(borrower, lender):
    files = [stored(borrower, lender) for _ in range(8)]
    lender.run("sync")
    active = vmstat(lender, "nr_active_file")

    for file in 2 * files:
        assert hits(file) == PAGES
        file.evict()

    assert vmstat(lender, "nr_inactive_file") >= len(files) * PAGES
    assert vmstat(lender, "nr_active_file") - active < PAGES


def test_the_lender_takes_its_memory_back_and_says_so(borrower, lender):
    file = served(borrower)
    # Or it would borrow in turn, and push more pages out of the borrower.
    cleancache.switch(lender, False)

    # Its own reading, of more than its RAM, pushes the older pages off the inactive list.
    lender.run(f"truncate -s {2 * MEMORY_MIB}M /data/own; cat /data/own >/dev/null; rm /data/own")

    assert lent(lender) == 0
    assert eventually(lambda: counters(borrower)["borrowed_pages"] == 0)
    with change(borrower) as moved:
        file.check()
    assert moved["hits"] == moved["get_messages"] == 0


def test_the_lending_limit_holds_and_takes_effect_at_once(borrower, lender):
    limit = lender.read(f"{PUMA}/lend_limit_mib")
    for _ in range(4):
        stored(borrower, lender)
    try:
        lender.write(f"{PUMA}/lend_limit_mib", "1")
        assert 0 < lent(lender) <= 256

        with change(lender) as moved:
            files = [File(borrower) for _ in range(3)]
            for file in files:
                file.evict()
            assert hits(files[-1]) > 0
        assert moved["lend_accepted"] >= 2 * PAGES
        assert lent(lender) <= 256
    finally:
        lender.write(f"{PUMA}/lend_limit_mib", limit)


@pytest.mark.parametrize("strategy", ["non-inclusive", *thorough("exclusive")])
def test_a_file_larger_than_memory_survives_real_pressure(borrower, lender, strategy):
    start_afresh(borrower, strategy)
    group = "/sys/fs/cgroup/small"
    borrower.run(f"mkdir {group}; echo 24M >{group}/memory.max")
    try:
        with change(borrower) as moved:
            # fio stamps each block with its offset and a checksum, and fails on a mismatch.
            borrower.run(
                f"echo $$ >{group}/cgroup.procs; exec fio --name=verify --filename=/data/file-big "
                "--thread --size=40M --bs=32k --rw=randwrite --verify=crc32c --verify_fatal=1 "
                "--verify_state_save=0 --invalidate=0 --fadvise_hint=0 --loops=2 --end_fsync=1",
                timeout=300,
            )
    finally:
        borrower.run(["rmdir", group])

    assert moved["hits"] > 1000
    assert moved["corrupt"] == 0


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("strategy", "inclusive"),
        ("get_timeout_ms", "0"),
        ("get_timeout_ms", "30001"),
        ("lend_limit_mib", "-1"),
        ("listen", "lender:7862"),
        ("listen", "192.0.2.1:7862"),  # not an address of this guest
        ("peers/lender/address", "10.0.0.1"),
        ("peers/lender/address", "10.0.0.1:0"),
        ("peers/lender/address", "10.0.0.1:+0123"),
        ("peers/lender/address", "10.0.0.1:65536"),
        ("peers/lender/address", "10.0.0.1:1:2"),
        ("peers/lender/address", "10.0.0.256:7862"),
        ("peers/lender/address", "10.0.0.1x:7862"),
        ("peers/lender/address", "[:7862"),
        ("peers/lender/address", 100 * "1"),
    ],
)
def test_a_wrong_setting_is_refused_and_changes_nothing(pair, name, text):
    borrower = pair[0]
    before = borrower.read(f"{PUMA}/{name}")

    assert borrower.run(f"echo '{text}' >{PUMA}/{name}", check=False).status != 0

    assert borrower.read(f"{PUMA}/{name}") == before
    assert state(borrower) == "connected"


def test_peers_come_and_go_at_run_time(borrower, lender):
    file = stored(borrower, lender)

    borrower.run(["rmdir", f"{PUMA}/peers/lender"])
    assert borrower.read(f"{CLEANCACHE}/backend") == "none\n"
    assert eventually(lambda: lent(lender) == 0)
    assert hits(file) == 0

    borrower.run(["mkdir", f"{PUMA}/peers/lender"])
    assert state(borrower) == "idle"
    borrower.write(f"{PUMA}/peers/lender/address", f"{lender.address}:{puma.PORT}")
    assert eventually(lambda: state(borrower) == "connected")
    file.evict()
    assert hits(file) == PAGES


def test_pages_are_shared_out_among_peers(borrower, lender):
    """Two connections to one lender stand for two lenders: each has its own slots."""
    second = f"{PUMA}/peers/second"
    borrower.run(f"mkdir {second}; echo {lender.address}:{puma.PORT} >{second}/address")
    try:
        assert eventually(lambda: borrower.read(f"{second}/state") == "connected\n")
        files = [stored(borrower, lender) for _ in range(6)]
        assert [hits(file) for file in files] == 6 * [PAGES]
        for file in files:
            file.write(0, len(file.model))
            file.evict()
    finally:
        borrower.run(["rmdir", second])

    assert 0 < sum(hits(file) for file in files) < 6 * PAGES


def test_direct_reclaim_stores_what_it_evicts(borrower):
    """Below the min watermark no slab page is to be had, yet each new run needs a ticket chunk."""
    served(borrower)
    direct = vmstat(borrower, "pgsteal_direct")

    with change(borrower) as moved:
        # A sparse file keeps the reader running, and so keeps this kswapd from the CPU.
        borrower.run(
            f"set -e; truncate -s {2 * MEMORY_MIB}M /data/file-sparse; kswapd=$(pgrep kswapd);"
            "chrt --idle -p 0 $kswapd; dd if=/data/file-sparse of=/dev/null bs=64K;"
            "chrt --other -p 0 $kswapd",
            timeout=300,
        )

    evicted = vmstat(borrower, "pgsteal_direct") - direct
    assert evicted > 1000
    assert moved["refused_nomem"] < evicted // 20


def test_lending_never_swaps_the_lender(boot):
    borrower, lender = connected(boot("pair", memory=MEMORY_MIB * MIB))
    served(borrower)
    cleancache.switch(lender, False)
    # Swappable memory, and cache that has been read twice: what makes kswapd choose to swap.
    lender.run(
        "set -e; cd /data; fallocate -l 128M swap; chmod 600 swap; mkswap swap; swapon swap;"
        "mount -o remount,size=100% /tmp; echo 200 >/proc/sys/vm/swappiness;"
        "head -c 24M /dev/zero >/tmp/memory;"
        "truncate -s 24M cache; cat cache cache cache >/dev/null"
    )
    swapped = vmstat(lender, "pswpout")

    with change(lender) as moved:
        borrower.run(
            "set -e; for n in $(seq 48); do truncate -s 4M /data/$n; cat /data/$n >/dev/null;"
            "fileop evict /data/$n; done",
            timeout=300,
        )

    assert moved["lend_accepted"] > 0
    # It was offered more than it had free.
    assert moved["lend_evicted"] + moved["lend_refused"] > 0
    assert vmstat(lender, "pswpout") == swapped

    # Nor when it wants the memory for itself.
    held = lent(lender)
    lender.run(f"head -c {held * PAGE // 2} /dev/zero >/tmp/more")
    assert lent(lender) < held
    assert vmstat(lender, "pswpout") == swapped
