"""A failed write can leave a clean page that differs from the disk.

Without cleancache that page lasts until it is evicted.  It must not come back.
"""

import pytest

from pagecommons.proof.filesystems import mount_command
from support.batch import flush, holds, send, wait_until
from support.cached_files import PAGE, PAGES, File, served
from support.disks import MKFS_SMALL_XFS, assert_kept_out, believe_the_disk, looped
from support.hazards import cgroup, on_both, within
from support.injection import FSYNC
from support.pause import PAUSE, arm, paused, reached, release

KIB = 1024


@pytest.mark.catches("write_error")
@on_both
def test_a_page_whose_writeback_failed_does_not_come_back(guest, fail, filesystem):
    file = served(guest)

    with fail.requests(below=FSYNC):
        file.write(8 * PAGE, 4 * PAGE)
        send(guest, f"! sync {file.path}")
    file.evict()

    believe_the_disk(file)
    assert_kept_out(file, "refused_write_error")


@pytest.mark.catches("busy_folio")
@pytest.mark.parametrize("filesystem", ["xfs"])
def test_a_page_is_not_stored_before_its_writeback_reports_a_failure(guest, fail, filesystem):
    """When iomap gets no blocks for a folio, it ends the writeback first and reports second."""
    file = File(guest)
    # So that the next allocation has to read the index of free space.
    send(guest, f"umount /data && {mount_command(filesystem)}")
    file.check()
    file.evict()
    assert file.check() == PAGES
    done = "/tmp/reclaimed"

    with cgroup(guest) as group:
        send(guest, within(group, file.write_command(PAGES * PAGE, PAGE)))
        arm(file, "put")
        with (
            fail.requests(below="do_writepages"),
            # If it is the flusher that stops there, this ends before there is an error to see.
            paused(file, "iomap_writeback", f"sync {file.path}", check=False),
        ):
            reclaim = guest.start(f"echo 1G >{group}/memory.reclaim; : >{done}")
            wait_until(guest, f"[ -e {done} ] || {holds(f'{PAUSE}/put', 'waiting')}")
        release(guest, "put")
        flush(guest)
        reclaim.wait(120)
        send(guest, f"rm {done} && sync && {{ sync {file.path} || :; }}")
    file.evict()

    believe_the_disk(file)
    file.check("random")
    assert_kept_out(file, "refused_write_error")


@pytest.mark.catches("failed_direct_write")
@on_both
def test_the_part_of_a_failed_direct_write_that_got_through_is_seen(guest, fail, filesystem):
    file = served(guest)
    # The write takes a request for each extent, and only the first succeeds.
    file.fallocate("zero-range", 8 * PAGE, PAGE)
    file.evict()
    write = file.write_command(0, 16 * PAGE, "direct")

    with (
        fail.requests(below="__iomap_dio_rw", space=8 * PAGE + 1),
        paused(file, "direct_write_start", f"! {write}"),
    ):
        file.read()
        file.evict()

    file.check("direct", 0, 8 * PAGE)
    believe_the_disk(file)
    assert_kept_out(file)


@pytest.mark.catches("failed_invalidation")
def test_a_page_that_a_direct_write_could_not_invalidate_does_not_come_back(guest):
    """One block is written directly, while another in its page is dirty.  ext4 would wait."""
    with looped(guest, f"{MKFS_SMALL_XFS} -b size=1024", image="/data/fs") as folder:
        file = served(guest, folder)
        arm(file, "direct_write_stale")

        with paused(file, "direct_write_start", file.write_command(8 * PAGE, KIB, "aio")):
            file.read()
            # The direct write unlocks the inode, but cannot end while its loop device is stuck.
            send(guest, "fsfreeze -f /data")
            release(guest, "direct_write_start")
            send(guest, f"{file.write_command(9 * PAGE - KIB, KIB)}; fsfreeze -u /data")
            reached(guest, "direct_write_stale")
            file.evict()
            release(guest, "direct_write_stale")

        # The kernel reports the collision once.
        send(guest, f"! sync {file.path}")
        assert_kept_out(file, "refused_write_error")


@pytest.mark.catches("ext4_failed_fallocate")
@pytest.mark.parametrize("filesystem", ["ext4-1k"])
def test_a_page_that_was_zeroed_in_the_cache_alone_does_not_come_back(guest, fail, filesystem):
    file = served(guest)
    file.check()

    with fail.objects(below="ext4_fallocate"):
        send(guest, f"! {file.fallocate_command('zero-range', 8 * PAGE + KIB, KIB)}")
    file.check()
    file.evict()

    believe_the_disk(file)
    assert_kept_out(file)


@pytest.mark.catches("ext4_failed_conversion")
def test_a_page_whose_extent_stayed_unwritten_does_not_come_back(guest, fail):
    file = served(guest)

    # No error is reported, though the new blocks will read as zeros.
    with fail.objects(below="ext4_convert_unwritten_extents"):
        file.write(PAGES * PAGE, 4 * PAGE)
        send(guest, f"sync {file.path}")
    file.evict()

    believe_the_disk(file)
    assert_kept_out(file)


@pytest.mark.catches("ext4_failed_inline_conversion")
def test_nor_does_one_whose_extent_the_submitter_failed_to_convert(guest, fail):
    """It is left to the submitter when the write has ended by then, as it always has on pmem."""
    send(guest, "mkfs.ext4 -qF -b 4096 /dev/pmem0 && mount /dev/pmem0 /mnt")
    try:
        file = served(guest, "/mnt")

        with fail.objects(below="ext4_put_io_end"):
            file.write(PAGES * PAGE, 4 * PAGE)
            send(guest, f"sync {file.path}")
        file.evict()

        believe_the_disk(file)
        assert_kept_out(file)
    finally:
        send(guest, "umount /mnt")


@pytest.mark.catches("ext4_failed_move")
def test_a_file_whose_move_of_extents_failed_half_way_is_kept_out(guest, fail):
    """ext4 swaps the extents back.  Should that fail too, a clean page is over the wrong block."""
    file, donor = served(guest), served(guest)
    # Cached, so that the first lookup of a block is the one after the swap.
    file.check()

    with fail.objects(below="ext4_get_block"):
        send(guest, f"! fsop move-extents {file.path} {donor.path}")

    assert_kept_out(file)
