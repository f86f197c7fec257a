"""Control and the cooperative balloon beside PUMA and under OOM, on the debug kernel."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec
from pagecommons.systems import cleancache
from support.cached_files import File, change, connected, hits, served, start_afresh
from support.giving_back import (
    CONTROL,
    COOPERATIVE,
    RATIO,
    aim_balloon,
    inflate,
    reset,
    stats,
    vmstat,
)
from support.guests import eventually
from support.lending import PAGES_PER_MIB, cache, lent, meminfo_mib, offer, peer, resident, setting

OWN = "/data/file-own"


@pytest.fixture(scope="module")
def booted(boot_debug):
    specs = (GuestSpec(name, 256 * MIB, balloon=True) for name in ("borrower", "lender"))
    borrower, lender = connected(boot_debug(*specs))
    cleancache.switch(lender, False)
    return borrower, lender


@pytest.fixture
def pair(booted):
    borrower, lender = booted
    for guest in booted:
        inflate(guest, 0)
        reset(guest)
    start_afresh(borrower)
    assert eventually(lambda: lent(lender) == 0 and peer(borrower, "reason") == "none")
    return booted


def test_what_control_evicts_comes_back_from_the_lender(pair):
    borrower, _ = pair
    file = File(borrower, 4 * MIB)
    borrower.run(f"sync; echo 0 >{RATIO}; echo 1 >{CONTROL}")
    assert eventually(lambda: resident(borrower, file.path) <= PAGES_PER_MIB)
    borrower.write(CONTROL, "0")
    assert hits(file) > 0


def test_what_the_balloon_evicts_is_not_put_and_leaves_no_stale_ticket(pair):
    borrower, _ = pair
    file = served(borrower)
    assert hits(file) == file.pages
    # The lender still has the old contents.
    file.write(0, len(file.model))
    borrower.run(f"sync; echo 0 >{RATIO}; echo 1 >{COOPERATIVE}")
    cache(borrower, OWN, 8)

    with change(borrower) as moved:
        inflate(borrower, 32)

    assert resident(borrower, file.path) == 0
    assert moved["puts"] == 0
    assert hits(file) == 0
    served(borrower)


@pytest.mark.thorough
def test_a_lender_s_balloon_takes_lent_pages_before_its_own_cache(pair):
    borrower, lender = pair
    cache(lender, OWN, 8)
    file = served(borrower)
    offer(borrower, 12)
    held = lent(lender)
    assert held > 10 * PAGES_PER_MIB
    lender.write(COOPERATIVE, "1")

    inflate(lender, 8)

    assert lent(lender) <= held - 8 * PAGES_PER_MIB
    assert resident(lender, OWN) == 8 * PAGES_PER_MIB
    file.check()


def test_a_lender_under_control_stops_lending_until_it_is_off(pair):
    borrower, lender = pair
    file = served(borrower)
    offer(borrower, 8)
    assert lent(lender) > 6 * PAGES_PER_MIB

    lender.write(CONTROL, "1")

    assert eventually(lambda: lent(lender) <= stats(lender)["limit_pages"] + PAGES_PER_MIB)
    file.check()
    assert setting(lender, "lend_state") == "control"
    held = lent(lender)
    offer(borrower, 4)
    assert lent(lender) <= held

    lender.write(CONTROL, "0")
    assert eventually(lambda: peer(borrower, "reason") == "none")
    assert eventually(lambda: offer(borrower, 4) or lent(lender) > held + PAGES_PER_MIB)


def test_the_balloon_deflates_on_oom_even_while_it_inflates(pair):
    guest, _ = pair
    guest.write(COOPERATIVE, "1")
    cache(guest, OWN, 8)
    before, deflated = stats(guest), vmstat(guest, "balloon_deflate")
    room = meminfo_mib(guest, "MemAvailable")
    inflate(guest, room - 16)

    # Together they want more than there is.  The program checks its every byte.
    job = guest.start(f"allocate 32 {MIB} 0 1")
    aim_balloon(guest, room - 8)
    job.wait(300)

    assert vmstat(guest, "balloon_deflate") > deflated
    assert vmstat(guest, "oom_kill") == 0
    assert stats(guest)["balloon_pages"] > before["balloon_pages"]
    inflate(guest, 0)
