"""Reads and reclaim that overlap a change to the file leave no ticket for its old data.

The hazards, and the words in their tests' names:
- No invalidation after a direct write, with no pages: during_a_direct_write
- A put or a claim races with an invalidation: during_an_invalidation
- An invalidation begins while cleancache is off: switching_on
- A late miss deadlocks with a truncation: late_miss
"""

from contextlib import contextmanager

import pytest

from support.batch import send, together
from support.cached_files import File, change
from support.hazards import (
    CHANGED,
    REST,
    TARGET,
    behave,
    blocked,
    cgroup,
    evicted,
    exact_hits,
    on_both,
    stall_fetch,
    stall_put,
    switch,
)
from support.pause import arm, paused, reached, release

DEADLOCK_S = 20


@contextmanager
def direct_write(file, mode, point):
    """Stop a write to TARGET at `point`, with the old data read in since it began."""
    guest, first = file.guest, "direct_write_start"
    with paused(file, first, file.write_command(*TARGET, mode)):
        send(guest, file.read_command("random", *TARGET))
        if point != first:
            arm(file, point)
            release(guest, first)
            reached(guest, point)
        yield
        release(guest, point)


def invalidating(file, kind):
    """Stop an invalidation of TARGET when it has yet to remove the old data's folios."""
    if kind == "direct":
        return direct_write(file, "direct", "invalidate")
    send(file.guest, file.read_command("random", *TARGET))
    return paused(file, "invalidate", file.fallocate_command("punch-hole", *TARGET))


@pytest.mark.catches("nrpages")
@pytest.mark.parametrize(
    ("filesystem", "mode", "point"),
    [("ext4", "direct", "direct_write_start"), ("xfs", "aio", "direct_write_end")],
)
def test_old_data_evicted_during_a_direct_write_is_not_served(
    hostile_guest, filesystem, mode, point
):
    with together(hostile_guest):
        file = evicted(hostile_guest)

        with change(hostile_guest) as moved, direct_write(file, mode, point):
            file.evict()

        assert exact_hits(file) == REST
    assert moved["puts"] == CHANGED


@pytest.mark.catches("bar")
@on_both
def test_old_data_evicted_during_an_invalidation_is_not_stored(hostile_guest, filesystem):
    with together(hostile_guest):
        file = evicted(hostile_guest)

        with change(hostile_guest) as moved, invalidating(file, "punch"):
            file.evict()

        assert exact_hits(file) == REST
    assert moved["refused_invalidating"] == CHANGED


@pytest.mark.catches("bar")
@on_both
def test_a_read_during_an_invalidation_claims_only_what_is_unchanged(hostile_guest, filesystem):
    with together(hostile_guest):
        file = evicted(hostile_guest)

        with direct_write(file, "direct", "invalidate"):
            file.evict()
            assert exact_hits(file) == REST

        file.evict()
        assert exact_hits(file) == REST


@on_both
def test_a_put_that_finishes_during_an_invalidation_leaves_no_ticket(hostile_guest, filesystem):
    """The backend has its copy already, and the punch waits for the folio's lock."""
    guest = hostile_guest
    with together(guest), cgroup(guest) as group:
        file = evicted(guest)
        punch = file.fallocate_command("punch-hole", *TARGET)

        with stall_put(file, group), blocked(guest, punch, "folio"):
            release(guest, "put")

        assert exact_hits(file) == REST


@pytest.mark.catches("restart")
@pytest.mark.parametrize(("filesystem", "kind"), [("ext4", "direct"), ("xfs", "punch")])
def test_switching_on_restarts_an_invalidation(hostile_guest, filesystem, kind):
    with together(hostile_guest):
        switch(hostile_guest, False)
        file = File(hostile_guest)
        file.evict()
        send(hostile_guest, file.read_command("random"))

        with invalidating(file, kind):
            switch(hostile_guest, True)
            file.evict()

        assert exact_hits(file) == REST


@pytest.mark.catches("lockless_completion")
@on_both
def test_a_late_miss_lets_a_waiting_truncation_finish(hostile_guest, filesystem):
    guest = hostile_guest
    with together(guest):
        file = evicted(guest)
        punch = file.fallocate_command("punch-hole", *TARGET)

        with change(guest) as moved:
            stall_fetch(file)
            with blocked(guest, punch, "folio", DEADLOCK_S):
                behave(guest, drop_percent=100, hold=0)

        behave(guest, drop_percent=0)
        assert exact_hits(file) == REST
    assert moved["late_misses"] == CHANGED
