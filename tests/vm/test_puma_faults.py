"""Whatever becomes of the lender costs the borrower misses, and nothing else."""

import io
import random
import struct

import pytest

from pagecommons.machine.job import Streams
from pagecommons.systems import puma
from support.cached_files import (
    PAGES,
    PUMA,
    File,
    change,
    connected,
    counters,
    hits,
    served,
    start_afresh,
    state,
)
from support.guests import eventually

HELLO = b"PUMA" + struct.pack("<HHI", 1, 12, 0)
PUT, GET, PAGES_MESSAGE = 1, 2, 5


class Reader:
    """Evicts and rereads a file in a loop, and exits at the first wrong byte."""

    def __init__(self, guest):
        self.guest = guest
        self.file = File(guest)
        path = self.file.path
        self._job = guest.start(
            f"set -e; rm -f /tmp/stop; cp {path} /tmp/expected; while [ ! -e /tmp/stop ]; do "
            f"fileop evict {path}; fileop read buffered {path} | cmp - /tmp/expected; "
            f"fileop evict {path}; fileop read mmap {path} | cmp - /tmp/expected; done"
        )

    def keeps(self, counter):
        """Wait until the loop has moved `counter` by some passes' worth."""
        goal = counters(self.guest)[counter] + 4 * PAGES
        assert eventually(lambda: self._job.done or counters(self.guest)[counter] >= goal)
        if self._job.done:
            self._job.wait(1, True)
            pytest.fail("the reader stopped")

    def stop(self):
        self.guest.run("touch /tmp/stop")
        self._job.wait(60, True)
        self.file.check()


@pytest.fixture(scope="module")
def pair(boot):
    return connected(boot("pair", cpus=2))


@pytest.fixture
def borrower(pair):
    start_afresh(pair[0])
    pair[0].write(f"{PUMA}/get_timeout_ms", "20000")
    assert eventually(lambda: state(pair[0]) == "connected")
    return pair[0]


@pytest.fixture
def lender(pair):
    return pair[1]


def test_killing_the_lender_mid_run_costs_only_misses(boot):
    cluster = boot("pair")
    puma.connect(cluster)
    reader = Reader(cluster["borrower"])
    reader.keeps("hits")

    cluster["lender"].kill()

    reader.keeps("misses")
    assert state(reader.guest) != "connected"
    reader.stop()
    assert counters(reader.guest)["corrupt"] == 0


def test_a_frozen_lender_is_waited_for_once_and_keeps_its_pages(borrower, lender):
    first, second, kept = (File(borrower) for _ in range(3))
    for file in (first, second, kept):
        file.evict()
    borrower.write(f"{PUMA}/get_timeout_ms", "200")

    lender.pause()
    try:
        with change(borrower) as waiting:
            first.check()
        assert state(borrower) == "stalled"
        with change(borrower) as stalled:
            second.check("mmap")
    finally:
        lender.resume()

    assert waiting["get_timeouts"] == waiting["late_misses"] > 0
    assert stalled["get_messages"] == stalled["get_timeouts"] == stalled["hits"] == 0
    borrower.write(f"{PUMA}/get_timeout_ms", "20000")
    assert eventually(lambda: state(borrower) == "connected")
    # The late answers have arrived by now, and must have gone nowhere.
    first.check()
    assert hits(kept) == PAGES


def test_a_frozen_lender_does_not_take_the_whole_put_pool(borrower, lender):
    healthy = f"{PUMA}/peers/healthy"
    # The borrower's own memory stands for a second lender.
    borrower.run(f"mkdir {healthy}; echo {borrower.address}:{puma.PORT} >{healthy}/address")
    assert eventually(lambda: borrower.read(f"{healthy}/state") == "connected\n")
    file = File(borrower)

    lender.pause()
    try:
        # Half of this is more than the pool holds.
        borrower.run(
            "set -e; for n in $(seq 24); do truncate -s 2M /data/file-x$n;"
            "cat /data/file-x$n >/dev/null; fileop evict /data/file-x$n; done"
        )
        with change(borrower) as moved:
            borrower.run(["fileop", "evict", file.path])
    finally:
        lender.resume()

    assert moved["puts"] == PAGES
    assert hits(file) == PAGES
    borrower.run(["rmdir", healthy])


def test_a_punch_that_waits_for_a_stalled_get_finishes(borrower, lender):
    file = served(borrower)
    borrower.write(f"{PUMA}/get_timeout_ms", "3000")
    sent = counters(borrower)["get_messages"]

    lender.pause()
    try:
        read = borrower.start(["fileop", "read", "mmap", file.path])
        assert eventually(lambda: counters(borrower)["get_messages"] > sent)
        file.fallocate("punch-hole", 0, len(file.model) // 2)
        read.wait(60, True)
    finally:
        lender.resume()

    file.check()


def test_the_lender_unloads_under_load_and_is_found_again(borrower, lender):
    reader = Reader(borrower)
    reader.keeps("hits")

    lender.run(f"rmdir {PUMA}/peers/* && rmmod puma")
    reader.keeps("misses")
    lender.run(f"modprobe puma && echo {lender.address}:{puma.PORT} >{PUMA}/listen")

    reader.keeps("hits")
    reader.stop()
    assert counters(borrower)["corrupt"] == 0


def test_the_borrower_unloads_and_switches_under_load(borrower, lender):
    file = File(borrower)
    loop = borrower.start(
        f"set -e; rm -f /tmp/stop; cp {file.path} /tmp/expected; while [ ! -e /tmp/stop ]; do "
        f"fileop evict {file.path}; cmp {file.path} /tmp/expected; done"
    )

    for _ in range(3):
        goal = counters(borrower)["hits"] + PAGES
        assert eventually(lambda goal=goal: loop.done or counters(borrower)["hits"] >= goal)
        borrower.run(
            "cd /sys/kernel/mm/cleancache; for on in 0 1 0 1 0 1; do echo $on >enabled; done;"
            f"rmdir {PUMA}/peers/lender && rmmod puma && modprobe puma && "
            f"mkdir {PUMA}/peers/lender && "
            f"echo {lender.address}:{puma.PORT} >{PUMA}/peers/lender/address"
        )

    borrower.run("touch /tmp/stop")
    loop.wait(60, True)
    file.check()


def test_a_lender_under_the_multigenerational_lru_refuses(borrower, lender):
    served(borrower)
    lender.write("/sys/kernel/mm/lru_gen/enabled", "y")
    try:
        refused = puma.counters(lender)["lend_refused"]
        file = File(borrower)
        file.evict()
        assert eventually(lambda: puma.counters(lender)["lend_refused"] == refused + PAGES)
    finally:
        lender.write("/sys/kernel/mm/lru_gen/enabled", "n")

    assert hits(file) == 0


@pytest.mark.parametrize(
    "data",
    [
        random.Random(1).randbytes(64),
        b"PUMA" + struct.pack("<HHI", 2, 12, 0),
        HELLO + struct.pack("<HH", 99, 0),
        HELLO + struct.pack("<HH", GET, 129),
        HELLO + struct.pack("<HHI", PUT, 1, 1 << 28),
        HELLO + struct.pack("<HHI", GET, 1, 1 << 31),
        HELLO + struct.pack("<HHI", PAGES_MESSAGE, 1, 1 << 31),
    ],
    ids=["noise", "version", "type", "count", "slot", "flag", "direction"],
)
def test_a_malformed_message_ends_that_connection_alone(borrower, lender, data):
    file = File(borrower)
    file.evict()
    # The last cat returns when the lender hangs up.
    talk = f"exec 3<>/dev/tcp/{lender.address}/{puma.PORT}; cat >&3; cat <&3 >/dev/null"

    with change(lender) as moved:
        borrower.run(["bash", "-c", talk], streams=Streams(stdin=io.BytesIO(data)), check=False)

    assert moved["protocol_errors"] == 1
    assert hits(file) == PAGES
