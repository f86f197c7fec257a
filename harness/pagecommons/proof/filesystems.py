"""The file systems that cleancache is tested on."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pagecommons.base.errors import choose

if TYPE_CHECKING:
    from pagecommons.machine import Guest

DEVICE = "/dev/vdc"
MOUNT_POINT = "/data"

_MKFS_TIMEOUT_S = 300
_EXT4 = "mkfs.ext4 -q -F -J size=8 -E nodiscard,lazy_journal_init"
_XFS = "mkfs.xfs -q -f -K -m reflink=1"
_MKFS = {
    "ext4": f"{_EXT4} -b 4096",
    "ext4-1k": f"{_EXT4} -b 1024",
    "xfs": f"{_XFS} -b size=4096",
    "xfs-1k": f"{_XFS} -b size=1024",
    # Blocks larger than a page, so that every folio is a large one.
    "xfs-16k": f"{_XFS} -b size=16384",
}
NAMES = tuple(_MKFS)

# mkfs.xfs learnt to allow range exchange in version 6.10, which Debian 12 predates.
_ALLOW_EXCHANGE = (
    f"features=$(xfs_db -c 'sb 0' -c 'print features_incompat' {DEVICE}) && "
    "{ [ $((${features#*= } & 64)) != 0 ] || "
    """xfs_db -x -c 'sb 0' -c "write -d features_incompat $((${features#*= } | 64))" """
    f"{DEVICE}; }}"
)


def reformat(guest: Guest, name: str, mkfs_options: str = "", mount_options: str = "") -> None:
    """Replace the guest's scratch file system with an empty one of that kind."""
    steps = [
        f"{{ ! mountpoint -q {MOUNT_POINT} || umount {MOUNT_POINT}; }}",
        f"{_MKFS[choose('file system', name, NAMES)]} {mkfs_options} {DEVICE}",
    ]
    if name.startswith("xfs"):
        steps.append(_ALLOW_EXCHANGE)
    steps.append(mount_command(name, mount_options))
    guest.run(" && ".join(steps), timeout=_MKFS_TIMEOUT_S)


def mount_command(name: str, options: str = "") -> str:
    """Return the shell command that mounts the scratch file system."""
    kind = name.partition("-")[0]
    quiet = "noinit_itable,no_prefetch_block_bitmaps" if kind == "ext4" else ""
    listed = ",".join(filter(None, ("noatime", quiet, options)))
    return f"mount -t {kind} -o {listed} {DEVICE} {MOUNT_POINT}"
