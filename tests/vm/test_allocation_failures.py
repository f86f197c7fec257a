"""When cleancache can get no memory, it costs misses for as long as that lasts."""

import pytest

from support.batch import send
from support.cached_files import PAGE, PAGES, File, change, served
from support.hazards import on_both

# CHUNK_PAGES and RESERVE_CHUNKS in mm/cleancache/.
CHUNK_PAGES = 16
RESERVE = 128


def assert_served(file):
    file.evict()
    assert file.check() == PAGES


def evict_scattered_pages(guest, count):
    """Each of them needs a chunk of its own."""
    stride = CHUNK_PAGES * PAGE
    reads = " ".join(f"-c 'pread -q {number * stride} 1'" for number in range(count))
    send(guest, f"xfs_io -f -c 'truncate {count * stride}' -c 'fadvise -r' {reads} /data/sparse")
    send(guest, "fileop evict /data/sparse")


@pytest.mark.thorough
def test_puts_live_on_the_reserve_of_chunks_until_it_is_spent(guest, fail):
    with fail.objects_of("cleancache_chunk"), change(guest) as moved:
        evict_scattered_pages(guest, RESERVE + 10)
        file = File(guest)
        file.evict()
        assert file.check() == 0
    assert (moved["puts"], moved["refused_nomem"]) == (RESERVE, 10 + PAGES)

    # Now only reclaim fails to allocate.  Its first attempt has the reserve refilled.
    with fail.objects(below="cleancache_chunk_alloc"):
        file.evict()
        assert_served(File(guest))

    file.check()
    assert_served(file)


@pytest.mark.parametrize("interval", [1, 2], ids=["first-allocation", "second-allocation"])
def test_a_cgroup_that_got_no_list_for_its_chunks_can_be_removed(guest, fail, interval):
    parent = "/sys/fs/cgroup/parent"
    file = served(guest)
    forget = f"dd if={file.path} iflag=nocache count=0 status=none"
    read = f"(echo 0 >{parent}/child/cgroup.procs && exec {file.read_command()} >/dev/null)"
    send(guest, f"mkdir -p {parent}/child && echo +memory >{parent}/cgroup.subtree_control")
    try:
        send(guest, f"{forget} && {read}")
        with fail.objects(below="memcg_list_lru_alloc", interval=interval), change(guest) as moved:
            file.evict()
        send(guest, read)
    finally:
        send(guest, f"rmdir {parent}/child {parent}")

    assert (moved["puts"], moved["refused_nomem"]) == (0, PAGES)
    # These pages are still charged to the child.
    assert_served(file)


@on_both
def test_a_folio_that_gets_no_fetch_is_read_from_the_disk(guest, fail, filesystem):
    file = served(guest)

    with fail.objects(below="cleancache_get_add", interval=2), change(guest) as moved:
        file.check()

    assert 0 < moved["misses"] < PAGES
    assert moved["hits"] == PAGES - moved["misses"]
    assert_served(file)


def test_a_read_that_gets_no_pages_for_readahead_goes_to_the_disk(guest, fail):
    file = served(guest)

    with fail.pages(below="page_cache_ra_unbounded"):
        assert file.check() == 0

    assert_served(file)


@pytest.mark.parametrize("filesystem", ["xfs"])
def test_a_read_that_gets_no_large_folios_is_served_in_small_ones(guest, fail, filesystem):
    file = served(guest)

    with fail.pages(below="page_cache_ra_order", min_order=1):
        assert file.check() == PAGES
