"""The measure of double caching, on cases whose answer is known.

Over a buffered loop device, one kernel is both the host and the guest.
"""

from types import SimpleNamespace

import pytest

from pagecommons.base.units import MIB
from pagecommons.systems import residency
from support.cached_files import PAGE
from support.disks import MKFS_SMALL_XFS
from support.uncache import uncache_command

IMAGE = "/data/image"
LOOP = "/dev/loop7"
SIZE = 4 * MIB
# More extents than one FIEMAP call returns.
FRAGMENTS = 300


class Looped:
    """A guest as its own inner guest, with a file system on /mnt."""

    def __init__(self, guest):
        image = SimpleNamespace(path=IMAGE, format="raw", shared=True, device=LOOP)
        self.name, self.run = guest.name, guest.run
        self.nest = SimpleNamespace(host=guest, images=(image,))

    def snapshot(self, command):
        self.run(f"{{ {command}\n}} >/dev/null")
        return residency.snapshot([self], "/mnt", LOOP)


@pytest.fixture(scope="module")
def guest(boot):
    return boot()["guest"]


@pytest.fixture
def inner(guest, mkfs):
    guest.run(f"truncate -s 32M {IMAGE} && {mkfs} {IMAGE} && losetup {LOOP} {IMAGE}")
    guest.run(f"mount -o noatime {LOOP} /mnt")
    yield Looped(guest)
    guest.run(f"umount /mnt && losetup --detach {LOOP} && rm {IMAGE}")


@pytest.mark.parametrize("mkfs", ["mkfs.ext4 -q -b 1024", MKFS_SMALL_XFS], ids=["ext4", "xfs"])
def test_known_amounts_over_a_loop_device(inner):
    file = "/mnt/folder/file"

    def measure(command):
        """Return the bytes of files in the guest, the copies of each, and the host's share."""
        found = inner.snapshot(command)
        cached = found.disks[inner.name].cached.size
        return cached, found.base_copies(), found.retained_fraction(inner, file)

    made = f"mkdir /mnt/folder && fileop write buffered {file} 0 {SIZE} 1"
    others = "mkfifo /mnt/fifo && ln -s /usr /mnt/link && touch /mnt/empty"
    assert measure(f"{made} && {others} && {uncache_command(file)}") == (0, 1, 1)
    assert measure(f"cat {file}") == (SIZE, 2, 1)
    assert measure(uncache_command(IMAGE)) == (SIZE, 1, 0)


@pytest.mark.parametrize("mkfs", ["mkfs.ext4 -q -b 4096"], ids=["ext4"])
def test_scattered_delayed_and_mapped_pages(guest, inner):
    def disk(command):
        return inner.snapshot(command).disks[inner.name]

    writes = (f"-c 'pwrite -q {2 * n * PAGE} {PAGE}'" for n in range(FRAGMENTS))
    wanted = (0, 1, 2, 300, 2 * FRAGMENTS - 2)
    reads = (f"fileop read random /mnt/sparse {n * PAGE} {PAGE}" for n in wanted)
    made = f"xfs_io -f {' '.join(writes)} /mnt/sparse && {uncache_command('/mnt/sparse')}"
    found = disk(" && ".join([made, *reads]))
    # Page 1 is a hole.
    assert (found.stored.size, found.cached.size) == (FRAGMENTS * PAGE, (len(wanted) - 1) * PAGE)
    assert found.device.size and not (found.device & found.stored).size

    # Neither the last snapshot nor this one reads a page, or gives one a block.
    again = disk(f"fileop write buffered /mnt/delayed 0 {MIB} 1")
    assert (again.stored, again.cached, again.mapped.size) == (found.stored, found.cached, 0)

    guest.run("rm /mnt/delayed && cp /usr/bin/sleep /mnt && sync /mnt/sleep")
    running = "/mnt/sleep infinity >/dev/null 2>&1 & echo $! >/tmp/pid; cd /proc/$!; "
    try:
        last = disk(f"{running} until grep -q /mnt/sleep maps; do :; done")
    finally:
        guest.run("kill $(cat /tmp/pid); while [ -e /proc/$(cat /tmp/pid)/exe ]; do :; done")
    assert last.mapped == last.stored - found.stored
    assert last.mapped.size
