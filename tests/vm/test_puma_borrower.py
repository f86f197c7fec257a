"""What a borrower chooses to store, and where: the filter, latency control, placement, keys."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.proof import filesystems
from pagecommons.systems import cleancache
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
)
from support.guests import eventually
from support.lending import PAGES_PER_MIB, delay, lent, offer, peer, setting, settings

GROUP = "/sys/fs/cgroup/small"
# Far above what a busy host adds, and far below the delays that the tests add.
BAND = "20000 30000"


@pytest.fixture(scope="module")
def pool(boot):
    cluster = boot("pool", memory=128 * MIB)
    connected(cluster)
    cluster["borrower"].run(f"mkdir {GROUP}; echo 8M >{GROUP}/memory.max")
    for name in ("lender", "lender2"):
        cleancache.switch(cluster[name], False)
    return cluster


@pytest.fixture
def borrower(pool):
    guest = pool["borrower"]
    start_afresh(guest)
    for name in ("lender", "lender2"):
        assert eventually(lambda name=name: ready(guest, name) and lent(pool[name]) == 0)
    return guest


def ready(borrower, lender):
    status = (peer(borrower, name, lender) for name in ("state", "reason"))
    return tuple(status) == ("connected", "none") and peer(borrower, "room_pages", lender) > 0


def squeezed(guest, command):
    """Run a command whose reads must evict each other, and return how the counters moved."""
    with change(guest) as moved:
        guest.run(f"set -e; echo $$ >{GROUP}/cgroup.procs; {command}", timeout=300)
    return moved


SCAN = "truncate -s 20M /data/file-scan; cat /data/file-scan /data/file-scan >/dev/null"


def test_a_scan_is_not_stored_unless_the_filter_is_off(borrower):
    filtered = squeezed(borrower, SCAN)
    start_afresh(borrower)
    with settings(borrower, sequential_filter=0):
        unfiltered = squeezed(borrower, SCAN)

    assert filtered["refused_sequential"] > 16 * PAGES_PER_MIB
    assert unfiltered["refused_sequential"] == 0
    assert filtered["puts"] < unfiltered["puts"] / 3
    assert filtered["hits"] < unfiltered["hits"] / 3


def test_the_filter_passes_small_files_and_what_is_evicted_by_hand(borrower):
    files = "/data/file-small-*"
    small = squeezed(
        borrower,
        f"truncate -s 512K $(seq -f /data/file-small-%g 32); for file in {files} {files}; do"
        "  dd if=$file of=/dev/null bs=1M status=none; done",
    )
    with change(borrower) as by_hand:
        offer(borrower, 4)

    assert small["hits"] > 0
    assert by_hand["puts"] == 4 * PAGES_PER_MIB
    assert small["refused_sequential"] == by_hand["refused_sequential"] == 0


def test_a_scan_does_not_seek_between_the_pages_that_a_lender_holds(borrower):
    file = File(borrower, 2 * MIB)
    borrower.run(f"sync; dd if={file.path} iflag=nocache count=0")
    # Every eighth page of the second MiB.
    borrower.run(
        f"for at in $(seq {MIB} 32768 {2 * MIB - 1}); do"
        f"  {file.read_command('random', '$at', 4096)} >/dev/null; done"
    )
    file.evict()
    before = borrower.disk.counters().reads

    with change(borrower) as moved:
        file.check()

    assert moved["misses"] == 2 * PAGES_PER_MIB
    assert borrower.disk.counters().reads - before < 32
    file.evict()
    assert hits(file) == file.pages


def test_a_stream_that_has_gone_to_the_disk_stays_there(borrower):
    file = File(borrower, 6 * MIB)
    file.evict()
    file.write(2 * MIB, 4096, "direct")

    assert 0 < hits(file) <= 2 * PAGES_PER_MIB
    file.evict()
    assert hits(file) == file.pages


def read_and_reclaim(guest, command):
    """Run a command, and then take its cache as a shortage would.

    Return how the counters moved, and how many bytes of that cache were active.
    """
    group = "/sys/fs/cgroup/passing"
    with change(guest) as moved:
        active = guest.run(
            f"set -e; mkdir {group};"
            f"(echo 0 >{group}/cgroup.procs; exec {command}) >/dev/null;"
            f"sed -n 's/^active_file //p' {group}/memory.stat;"
            f"echo 0 >{group}/memory.high; rmdir {group}"
        )
    return moved, int(active.stdout)


def test_a_scan_is_not_stored_for_having_been_repeated(borrower):
    scan = "/data/file-scan"
    borrower.run(f"truncate -s 16M {scan}")

    moved, active = read_and_reclaim(borrower, f"cat {scan} {scan} {scan}")

    assert active > 8 * MIB
    assert moved["refused_sequential"] > 14 * PAGES_PER_MIB


def test_a_scan_is_not_stored_for_having_tickets_that_the_lenders_have_lost(pool, borrower):
    file = File(borrower, 6 * MIB)
    file.evict()
    for name in ("lender", "lender2"):
        with settings(pool[name], lend_limit_mib=0):
            assert eventually(lambda name=name: peer(borrower, "borrowed_pages", name) == 0)
        assert eventually(lambda name=name: ready(borrower, name))

    moved, _ = read_and_reclaim(borrower, f"cat {file.path}")

    assert moved["refused_sequential"] > 4 * PAGES_PER_MIB
    file.check()


def test_random_reads_where_a_scan_stopped_are_stored(borrower):
    path, pages = "/data/file-scan", range(2 * PAGES_PER_MIB + 2, 2 * PAGES_PER_MIB + 32, 4)
    reads = " ".join(f"-c 'pread {page * PAGE} {PAGE}'" for page in reversed(pages))
    # The program's own pages must not be charged to the cgroup.
    borrower.run(f"truncate -s 8M {path}; xfs_io -V")

    moved, _ = read_and_reclaim(
        borrower, f"xfs_io -r -c 'pread 0 2M' -c 'fadvise -d 0 8M' {reads} {path}"
    )

    assert moved["puts"] == len(pages)
    assert moved["refused_sequential"] == 0


@pytest.fixture
def xfs(borrower):
    filesystems.reformat(borrower, "xfs")
    yield
    filesystems.reformat(borrower, "ext4")


def test_a_large_folio_of_a_scan_keeps_its_stored_pages_and_gains_none(borrower, xfs):
    file = File(borrower, 6 * MIB)
    borrower.run(f"sync; dd if={file.path} iflag=nocache count=0")
    # Of the folios that the scan will make, some start with such a page, and some do not.
    offsets = range(2 * MIB, 6 * MIB, 24 * PAGE)
    for offset in offsets:
        file.check("random", offset, PAGE)
    file.evict()

    moved, _ = read_and_reclaim(borrower, f"cat {file.path}")

    assert moved["puts"] < 1.5 * PAGES_PER_MIB
    assert sum(file.check("random", offset, PAGE) for offset in offsets) == len(offsets)


def test_a_device_can_be_left_out(borrower):
    devices = f"{CLEANCACHE}/skip_devices"
    wrong = ["254", "254:", "0:1", "254:32x", "-1:2", "4096:1", "254:1048576", "1:1 " * 17]
    file = File(borrower)
    try:
        borrower.run(f"echo $(cat /sys/block/vd[ac]/dev) >{devices}")
        listed = borrower.read(devices)
        tries = (f"echo '{text}' 2>/dev/null >{devices} && echo '{text}';" for text in wrong)
        assert borrower.run("".join(tries) + ":").stdout == ""
        assert borrower.read(devices) == listed == borrower.run("cat /sys/block/vd[ac]/dev").stdout
        with change(borrower) as moved:
            file.evict()
        assert (moved["refused_device"], hits(file)) == (PAGES, 0)

        cleancache.skip_system_disks(borrower)
        served(borrower)
    finally:
        borrower.run(f"echo >{devices}")


def test_a_slow_lender_is_left_alone_until_it_recovers(pool, borrower):
    with (
        settings(pool["lender2"], lend_paused=1),
        settings(borrower, latency_control=1, latency_short_us=BAND, latency_long_us=BAND),
    ):
        assert eventually(lambda: peer(borrower, "reason", "lender2") == "lender-manual")
        missed, forced, kept = (served(borrower) for _ in range(3))

        with change(borrower) as paused, delay(borrower, pool["lender"], 70):
            assert eventually(lambda: peer(borrower, "state") == "slow")
            assert peer(borrower, "reason") == "latency"
            with change(borrower) as alone:
                missed.check()
                missed.evict()
            with settings(borrower, latency_control=0):
                assert hits(forced) == PAGES

        assert alone["get_messages"] == alone["put_pages"] == alone["hits"] == 0
        assert paused["latency_pauses"] >= 1
        assert eventually(lambda: peer(borrower, "state") == "connected")
        assert hits(kept) == PAGES


def test_puts_go_to_the_nearer_lender_until_it_is_full(pool, borrower):
    near, far = pool["lender"], pool["lender2"]
    with delay(borrower, far, 70):
        assert eventually(
            lambda: (
                peer(borrower, "long_latency_us", "lender2")
                > 3 * peer(borrower, "long_latency_us") + 5000
            )
        )
        # So near the limit that no room is left, yet under it, so that nothing is evicted.
        held = 2 * PAGES + PAGES // 2
        for pages in (PAGES, PAGES // 2):
            File(borrower, pages * PAGE).evict()
        file = served(borrower)
        assert (lent(near), lent(far)) == (held, 0)

        with settings(near, lend_limit_mib=1):
            # The borrower learns of it from the answer to its next ping.
            assert eventually(lambda: peer(borrower, "room_pages") == 0)
            overflow = served(borrower)
            assert (lent(near), lent(far)) == (held, PAGES)
            assert hits(overflow) == hits(file) == PAGES


def test_a_lender_caps_each_borrower_apart(pool, borrower):
    lender, other = pool["lender"], pool["lender2"]
    cleancache.switch(other, True)
    try:
        with (
            settings(other, lend_paused=1, get_timeout_ms=20000),
            settings(borrower, lend_paused=1),
            settings(lender, borrower_limit_mib=2),
        ):
            assert eventually(lambda: peer(borrower, "reason", "lender2") == "lender-manual")
            assert eventually(lambda: peer(other, "reason", "borrower") == "lender-manual")
            modest = served(other)
            offer(borrower, 8)

            def held():
                lines = (line.split() for line in setting(lender, "borrowers").splitlines())
                return {address.partition(":")[0]: int(pages) for address, pages in lines}

            assert PAGES_PER_MIB < held()[borrower.address] <= 2 * PAGES_PER_MIB
            lender.write(f"{PUMA}/borrower_limit_mib", "1")
            assert 0 < held()[borrower.address] <= PAGES_PER_MIB
            assert hits(modest) == PAGES
    finally:
        cleancache.switch(other, False)


def test_pages_that_die_before_they_are_sent_are_no_flood(pool, borrower):
    """Their slots were never filled, and a lender drops a peer that empties many such."""
    served(borrower)
    with change(borrower) as moved, change(pool["lender"]) as lender:
        # The sender cannot run while this shell's programs do.
        borrower.run(
            "chrt --fifo 1 sh -ec 'for n in $(seq 12); do truncate -s 4M /data/file-brief;"
            "cat /data/file-brief >/dev/null; fileop evict /data/file-brief; rm /data/file-brief;"
            "done'",
            timeout=300,
        )
        served(borrower)

    assert moved["puts"] - moved["put_pages"] > 2 * 4096
    assert lender["protocol_errors"] == moved["connections"] == 0


@pytest.mark.parametrize(
    ("wrong", "reason", "counter"),
    [
        ({"key": 64 * "a"}, "wrong-key", "auth_failures"),
        ({"authenticate": 0}, "wrong-version", "version_errors"),
        ({"key": ""}, "no-key", None),
    ],
    ids=["key", "version", "none"],
)
def test_a_borrower_without_the_pools_key_is_told_so(pool, borrower, wrong, reason, counter):
    file = served(borrower)
    before = counters(pool["lender"])

    with settings(borrower, **wrong):
        assert eventually(lambda: peer(borrower, "reason") == reason)
        assert peer(borrower, "state") == "connecting"
        assert hits(file) == 0
        assert not counter or counters(pool["lender"])[counter] > before[counter]

    assert eventually(lambda: peer(borrower, "state") == "connected")
    served(borrower)


def test_sealing_can_be_switched_off_and_on(borrower):
    with change(borrower) as moved:
        sealed = served(borrower)
        with settings(borrower, seal=0):
            assert eventually(lambda: ready(borrower, "lender"))
            clear = served(borrower)
        assert eventually(lambda: ready(borrower, "lender"))
        served(borrower)

        assert hits(sealed) == hits(clear) == 0
    assert moved["corrupt"] == moved["protocol_errors"] == 0


def test_a_wrong_setting_is_refused_and_changes_nothing(pool):
    wrong = {
        "key": ["abc", 63 * "a", 65 * "a", 64 * "g", 64 * "a" + " a"],
        "seal": ["2"],
        "detectors": ["all"],
        "latency_short_us": ["5", "5 4", "0 4", "1 30000001", "1 2 3", "-1 2", 20 * "1" + " 2"],
        "pause_ms": ["99"],
        "refault_threshold": ["0"],
        "rebalance_percent": ["101"],
    }
    guest, show = pool["borrower"], f"cd {PUMA}; cat {' '.join(wrong)}"
    before = guest.run(show).stdout

    accepted = guest.run(
        "".join(
            f"echo '{text}' 2>/dev/null >{PUMA}/{name} && echo '{name} {text}';"
            for name, texts in wrong.items()
            for text in texts
        )
        + ":"
    )

    assert accepted.stdout == ""
    assert guest.run(show).stdout == before
    assert guest.run(f"stat -c %a {PUMA}/key").stdout == "600\n"
