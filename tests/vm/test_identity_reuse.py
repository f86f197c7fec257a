"""Tickets end with their inode and their backend, so nothing that takes its place inherits them.

The hazards, and the words in their tests' names:
- A deleted file shows in its inode number's heir: inode_number
- The disk changes between two mounts: unmounted
- A cgroup's name and id are used again: cgroup
- The file changes while cleancache is off: switched_off
- A new backend issues the old one's tickets: new_backend
"""

import pytest

from pagecommons.proof.filesystems import mount_command
from support.batch import ask, send, together
from support.cached_files import PAGE, PAGES, File, change, counters, served
from support.hazards import (
    REST,
    TARGET,
    block_map,
    cgroup,
    change_on_disk,
    evicted,
    exact_hits,
    on_both,
    switch,
    with_empty_mapping,
    within,
)

# XFS frees inodes in the background, and finishes that before it freezes.
FREE_INODES = "fsfreeze --freeze /data && fsfreeze --unfreeze /data"


@on_both
def test_a_deleted_file_does_not_come_back_with_its_inode_number(hostile_guest, filesystem):
    """CVE-2018-16862: the last truncation of a file with an empty mapping was skipped."""
    guest = hostile_guest
    with together(guest):
        send(guest, FREE_INODES)
        control = evicted(guest)
        file = with_empty_mapping(guest)
        number = f"stat -c%i {file.path}"

        with change(guest) as moved:
            recreate = f"rm {file.path} && {FREE_INODES} && truncate -s {PAGES * PAGE} {file.path}"
            old, new = ask(guest, f"{number} && {recreate} && {number}").stdout.split()

        file.model = bytearray(PAGES * PAGE)
        assert (exact_hits(file), exact_hits(control)) == (0, PAGES)
    assert new == old
    assert moved["invalidates"] == PAGES


@on_both
def test_a_file_system_changed_while_unmounted_reads_new(hostile_guest, filesystem):
    with together(hostile_guest):
        file = served(hostile_guest)
        extents = block_map(file)

        send(hostile_guest, "umount /data")
        change_on_disk(file, extents)
        send(hostile_guest, mount_command(filesystem))

        assert exact_hits(file) == 0


def test_files_keep_their_own_pages_as_cgroups_come_and_go(hostile_guest):
    guest = hostile_guest
    with together(guest):
        files = [File(guest, 0) for _ in range(3)]
        for file in files:
            with cgroup(guest) as group:
                send(guest, within(group, file.write_command(0, PAGES * PAGE)))
                file.evict()

        files[0].write(*TARGET, "direct")

        assert [exact_hits(file) for file in files] == [REST, PAGES, PAGES]


@pytest.mark.catches("purge")
def test_a_file_changed_while_switched_off_reads_new(hostile_guest):
    """A ticket that was left would only miss: digests get a new key, too."""
    with together(hostile_guest):
        file = served(hostile_guest)

        switch(hostile_guest, False)
        file.write(*TARGET, "direct")
        switch(hostile_guest, True)

        left = counters(hostile_guest)["tickets"]
        assert exact_hits(file) == 0
    assert left == 0


def test_a_new_backend_is_not_asked_for_the_old_ones_pages(hostile_guest):
    guest = hostile_guest
    with together(guest):
        old = served(guest)

        send(guest, "rmmod hostile && modprobe hostile")
        new = evicted(guest)

        assert (exact_hits(old), exact_hits(new)) == (0, PAGES)
        assert counters(guest)["answered"] == PAGES
