"""Files whose pages must not leave the machine, or that change behind the page cache's back."""

import pytest

from support.batch import ask, flush, holds, send, wait_until
from support.cached_files import HOSTILE, PAGE, PAGES, File, change, counters, served
from support.disks import (
    MKFS_SMALL_XFS,
    assert_kept_out,
    believe_the_disk,
    overwrite_on_disk,
    small_ext4,
)
from support.hazards import behave, cgroup, on_both, within

HALF = PAGES // 2 * PAGE
# The journal holds on to a page until it is checkpointed.
CHECKPOINT = "fsfreeze -f /mnt && fsfreeze -u /mnt"


@pytest.mark.catches("put_flags")
def test_an_encrypted_file_is_kept_out(guest):
    served(guest)
    with small_ext4(guest, "-O encrypt", "test_dummy_encryption") as folder:
        assert_kept_out(File(guest, folder=folder))


@pytest.mark.catches("put_flags")
def test_a_verity_file_is_kept_out(guest):
    with small_ext4(guest, "-O verity -b 4096") as folder:
        file = served(guest, folder)

        send(guest, f"fsverity enable {file.path}")

        assert_kept_out(file)


@pytest.mark.catches("get_flags")
def test_verity_checks_pages_that_were_evicted_while_its_tree_was_built(guest):
    with small_ext4(guest, "-O verity -b 4096") as folder:
        file = File(guest, folder=folder)
        file.evict(HALF, HALF)
        with change(guest) as moved:
            # The first half has been hashed by the time the second is fetched.
            behave(guest, hold=1)
            flush(guest)
            enabling = guest.start(f"fsverity enable {file.path}")
            wait_until(guest, f"! {holds(f'{HOSTILE}/stats/pending', 0)}")
            file.evict(0, HALF)
            behave(guest, hold=0)
            flush(guest)
            enabling.wait(120)
        assert moved["puts"] == moved["hits"] == PAGES // 2

        overwrite_on_disk(file, 8)

        result = ask(guest, f"{file.read_command()} >/dev/null", check=False)
        assert "Input/output error" in result.stderr, "the damage on the disk went unnoticed"


@pytest.mark.parametrize(
    "mkfs",
    ["mkfs.ext4 -qF -b 4096", f"{MKFS_SMALL_XFS} -m reflink=0"],
    ids=["ext4", "xfs"],
)
def test_a_dax_file_puts_nothing(guest, mkfs):
    served(guest)
    send(guest, f"{mkfs} /dev/pmem0 && mount -o dax=always /dev/pmem0 /mnt")
    try:
        with change(guest) as moved:
            file = File(guest, folder="/mnt")
            for route in ("buffered", "mmap"):
                file.check(route)
                file.evict()
        assert "dax=always" in ask(guest, "grep pmem0 /proc/mounts").stdout
    finally:
        send(guest, "umount /mnt")

    assert (moved["puts"], moved["hits"], moved["tickets"]) == (0, 0, 0)


@pytest.mark.catches("ext4_journalled")
def test_a_file_system_that_journals_data_puts_nothing(guest):
    served(guest)
    with small_ext4(guest, "-j", "data=journal") as folder:
        file = File(guest, folder=folder)
        send(guest, CHECKPOINT)

        with change(guest) as moved:
            file.evict()
            file.check()

    assert (moved["puts"], moved["hits"]) == (0, 0)


@pytest.mark.catches("ext4_journal_flag")
def test_a_file_that_starts_to_journal_its_data_is_kept_out(guest):
    # ext4 ignores the attribute under delayed allocation.
    with small_ext4(guest, "-j", "nodelalloc") as folder:
        file = served(guest, folder)

        send(guest, f"chattr +j {file.path}")

        assert counters(guest)["tickets"] == 0
        file.write(8 * PAGE, PAGE)
        send(guest, CHECKPOINT)
        assert_kept_out(file)


@pytest.mark.catches("swapon")
@on_both
def test_a_swap_file_shows_what_was_swapped_to_it(guest, filesystem):
    file = served(guest)
    send(guest, f"chmod 600 {file.path} && mkswap -q {file.path}")
    file.model[:PAGE], _ = file.read("direct", 0, PAGE)
    file.evict()

    send(guest, f"swapon {file.path}")
    try:
        with change(guest) as moved:
            file.check("random", 0, 8 * PAGE)
            file.evict(0, 8 * PAGE)
        with cgroup(guest) as group:
            send(guest, within(group, f"head -c {2 * PAGES * PAGE} /dev/urandom >/dev/shm/filler"))
            # It cannot reclaim that much.
            send(guest, f"! echo 1G >{group}/memory.reclaim")
    finally:
        send(guest, f"swapoff {file.path}; rm -f /dev/shm/filler")

    # The swapon program has read ahead, and those pages are stale on any kernel until they go.
    file.evict()

    assert (moved["puts"], moved["hits"]) == (0, 0)
    believe_the_disk(file)
    assert_kept_out(file)


@pytest.mark.catches("ext4_donor")
def test_a_donor_of_extents_shows_the_blocks_that_it_got(guest):
    file, donor = served(guest), served(guest)
    donor.check()

    send(guest, f"fsop move-extents {file.path} {donor.path}")
    donor.evict()

    believe_the_disk(donor)
    assert_kept_out(donor)
    file.evict()
    assert file.check() == PAGES


@pytest.mark.catches("xfs_layout")
@pytest.mark.parametrize("filesystem", ["xfs"])
def test_what_a_pnfs_client_writes_to_the_disk_is_seen(guest, filesystem):
    file = served(guest)
    send(guest, f"echo {file.path} >{HOSTILE}/grant_layout")
    file.check()
    file.evict()

    overwrite_on_disk(file, 8)

    believe_the_disk(file)
    assert_kept_out(file)


@pytest.mark.catches("past_eof")
@pytest.mark.parametrize("filesystem", ["xfs", "xfs-16k"])
def test_a_folio_that_reaches_past_the_end_of_a_file_is_stored_up_to_there(guest, filesystem):
    with cgroup(guest) as group:
        file = File(guest, 0)
        send(guest, within(group, file.write_command(0, 128 * PAGE)))
        # Truncation cannot split a folio that tracks dirty blocks.  `evict` would split it.
        file.write(0, 100)
        file.truncate(PAGES * PAGE - 5000)
        with change(guest) as moved:
            send(guest, f"sync {file.path} && ! echo 1G >{group}/memory.reclaim")

    assert moved["refused_eof"] == 128 - file.pages
    assert file.check("random", 0, 8 * PAGE) == 8
    file.fallocate("insert-range", 0, 8 * PAGE)
    file.check("random")


@pytest.mark.catches("past_eof")
def test_bytes_past_the_end_of_a_file_stay_in_the_machine(guest):
    file = File(guest, PAGES * PAGE - 100)
    send(guest, f"sync {file.path} && dd if={file.path} iflag=nocache count=0 status=none")
    overwrite_on_disk(file, PAGES - 1)
    believe_the_disk(file)
    file.check()

    with change(guest) as moved:
        file.evict()

    assert (moved["puts"], moved["refused_eof"]) == (PAGES - 1, 1)
    assert file.check() == PAGES - 1
