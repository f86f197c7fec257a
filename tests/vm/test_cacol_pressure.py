"""Whose pages go when the whole host is short of memory: LFU, fairness and floors.

These turn the page cache over many times, which takes too long on the debug kernel.
"""

import pytest

from pagecommons.base.units import MIB
from pagecommons.proof import filesystems
from support.batch import send
from support.cached_files import PAGE
from support.cacol_host import cacol_host
from support.guests import eventually

# For free pages and the page cache together.  The floors come to nearly half of it.
ROOM = 64 * MIB
SET = 6 * MIB


@pytest.fixture(scope="module")
def booted(boot):
    return boot(memory=256 * MIB)["guest"]


@pytest.fixture(params=["ext4", "xfs"])
def host(booted, request):
    filesystems.reformat(booted, request.param)
    with cacol_host(booted) as host:
        yield host


class Stream:
    """Goes through a file, and reads each piece often enough for any policy to keep it."""

    def __init__(self, host, path, start=0, times=3):
        self.host, self.path, self.at, self.times = host, path, start, times

    def advance(self, length):
        # With no copy to make, sendfile is the quickest under emulation.
        self.host.read(self.path, self.at, length, route="sendfile", times=self.times)
        self.at += length

    def until(self, condition, step=ROOM // 4, most=8 * ROOM):
        for _ in range(most // step):
            self.advance(step)
            if condition():
                return
        pytest.fail(f"{most // MIB} MiB were streamed in vain: {self.host.status()}")


def fill(host, path, size, start=0, times=2):
    Stream(host, path, start, times).advance(size)


def kept(host, path, size, start=0):
    """Return the part of that range that is cached."""
    (runs,) = host.runs(path)
    overlaps = (range(max(run.start, start), min(run.stop, start + size)) for run in runs)
    return sum(map(len, overlaps)) / size


def test_often_read_pages_outlast_the_others_and_then_age(host):
    host.leave_room(ROOM)
    image = host.sparse_image()
    host.start(image)
    # The older ones, and the first that the hand meets
    fill(host, image, SET, times=6)
    fill(host, image, SET, start=SET)
    assert kept(host, image, 2 * SET) == 1

    stream = Stream(host, image, start=2 * SET, times=2)
    stream.until(lambda: kept(host, image, SET, start=SET) < 0.1, step=ROOM // 8)
    assert kept(host, image, SET) > 0.9
    stream.until(lambda: kept(host, image, SET) < 0.1)
    assert host.status()["vms"][0]["evictions"] > SET // PAGE


@pytest.mark.parametrize("streamer", ["machine", "other-file"])
def test_idle_machine_within_its_floor_keeps_its_set(host, streamer):
    host.leave_room(ROOM)
    idle, control, streamed = (host.sparse_image() for _ in range(3))
    host.start(idle)
    if streamer == "machine":
        host.start(streamed)
    # Read later and more often, the control has the better claim on an ordinary LRU.
    fill(host, idle, SET)
    fill(host, control, SET, times=3)
    assert kept(host, idle, SET) == kept(host, control, SET) == 1

    stream = Stream(host, streamed)
    stream.until(lambda: kept(host, control, SET) < 0.1)
    stream.advance(ROOM // 2)
    assert kept(host, idle, SET) == 1


def await_idleness(host, position):
    """For a second, a machine still counts as active."""
    assert eventually(lambda: host.status()["vms"][position]["idle_ms"] > 1100)


def test_of_two_busy_machines_the_larger_pays(host):
    # Reclaim frees in bursts.  With less room, one can leave the streamer the smaller.
    room, size = 2 * ROOM, 42 * MIB
    host.leave_room(room)
    busy, streamed = paths = [host.sparse_image() for _ in range(2)]
    for path in paths:
        host.start(path)
    fill(host, busy, size)
    # One process reads both: another could be held up for long enough to count as idle.
    host.read(streamed, 0, 3 * room, route="sendfile", times=2, busy=busy)
    first, second = host.status()["vms"]
    assert first["floor_bytes"] < 0.82 * size and second["evictions"] > 0
    assert kept(host, busy, size) > 0.9


def test_least_recently_active_machine_pays_first_and_down_to_its_floor(host):
    host.leave_room(ROOM + 16 * MIB)
    size = 24 * MIB
    recent, idle, streamed = paths = [host.sparse_image() for _ in range(3)]
    for path in paths:
        host.start(path)
    # Its pages are the older, and only one of them is used again.
    fill(host, recent, size)
    fill(host, idle, size)
    await_idleness(host, 1)
    host.read(recent, 0, PAGE)
    await_idleness(host, 0)
    assert kept(host, recent, size) == kept(host, idle, size) == 1

    stream = Stream(host, streamed, times=2)
    stream.until(lambda: kept(host, idle, size) < 0.95, step=2 * MIB, most=ROOM)
    assert kept(host, recent, size) == 1

    stream.until(lambda: kept(host, recent, size) < 0.75, step=8 * MIB)
    floor = host.status()["vms"][1]["floor_bytes"]
    assert kept(host, idle, size) * size == pytest.approx(floor, rel=0.25)


def test_floor_yields_to_anonymous_memory(host):
    # If a floor counted these free pages, it would cover the image however short memory was.
    reserve, size = 48 * MIB, 40 * MIB
    host.leave_room(2 * reserve + size)
    host.set("/proc/sys/vm/min_free_kbytes", reserve // 1024)
    image = host.sparse_image()
    host.start(image)
    fill(host, image, size)
    assert kept(host, image, size) == 1

    # All that there is, but for half of the image.  An OOM kill fails the test.
    wanted = sum(host.memory()) - reserve - size // 2
    send(host.guest, f"allocate {wanted // MIB} {MIB} 0 1")
    assert kept(host, image, size) < 0.75
