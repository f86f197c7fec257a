"""Whatever changes a file's data takes the tickets for it, and leaves the others.

The hazards, and the words in their tests' names:
- A short cut for a file with no cached pages: with_no_cached_page
- A short cut for an empty mapping: with_an_empty_mapping
- A partly truncated page keeps its ticket: part_of_a_page
- A page that was dirtied and cleaned keeps it: changed_after_a_hit
- The backend returns other bytes: corrupt
- The disk changes beneath the kernel: made_cold, block_device
"""

import pytest

from support.batch import ask, send, together
from support.cached_files import PAGE, PAGES, File, assert_same, change, read, served
from support.hazards import (
    CHANGED,
    REST,
    TARGET,
    behave,
    block_map,
    change_on_disk,
    evicted,
    exact_hits,
    on_both,
    with_empty_mapping,
)

KIB = 1024
DROP_CACHES = "echo 1 >/proc/sys/vm/drop_caches"


def change_past_the_page_cache(file):
    """Change four parts of a file, none through a folio.  Return how many pages are untouched."""
    file.write(*TARGET, "direct")
    file.fallocate("punch-hole", 0, CHANGED * PAGE)
    file.fallocate("zero-range", CHANGED * PAGE, CHANGED * PAGE)
    file.truncate(REST * PAGE)
    file.truncate(PAGES * PAGE)
    return PAGES - 4 * CHANGED


@pytest.mark.catches("invalidate", "truncate")
@pytest.mark.parametrize("filesystem", ["ext4", "xfs", "xfs-16k"])
def test_changes_to_a_file_with_no_cached_page_are_seen(hostile_guest, filesystem):
    with together(hostile_guest):
        file = evicted(hostile_guest)

        untouched = change_past_the_page_cache(file)

        assert exact_hits(file) == untouched


@pytest.mark.catches("invalidate_empty", "truncate_empty")
@on_both
def test_changes_to_a_file_with_an_empty_mapping_are_seen(hostile_guest, filesystem):
    with together(hostile_guest):
        file = with_empty_mapping(hostile_guest)

        untouched = change_past_the_page_cache(file)

        assert exact_hits(file) == untouched


@pytest.mark.parametrize(
    "filesystem",
    # XFS rounds its ranges outward itself.
    [pytest.param("ext4-1k", marks=pytest.mark.catches("round_outward")), "xfs-1k"],
)
def test_truncating_part_of_a_page_takes_its_ticket(hostile_guest, filesystem):
    """The ends are those of blocks, so nothing is zeroed through the page cache."""
    with together(hostile_guest):
        file = evicted(hostile_guest)

        file.fallocate("punch-hole", 8 * PAGE + KIB, KIB)
        file.fallocate("punch-hole", 16 * PAGE + 3 * KIB, PAGE + 2 * KIB)
        file.truncate((PAGES - 1) * PAGE + KIB)
        file.truncate(PAGES * PAGE)

        assert exact_hits(file) == PAGES - 1 - 3 - 1


@pytest.mark.catches("put_digest")
@on_both
def test_a_page_changed_after_a_hit_is_stored_anew(hostile_guest, filesystem):
    with together(hostile_guest):
        file = evicted(hostile_guest)
        assert exact_hits(file) == PAGES

        with change(hostile_guest) as moved:
            file.write(8 * PAGE + 100, 10)
            file.write(16 * PAGE + 100, 10, "mmap")
            file.evict()
            assert exact_hits(file) == PAGES

    assert (moved["puts"], moved["reuses"]) == (2, PAGES - 2)


@pytest.mark.catches("get_digest")
@pytest.mark.parametrize("filesystem", ["xfs"])
def test_a_corrupt_page_is_read_from_the_disk(hostile_guest, filesystem):
    with together(hostile_guest):
        file = evicted(hostile_guest)
        assert exact_hits(file, *TARGET) == CHANGED

        with change(hostile_guest) as moved:
            behave(hostile_guest, corrupt_percent=100)
            assert file.check() == 0

    # Not all need be fetched: a reader that starts again may use folios of other sizes.
    assert moved["corrupt"] == moved["corrupted"] > 0


@pytest.mark.catches("dontneed")
def test_a_range_made_cold_is_read_from_the_disk(hostile_guest):
    with together(hostile_guest):
        file = evicted(hostile_guest)
        change_on_disk(file, block_map(file))

        send(hostile_guest, "xfs_io -r -c 'fadvise -d {} {}' {}".format(*TARGET, file.path))

        assert exact_hits(file) == REST


@pytest.mark.catches("drop_caches")
def test_a_file_with_an_empty_mapping_is_made_cold_with_the_rest(hostile_guest):
    with together(hostile_guest):
        file = with_empty_mapping(hostile_guest)
        change_on_disk(file, block_map(file))

        send(hostile_guest, DROP_CACHES)

        assert exact_hits(file) == 0
        file.evict()
        assert exact_hits(file) == PAGES


def test_a_block_device_stores_nothing_and_reads_what_is_beneath_it(hostile_guest):
    guest = hostile_guest
    with together(guest):
        control = served(guest)
        backing = File(guest, folder="/tmp")
        loop = ask(guest, f"losetup --find --show {backing.path}").stdout.strip()
        try:
            with change(guest) as moved:
                # A device loses its page cache with its last user, so keep it open.
                send(guest, f"exec 9<{loop}; fileop read buffered {loop} && fileop evict {loop}")
                backing.write(*TARGET)
                send(guest, f"blockdev --flushbufs {loop}")
                data, hit = read(guest, f"fileop read buffered {loop}")
                assert_same(data, backing.model, loop)
        finally:
            guest.run(f"losetup --detach {loop}; rm {backing.path}")

        assert hit == moved["puts"] == moved["stored"] == 0
        assert exact_hits(control) == PAGES
