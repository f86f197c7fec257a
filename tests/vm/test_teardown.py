"""Nothing that a put or a fetch uses is freed beneath it.  KASAN and lockdep are watching.

Each test stops one of the two half-way, and then takes away the switch, the backend,
the file system or the cgroup.
"""

from contextlib import contextmanager

import pytest

from pagecommons.proof.filesystems import mount_command
from support.batch import send, together
from support.cached_files import CLEANCACHE, PAGE, PAGES, counters
from support.hazards import (
    CHANGED,
    behave,
    blocked,
    cgroup,
    evicted,
    exact_hits,
    prefetch_command,
    stall_fetch,
    stall_put,
    switch,
    within,
)
from support.pause import paused, release

SWITCH_OFF = f"sh -c 'echo 0 >{CLEANCACHE}/enabled'"
UNLOAD = "rmmod hostile"


@contextmanager
def in_progress(file, job, group):
    """Stop a job on pages that belong to `group`.  Yields a function that lets it go on."""
    guest = file.guest
    assert exact_hits(file, 0, PAGE) == 1
    if job == "fetch":
        stall_fetch(file, within(group, prefetch_command(file)))
        yield lambda: behave(guest, hold=0)
        return
    with stall_put(file, group):
        yield lambda: release(guest, "put")


@pytest.mark.catches("drain")
@pytest.mark.parametrize("job", ["fetch", "put"])
def test_switching_off_waits_for_a_job(hostile_guest, job):
    guest = hostile_guest
    with together(guest), cgroup(guest) as group:
        file = evicted(guest)

        with in_progress(file, job, group) as go_on, blocked(guest, SWITCH_OFF, "cleancache"):
            go_on()

        assert counters(guest)["tickets"] == 0
        switch(guest, True)
        assert exact_hits(file) == 0


def test_unloading_waits_for_a_put(hostile_guest):
    guest = hostile_guest
    with together(guest), cgroup(guest) as group:
        file = evicted(guest)

        with in_progress(file, "put", group) as go_on, blocked(guest, UNLOAD, "cleancache"):
            go_on()

        assert counters(guest)["tickets"] == 0
        assert exact_hits(file) == 0


def test_unloading_ends_the_fetches_that_are_left(hostile_guest):
    guest = hostile_guest
    with together(guest):
        file = evicted(guest)
        stall_fetch(file)
        before = counters(guest)["hits"]

        send(guest, UNLOAD)

        assert exact_hits(file) == 0
        assert counters(guest)["hits"] - before == CHANGED


@pytest.mark.parametrize(("filesystem", "job"), [("ext4", "put"), ("xfs", "fetch")])
def test_unmounting_waits_for_a_job(hostile_guest, filesystem, job):
    guest = hostile_guest
    with together(guest), cgroup(guest) as group:
        file = evicted(guest)

        with in_progress(file, job, group) as go_on, blocked(guest, "umount /data", "folio"):
            go_on()

        send(guest, mount_command(filesystem))
        assert counters(guest)["tickets"] == 0
        assert exact_hits(file) == 0


def test_a_cgroup_can_go_during_a_fetch_and_a_put(hostile_guest):
    guest = hostile_guest
    with together(guest):
        file = evicted(guest)
        with cgroup(guest) as group:
            stall_fetch(file, within(group, prefetch_command(file)))
        behave(guest, hold=0)
        assert exact_hits(file) >= PAGES - CHANGED
        file.evict()

        # The first folio's chunk of tickets is charged to the living cgroup, the second's later.
        with cgroup(guest) as group:
            send(guest, within(group, file.write_command(PAGES * PAGE, 2 * CHANGED * PAGE)))
            with paused(file, "put", f"fileop evict {file.path}"):
                send(guest, f"rmdir {group}")

        assert exact_hits(file) == file.pages
