"""Guest policy P on the debug kernel: busy pages, failed writes, and cleancache."""

import pytest

from support import base_files
from support.base_files import (
    FAR_FUTURE,
    MKFS,
    base_file,
    cached_pages,
    check,
    configure,
    leaves_the_cache,
    remount,
)
from support.batch import send
from support.cached_files import PAGE, File, change
from support.guests import eventually
from support.hazards import on_both
from support.injection import SYNC_RANGE

pytestmark = on_both


@pytest.fixture(autouse=True)
def moved(guest, filesystem):
    with base_files.restoring(guest) as counters:
        yield counters


def test_unmounting_with_retries_queued(guest, filesystem, moved):
    configure(guest, cutoff=FAR_FUTURE)
    send(guest, f"truncate -s 32M /data/image && {MKFS[filesystem]} /data/image")
    send(guest, f"fileop write buffered /data/original 0 {8 * PAGE} 1")
    send(guest, "mount -o loop /data/image /mnt && cp /data/original /mnt/file && umount /mnt")

    def unmounted_first():
        """The file system ends with `chunks`, while the pipe holds the pages."""
        before = moved()
        send(
            guest,
            "mount -o loop,basecache=drop /data/image /mnt && "
            f"{{ exec </mnt/file && umount --lazy /mnt && exec chunks splice {PAGE} 0; }} | "
            '{ while [ "$(losetup -j /data/image)" ]; do :; done; sleep 0.5; '
            "cmp - /data/original; }",
        )
        return moved() == before

    assert eventually(unmounted_first)


def test_none_keeps_what_failed_to_be_written_until_that_is_reported(guest, fail):
    failed = base_file(guest, "none", 8 * PAGE)
    failed.write(0, 8 * PAGE)
    with fail.requests(below=SYNC_RANGE):
        # This starts the writeback, and does not collect its error.
        send(guest, f"xfs_io -c 'sync_range -w 0 0' {failed.path}")
    later = File(guest, 8 * PAGE)
    send(guest, f"sync {later.path}")

    assert leaves_the_cache(later)
    check(failed)
    assert cached_pages(guest, failed.path) == [8]
    send(guest, f"! sync {failed.path}")


def test_base_pages_are_not_put_to_cleancache(guest):
    file = base_file(guest, "keep", 32 * PAGE)
    for modes, puts in ((("drop", "direct", "none"), 0), (("keep",), file.pages)):
        with change(guest) as cleancache:
            for mode in modes:
                remount(guest, mode)
                send(guest, f"cat {file.path} && {file.read_command('mmap')}")
                file.evict()
        assert (cleancache["puts"], cleancache["hits"]) == (puts, 0), modes
