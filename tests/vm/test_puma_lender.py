"""A lender's own work comes first: lent pages go first, detectors, and the 90%/10% rule."""

from contextlib import contextmanager

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec
from pagecommons.systems import cleancache
from support.cached_files import PAGES, File, change, connected, hits, start_afresh
from support.guests import eventually
from support.lending import (
    PAGES_PER_MIB,
    cache,
    lent,
    meminfo_mib,
    offer,
    peer,
    resident,
    setting,
    settings,
)

OWN = "/data/own"
NEVER = 10**9


@pytest.fixture(scope="module")
def pair(boot):
    borrower, lender = connected(
        boot(GuestSpec("borrower", memory=128 * MIB), GuestSpec("lender", memory=96 * MIB))
    )
    cleancache.switch(lender, False)
    lender.run("mount -o remount,size=100% /tmp")
    return borrower, lender


@pytest.fixture
def borrower(pair):
    return pair[0]


@pytest.fixture
def lender(pair):
    borrower, lender = pair
    start_afresh(borrower)
    lender.run(f"rm -f {OWN} /tmp/memory; echo 1 >/proc/sys/vm/drop_caches")
    assert eventually(lambda: lent(lender) == 0 and peer(borrower, "reason") == "none")
    return lender


@contextmanager
def rereading(guest):
    """Read OWN over and over during the block."""
    job = guest.start(f"rm -f /tmp/stop; until [ -e /tmp/stop ]; do cat {OWN} >/dev/null; done")
    try:
        yield
    finally:
        guest.run("touch /tmp/stop")
        job.wait(60)


def round_trip(borrower):
    """Return the hits on a new file.  A full lender may refuse or take back any one page."""
    file = File(borrower)
    file.evict()
    return hits(file)


@pytest.mark.parametrize("first", [1, 0])
def test_lent_pages_go_before_older_cache_of_the_lenders_own(borrower, lender, first):
    with settings(lender, lent_first=first):
        cache(lender, OWN, 8)
        offer(borrower, 24)
        held = lent(lender)

        lender.run(f"fallocate -l {meminfo_mib(lender, 'MemFree') + 8}M /tmp/memory")

        assert held == 24 * PAGES_PER_MIB
        if first:
            assert resident(lender, OWN) == 8 * PAGES_PER_MIB
            assert lent(lender) <= held - 8 * PAGES_PER_MIB
        else:
            assert resident(lender, OWN) < 4 * PAGES_PER_MIB


@pytest.mark.parametrize(
    ("chosen", "state"),
    [
        ({"detectors": "shadow"}, "refaults"),
        ({"detectors": "pressure", "takeback_threshold": NEVER}, "pressure"),
    ],
    ids=["shadow", "pressure"],
)
def test_a_busy_lender_pauses_and_lends_again_when_idle(borrower, lender, chosen, state):
    # A little more than fits, so that some of it is active and some is always being evicted.
    cache(lender, OWN, meminfo_mib(lender, "MemAvailable") * 3 // 4, reads=3)
    lender.run(f"truncate -s {meminfo_mib(lender, 'MemTotal')}M {OWN}")

    with settings(lender, pause_ms=3_600_000, **chosen), change(lender) as moved:
        with rereading(lender):
            assert eventually(lambda: setting(lender, "lend_state") == state)
        assert eventually(lambda: peer(borrower, "reason") == f"lender-{state}")
        with change(borrower) as paused:
            File(borrower).evict()

        with settings(lender, pause_ms=100):
            assert eventually(lambda: peer(borrower, "reason") == "none")
            # Each command that runs on the lender may begin another pause.
            assert eventually(lambda: round_trip(borrower) == PAGES)

    assert moved["lend_pauses"] >= 1
    assert (paused["put_pages"], paused["refused_backend"]) == (0, PAGES)


def test_a_demand_for_anonymous_memory_pauses_lending_and_gets_go_on(borrower, lender):
    offer(borrower, 24)
    with settings(lender, pause_ms=3_600_000, activation_threshold=NEVER, takeback_threshold=256):
        lender.run(f"fallocate -l {meminfo_mib(lender, 'MemFree') + 8}M /tmp/memory")
        assert eventually(lambda: peer(borrower, "reason") == "lender-pressure")
        # The filter would leave the scan on the disk from the first page that was taken back.
        with settings(borrower, sequential_filter=0), change(borrower) as moved:
            borrower.run("cat /data/file-* >/dev/null")
        held = lent(lender)

        # With memory free again there is nothing to wait for.
        lender.run("rm /tmp/memory")
        assert eventually(lambda: setting(lender, "lend_state") == "lending")

    assert moved["hits"] >= held > 0


def test_without_detectors_a_busy_lender_goes_on_lending(borrower, lender):
    with settings(lender, detectors="none"), change(lender) as moved:
        cache(lender, OWN, meminfo_mib(lender, "MemAvailable") * 3 // 4, reads=3)
        cache(lender, OWN, meminfo_mib(lender, "MemTotal"), reads=3)
        assert eventually(lambda: round_trip(borrower) == PAGES)

    assert moved["lend_pauses"] == 0


def test_a_cgroup_that_thrashes_at_its_own_limit_does_not_pause_lending(borrower, lender):
    group = "/sys/fs/cgroup/small"
    # Memory is full, so refaults count.
    offer(borrower, meminfo_mib(lender, "MemFree") + 4)
    assert lent(lender) > 16 * PAGES_PER_MIB
    with settings(lender, detectors="shadow", refault_threshold=2048), change(lender) as moved:
        refaults = lender.run(
            f"set -e; mkdir {group}; echo 6M >{group}/memory.max; truncate -s 8M {OWN};"
            f"sh -c 'echo $$ >{group}/cgroup.procs; exec cat {f'{OWN} ' * 8}' >/dev/null;"
            f"sed -n 's/^workingset_refault_file //p' {group}/memory.stat; sleep .3; rmdir {group}"
        )

    assert int(refaults.stdout) > 4 * 2048
    assert moved["lend_pauses"] == 0


def share(lender, pages):
    """Return what part of the lender's cache that many pages are."""
    cached = meminfo_mib(lender, "Active(file)") + meminfo_mib(lender, "Inactive(file)")
    return pages / PAGES_PER_MIB / cached


def test_without_rebalancing_half_of_the_cache_stays_active(borrower, lender):
    with settings(lender, detectors="none", rebalance_percent=100):
        cache(lender, OWN, meminfo_mib(lender, "MemFree") - 8, reads=3)
        offer(borrower, 80)

        assert 0.3 < share(lender, lent(lender)) < 0.58


def test_stale_active_cache_is_lent_down_to_the_floor(borrower, lender):
    def own_share_after_more_puts():
        offer(borrower, 20)
        return share(lender, resident(lender, OWN))

    with settings(lender, detectors="none", rebalance_percent=0):
        cache(lender, OWN, meminfo_mib(lender, "MemFree") - 8, reads=3)
        with settings(lender, min_active_percent=60):
            offer(borrower, 40)
        assert 0.1 < share(lender, lent(lender)) < 0.55

        # How many puts it takes to push the rest through the inactive list varies, as does the
        # share of mapped programs, which stay.
        assert eventually(lambda: own_share_after_more_puts() < 0.11)
        assert share(lender, lent(lender)) > 0.65
    assert meminfo_mib(lender, "Active(file)") > 0
