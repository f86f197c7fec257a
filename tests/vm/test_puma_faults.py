"""Whatever becomes of the lender or the link costs the borrower misses, and nothing else.

No test here is timed.  That a reader waits only for the deadline shows in its finishing while
the fault still holds, and in how few pages it has waited for.
"""

import io
import random
import struct

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine.job import Streams
from pagecommons.proof import faults
from pagecommons.proof.faults import FAULTS, PATIENCE_S, Pair
from pagecommons.systems import puma
from support.batch import send, together
from support.cached_files import (
    CLEANCACHE,
    PAGE,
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
from support.lending import settings
from support.thorough import thorough

HELLO = b"PUMA" + struct.pack("<HHI", 1, 12, 0)
PUT, GET, PAGES_MESSAGE = 1, 2, 5
# For tests that wait for a deadline, and for those that must meet none, even on a busy host.
SHORT_DEADLINE_MS, LONG_DEADLINE_MS = 1000, 20000


class Loop:
    """Repeats a shell command in the background, which fails at the first wrong byte."""

    def __init__(self, guest, command, first=":"):
        self.guest = guest
        self._job = guest.start(
            f"set -e -o pipefail; rm -f /tmp/stop; {first}; "
            f"until [ -e /tmp/stop ]; do {command}; done"
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if self.guest.running:
            self.guest.run("touch /tmp/stop", timeout=PATIENCE_S)
            self._job.wait(PATIENCE_S)

    def until(self, condition):
        assert eventually(lambda: self._job.done or condition(), PATIENCE_S)
        assert not self._job.done

    def keeps(self, counter, pages=2 * PAGES):
        """Wait until the loop has moved `counter` that far."""
        goal = counters(self.guest)[counter] + pages
        self.until(lambda: counters(self.guest)[counter] >= goal)


def rereading(guest, meanwhile=":"):
    """Return a loop that evicts a new file and reads it, by read() and by mmap in turn."""
    file = File(guest)
    return Loop(
        guest,
        f"for way in buffered mmap; do fileop evict {file.path}; {meanwhile}; "
        f"{file.read_command('$way')} | cmp - /tmp/expected; done",
        first=f"cp {file.path} /tmp/expected",
    )


def set_deadline(borrower, milliseconds):
    send(borrower, f"echo {milliseconds} >{PUMA}/get_timeout_ms")


def await_connection(borrower):
    """Wait for the lender, which by then has answered all that it was asked."""
    assert eventually(lambda: state(borrower) == "connected", PATIENCE_S)


@pytest.fixture(scope="module")
def guests(boot_debug):
    return Pair(*connected(boot_debug("pair", memory=256 * MIB, cpus=2)))


@pytest.fixture
def pair(guests):
    start_afresh(guests.borrower)
    set_deadline(guests.borrower, LONG_DEADLINE_MS)
    await_connection(guests.borrower)
    return guests


@pytest.fixture
def borrower(pair):
    return pair.borrower


@pytest.fixture
def lender(pair):
    return pair.lender


@pytest.mark.parametrize(
    "fault",
    ["cut", "stalled-answer", *thorough("killed", "rebooted", "unloaded", "frozen", "stalled-put")],
)
def test_reads_go_on_without_the_lender_and_hit_again_once_it_is_back(pair, borrower, fault):
    # Exclusively, so that pages cross the link both ways all the time.
    send(borrower, f"echo exclusive >{PUMA}/strategy")
    with rereading(borrower) as reader:
        pair.await_hits()
        set_deadline(borrower, SHORT_DEADLINE_MS)

        with FAULTS[fault](pair):
            with change(borrower) as moved:
                reader.until(lambda: state(borrower) != "connected")
                reader.keeps("misses")
            # At most the read that was under way has waited.
            assert moved["get_timeouts"] <= PAGES
            set_deadline(borrower, LONG_DEADLINE_MS)

        pair.await_hits()
    assert counters(borrower)["corrupt"] == 0


def test_a_lossy_link_goes_on_serving_the_right_pages(pair, borrower):
    # Every eviction then sends its page anew, from a pool page that was just in use.
    send(borrower, f"echo exclusive >{PUMA}/strategy")
    with rereading(borrower) as reader, change(borrower) as moved, faults.lossy(pair):
        reader.keeps("get_pages", 4 * PAGES)
        for guest in (borrower, pair.lender):
            reader.until(lambda guest=guest: faults.frames_lost(guest))

    assert moved["hits"] > moved["pool_hits"]
    assert moved["corrupt"] == moved["protocol_errors"] == 0


def test_old_tickets_do_not_name_the_pages_of_a_restarted_lender(pair, borrower):
    with faults.unloaded(pair):
        pass
    await_connection(borrower)
    old = served(borrower)

    with faults.unloaded(pair):
        pass
    await_connection(borrower)
    # It gets the same slots, being the first file of its connection too.
    new = served(borrower)

    with change(borrower) as moved:
        assert hits(old) == 0
    assert moved["get_messages"] == moved["corrupt"] == 0
    assert hits(new) == PAGES


def test_answers_that_come_after_the_deadline_and_a_truncation_go_nowhere(pair, borrower, lender):
    file = served(borrower)
    set_deadline(borrower, 200)

    with change(lender) as lent, change(borrower) as moved:
        with faults.frozen(pair), together(borrower):
            file.check()
            # The folios that waited are free now, and new data takes their place.
            file.truncate(0)
            file.write(0, PAGES * PAGE)
            bystander = File(borrower)
            set_deadline(borrower, LONG_DEADLINE_MS)
        await_connection(borrower)

    assert lent["lend_served"] == moved["get_timeouts"] > 0
    assert moved["get_pages"] == moved["connections"] == moved["protocol_errors"] == 0
    file.check()
    bystander.check()
    file.evict()
    assert hits(file) == PAGES


def test_a_punch_that_waits_for_a_stalled_get_finishes(pair, borrower):
    file = served(borrower)
    set_deadline(borrower, 3000)
    sent = counters(borrower)["get_messages"]

    with faults.frozen(pair):
        read = borrower.start(file.read_command("mmap"))
        assert eventually(lambda: counters(borrower)["get_messages"] > sent)
        file.fallocate("punch-hole", 0, len(file.model) // 2)
        read.wait(PATIENCE_S)

    file.check()


def test_the_borrower_unloads_and_switches_under_load(pair, borrower, lender):
    with rereading(borrower) as reader:
        for _ in range(2):
            reader.keeps("hits", PAGES)
            borrower.run(f"for on in 0 1 0 1 0 1; do echo $on >{CLEANCACHE}/enabled; done")
            reader.keeps("hits", PAGES)
            puma.leave(borrower)
            puma.join(borrower, [lender])
        reader.keeps("hits", PAGES)


def under_pressure(guest):
    """Return a loop that rereads a file, and reads at random in more than the guest can cache."""
    guest.run(
        "set -e; truncate -s 1G /data/file-holes; mount -o remount,size=100% /tmp; "
        "fallocate -l $(awk '/^MemAvailable/ { print $2 - 20480 }' /proc/meminfo)K /tmp/ballast; "
        "dd if=/data/file-holes of=/dev/null bs=1M count=20",
        timeout=PATIENCE_S,
    )
    return rereading(
        guest, "dd if=/data/file-holes of=/dev/null bs=1M count=1 skip=$((RANDOM % 1024))"
    )


def evictions(guest):
    """Return the pages reclaimed for want of memory, which leaves out `fileop evict`."""
    steals = guest.run("awk '/^pgsteal_(kswapd|direct)/ { print $2 }' /proc/vmstat").stdout
    return sum(map(int, steals.split()))


@pytest.mark.thorough
def test_two_guests_that_lend_to_each_other_survive_pressure_and_a_freeze(pair, borrower, lender):
    """An OOM kill or a hung task fails this, as it does any test."""
    set_deadline(borrower, SHORT_DEADLINE_MS)
    with (
        # Or each, being busy, would refuse the other's pages.
        settings(borrower, detectors="none"),
        settings(lender, detectors="none"),
        under_pressure(borrower) as ours,
        under_pressure(lender) as theirs,
    ):
        for reader in (ours, theirs):
            reader.keeps("lend_served", PAGES)

        with faults.frozen(pair):
            # Far more than the socket's buffers hold.
            goal = evictions(borrower) + 4 * MIB // PAGE
            ours.until(lambda: evictions(borrower) >= goal)

        pair.await_hits()
    for guest in (borrower, lender):
        guest.run("rm /tmp/ballast /data/file-holes")
        assert counters(guest)["corrupt"] == 0
        assert "page allocation failure" not in guest.health.console.text()


@pytest.fixture(scope="module")
def any_guests(boot):
    return Pair(*connected(boot("pair", memory=256 * MIB, cpus=2)))


class TestOnAnyKernel:
    """These are about policy, and gain little from the debug kernel's checks."""

    @pytest.fixture
    def guests(self, any_guests):
        return any_guests

    def test_a_frozen_lender_is_waited_for_once_and_keeps_its_pages(self, pair, borrower):
        with together(borrower):
            first, second, kept = (File(borrower) for _ in range(3))
            for file in (first, second, kept):
                file.evict()
            set_deadline(borrower, 200)

        with faults.frozen(pair):
            with change(borrower) as waiting:
                first.check()
            assert state(borrower) == "stalled"
            with change(borrower) as stalled:
                second.check("mmap")
            set_deadline(borrower, LONG_DEADLINE_MS)

        assert waiting["get_timeouts"] == waiting["late_misses"] > 0
        assert stalled["get_messages"] == stalled["get_timeouts"] == stalled["hits"] == 0
        await_connection(borrower)
        assert hits(kept) == PAGES

    def test_a_frozen_lender_does_not_take_the_whole_put_pool(self, pair, borrower):
        healthy = f"{PUMA}/peers/healthy"
        # The borrower's own memory stands for a second lender.
        borrower.run(f"mkdir {healthy}; echo {borrower.address}:{puma.PORT} >{healthy}/address")
        assert eventually(lambda: borrower.read(f"{healthy}/state") == "connected\n")
        file = File(borrower)

        with faults.frozen(pair):
            # Half of this is more than the pool holds.
            borrower.run(
                "set -e; for n in $(seq 12); do truncate -s 2M /data/file-x$n;"
                "cat /data/file-x$n >/dev/null; fileop evict /data/file-x$n; done",
                timeout=PATIENCE_S,
            )
            with change(borrower) as moved:
                borrower.run(["fileop", "evict", file.path])

        assert moved["puts"] == PAGES
        assert hits(file) == PAGES
        borrower.run(["rmdir", healthy])

    def test_a_lender_under_the_multigenerational_lru_refuses(self, borrower, lender):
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
    def test_a_malformed_message_ends_that_connection_alone(self, borrower, lender, data):
        file = File(borrower)
        file.evict()
        # The last cat returns when the lender hangs up.
        talk = f"exec 3<>/dev/tcp/{lender.address}/{puma.PORT}; cat >&3; cat <&3 >/dev/null"

        with change(lender) as moved:
            borrower.run(["bash", "-c", talk], streams=Streams(stdin=io.BytesIO(data)), check=False)

        assert moved["protocol_errors"] == 1
        assert hits(file) == PAGES

    def test_a_lender_whose_qemu_is_gone_costs_only_misses(self, boot):
        cluster = boot("pair")
        puma.connect(cluster)
        borrower = cluster["borrower"]
        with rereading(borrower) as reader:
            reader.keeps("hits")

            cluster["lender"].kill()

            reader.until(lambda: state(borrower) != "connected")
            reader.keeps("misses")
        assert counters(borrower)["corrupt"] == 0
