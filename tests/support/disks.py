"""What is on a guest's disks, behind the page cache."""

from contextlib import contextmanager

from support.batch import send, together
from support.cached_files import PAGE, change
from support.hazards import block_map

# It needs telling that a file system under 300 MiB is meant.
MKFS_SMALL_XFS = "mkfs.xfs -qf --unsupported"
_SECTOR = 512


@contextmanager
def looped(guest, mkfs, options="defaults", image="/tmp/fs"):
    """Mount a small, new file system from a loop device, and yield its folder."""
    send(
        guest, f"truncate -s 32M {image} && {mkfs} {image} && mount -o loop,{options} {image} /mnt"
    )
    try:
        yield "/mnt"
    finally:
        # Lazily, since a test that fails may leave a task paused there.
        send(guest, f"umount --lazy /mnt && rm {image}")


def small_ext4(guest, mkfs_options="", options="defaults"):
    return looped(guest, f"mkfs.ext4 -q {mkfs_options}", options)


def overwrite_on_disk(file, page):
    """Fill a page of a synced file with random bytes, through the block device."""
    wanted = page * PAGE // _SECTOR
    (sector,) = (
        at + wanted - first for first, last, at in block_map(file) if first <= wanted <= last
    )
    send(
        file.guest,
        f"dd if=/dev/urandom of=$(findmnt -no SOURCE -T {file.path}) bs={PAGE} count=1 "
        f"seek={sector * _SECTOR} oflag=direct,seek_bytes status=none",
    )


def believe_the_disk(file):
    """Make the disk's contents the file's model.  They must differ from what it was."""
    on_disk, _ = file.read("direct")
    assert on_disk != file.model, "the disk holds what was expected, so nothing can be stale"
    file.model = on_disk


def assert_kept_out(file, reason="refused_excluded"):
    """Evict and read a file: its bytes are right, and cleancache neither takes nor gives any."""
    with together(file.guest):
        file.check()
        with change(file.guest) as moved:
            file.evict()
            file.check()
    assert (moved["puts"], moved["reuses"], moved["hits"]) == (0, 0, 0), moved
    assert moved[reason] >= file.pages, moved
