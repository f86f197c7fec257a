"""A large folio comes from the backend whole or not at all, whatever size its pages left in.

The hazards, and the words in their tests' names:
- A partly filled folio is marked up to date: lost, no_ticket
- A changed folio leaves with no put, and keeps tickets: dropped_whole
"""

import pytest

from pagecommons.proof import hostile
from support.batch import send, together
from support.cached_files import PAGE, File, change
from support.hazards import CHANGED, REST, TARGET, behave, evicted, exact_hits, folios

# A file of so many pages is read by "mmap-huge" into one folio of each of these sizes.
SIZES = [64, 32, 16, 8, 4, 2, 1]
TOTAL = sum(SIZES)

on_xfs = pytest.mark.parametrize("filesystem", ["xfs"])


def evicted_at_order_4(guest):
    file = File(guest, 0)
    for first in range(0, TOTAL, 16):
        file.write(first * PAGE, min(16, TOTAL - first) * PAGE)
    assert folios(file)[: TOTAL // 16] == [16] * (TOTAL // 16)
    file.evict()
    return file


@pytest.mark.parametrize("filesystem", ["xfs-1k"])
def test_pages_evicted_at_one_order_come_back_at_any_other(hostile_guest, filesystem):
    with together(hostile_guest):
        file = evicted_at_order_4(hostile_guest)
        behave(hostile_guest, reorder=1)

        assert file.check("mmap-huge") == TOTAL
        assert folios(file) == SIZES

        file.evict()
        assert exact_hits(file) == TOTAL


@pytest.mark.catches("whole_folio")
@on_xfs
def test_a_folio_with_one_page_lost_is_read_from_the_disk(hostile_guest, filesystem):
    with together(hostile_guest):
        file = evicted_at_order_4(hostile_guest)

        for position, size in enumerate(SIZES):
            behave(hostile_guest, lose_index=sum(SIZES[:position]) + size // 2)
            assert file.check("mmap-huge") == TOTAL - size
            file.evict()


@on_xfs
def test_a_folio_with_no_ticket_for_one_page_is_not_fetched(hostile_guest, filesystem):
    with together(hostile_guest):
        file = evicted_at_order_4(hostile_guest)

        with change(hostile_guest) as moved:
            file.write(20 * PAGE, PAGE, "direct")
            assert file.check("mmap-huge") == TOTAL - SIZES[0]

    assert moved["answered"] == TOTAL - SIZES[0]


@pytest.mark.catches("claim", "second_insertion")
@pytest.mark.parametrize("filesystem", ["xfs", "xfs-16k"])
def test_a_changed_folio_that_is_dropped_whole_leaves_no_ticket(hostile_guest, filesystem):
    """The direct write removes all of the folio, but invalidates the tickets of its own pages."""
    with together(hostile_guest):
        file = evicted(hostile_guest)
        file.write(*TARGET)
        assert folios(file) == [CHANGED]

        file.write(TARGET[0], 4 * PAGE, "direct")

        assert exact_hits(file) == REST


@on_xfs
def test_a_backend_of_single_pages_never_sees_a_large_folio(hostile_guest, filesystem):
    guest = hostile_guest
    hostile.load(guest, small_folios=1)
    with together(guest):
        with change(guest) as moved:
            file = File(guest, SIZES[0] * PAGE)
            file.evict()
        assert (moved["refused_large"], moved["puts"]) == (SIZES[0], 0)

        send(guest, file.read_command("random"))
        file.evict()
        assert exact_hits(file) == SIZES[0]

        file.evict()
        assert file.check("mmap-huge") == 0
