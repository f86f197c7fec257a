"""The module against `mockpeer`, over the loopback of one debug guest.

The module takes 30 s to give up on a message.  Those mocks start with the guest, and the other
tests run meanwhile, so they leave `peer_timeouts` to the test that waits for them.
"""

import itertools
from contextlib import contextmanager

import pytest

from pagecommons.machine.job import Streams
from support.batch import ask, holds, send, together, wait_until
from support.cached_files import CLEANCACHE, PAGE, PUMA, File, change, counters, read

LENDER = "127.0.0.1:7862"
CAUSES = ("version_errors", "auth_failures", "malformed_messages", "floods", "altered_pages")
WAIT_S = 120
PAGES = 16
CROWD = 96
# The lender holds 32 connections at most.
MAX_THREADS = 32
# KASAN's quarantine keeps up to 16 MiB of what this guest has freed.
MAX_GROWTH_KIB = 32 * 1024
MEMORY = "awk '/^(Slab|VmallocUsed|KernelStack):/ { kib += $2 } END { print kib }' /proc/meminfo"

# The act, how many connections it has dropped, and their counter.
EITHER_ROLE = [
    ("wrong-key", 2, "auth_failures"),
    ("wrong-version", 2, "version_errors"),
    ("replayed-handshake", 1, "auth_failures"),
    ("reflected-proof", 1, "auth_failures"),
    ("wrong-tag", 3, "auth_failures"),
    ("replayed-message", 1, "auth_failures"),
    ("malformed", 12, "malformed_messages"),
    ("oversized", 2, "malformed_messages"),
    ("unsolicited", 3, "malformed_messages"),
]
BORROWERS = [*EITHER_ROLE, *((f"endless-{it}", 1, "floods") for it in ("pings", "gets", "drops"))]
LENDERS = [*EITHER_ROLE, ("endless-losses", 1, "floods")]

_serials = itertools.count(1)


class Mock:
    """A mock in the background, with a seed of its own.  As a lender, it is made a peer."""

    def __init__(self, guest, role, act, options="", connections=1):
        serial = next(_serials)
        self.guest = guest
        self.log = f"/tmp/mock-{serial}"
        address = LENDER if role == "borrower" else f"127.0.0.1:{8000 + serial}"
        # A peer waits a second before it tries again, so each connection has its own.
        names = range(connections) if role == "lender" else ()
        self.peers = [f"{PUMA}/peers/{serial}-{name}" for name in names]
        script = f"mockpeer --seed {serial} {options} {role} {address} {act}"
        if self.peers:
            folders = " ".join(self.peers)
            script += (
                f" | {{ read -r listening; mkdir {folders}; for peer in {folders}; do "
                f'echo {address} >$peer/address; done; while read -r line; do echo "$line"; done; '
                f"rmdir {folders}; }}"
            )
        else:
            script = f"echo $$ >{self.log}.pid; exec {script}"
        self.job = guest.start(f"set -e -o pipefail; exec >{self.log}; {script}")

    def said(self, word):
        """Return the shell condition that its first line starts with `word`."""
        return f'{{ read -r word _ <{self.log} && [ "$word" = {word} ]; }} 2>/dev/null'

    def finish(self):
        """Wait for its end, and return its lines."""
        self.job.wait(WAIT_S)
        return ask(self.guest, f'echo "$(<{self.log})"').stdout.splitlines()


class Stage:
    """The guest, and the mocks that last for many tests."""

    def __init__(self, guest):
        self.guest = guest
        settings = {"latency_control": 0, "get_timeout_ms": 20000, "detectors": "none"}
        steps = [f"echo {value} >{PUMA}/{name}" for name, value in settings.items()]
        steps += [f"echo {LENDER} >{PUMA}/listen", f"echo 1 >{CLEANCACHE}/enabled", MEMORY]
        self.memory_at_first = int(guest.run(" && ".join(["modprobe puma", *steps])).stdout)

        roles = ("borrower", "lender")
        self.slow_messages = [Mock(guest, role, "slow-message") for role in roles]
        self.slow_handshakes = [Mock(guest, role, "slow-handshake") for role in roles]
        self.timeouts = len(self.slow_messages + self.slow_handshakes)
        self.steady = Mock(guest, "borrower", "steady")
        with together(guest):
            wait_until(guest, self.steady.said("served"))
            for mock in self.slow_messages:
                wait_until(guest, mock.said("begun"))

    def settle(self):
        """Wait until the slow mocks are dropped, and end the steady one."""
        for mock in self.slow_handshakes + self.slow_messages:
            mock.job.wait(WAIT_S)
        if not self.steady.job.done:
            self.guest.run(f"kill $(<{self.steady.log}.pid)")
        self.steady.job.wait(WAIT_S)


@pytest.fixture(scope="module")
def stage(boot_debug):
    return Stage(boot_debug()["guest"])


@pytest.fixture
def guest(stage):
    return stage.guest


def drops(moved):
    return {cause: moved[cause] for cause in CAUSES if moved[cause]}


def served(lines):
    return sum(int(line.split()[1]) for line in lines if line.startswith("served"))


@contextmanager
def lending(guest, act="honest", options=""):
    """Have the module borrow from a mock.  Yield a list that, after the block, has its lines."""
    mock = Mock(guest, "lender", act, f"--slots {PAGES} {options}")
    (peer,) = mock.peers
    wait_until(guest, f"{holds(f'{peer}/state', 'connected')} 2>/dev/null")
    lines = []
    try:
        yield lines
    finally:
        # A mock that has been dropped removes its peer itself.
        guest.run(f"echo 2>/dev/null >{peer}/address; :")
        lines += mock.finish()


def evicted_file(guest):
    with together(guest):
        file = File(guest, PAGES * PAGE)
        file.evict()
    return file


def pages_seen_by_a_lender(guest, line):
    """Store a file of one repeated line twice, in the same slots; return what the lender got."""
    path, dump = "/data/lines", bytearray()
    content = line * (PAGES * PAGE // len(line))
    queued = f"{PUMA}/stats/pool_pages_used"
    with lending(guest, options="--dump /tmp/dump"), together(guest):
        for _ in range(2):
            send(
                guest,
                f"rm -f {path}; printf '{line}%.0s' {{1..{len(content) // len(line)}}} >{path}",
            )
            send(guest, f"fileop evict {path}")
            wait_until(guest, holds(queued, 0))
            assert read(guest, f"fileop read buffered {path}") == (content.encode(), PAGES)
    guest.run("cat /tmp/dump", streams=Streams(stdout=dump.extend))
    assert len(dump) == 2 * len(content)
    return bytes(dump)


def test_honest_borrower_is_served(guest):
    with change(guest) as moved:
        pages = served(Mock(guest, "borrower", "honest").finish())
    assert moved["lend_served"] >= pages > 0
    assert drops(moved) == {}


@pytest.mark.parametrize(("act", "rounds", "cause"), BORROWERS)
def test_borrower_is_dropped_and_counted(stage, guest, act, rounds, cause):
    with change(guest) as moved:
        lines = Mock(guest, "borrower", act, f"--rounds {rounds}").finish()
    assert lines == ["dropped"] * rounds
    assert drops(moved) == {cause: rounds}
    assert not stage.steady.job.done


@pytest.fixture(scope="class")
def file(stage):
    """Its pages are with a mock that accepts one connection, and no second."""
    with lending(stage.guest):
        yield evicted_file(stage.guest)


class TestBesideAnHonestLender:
    @pytest.mark.parametrize(("act", "rounds", "cause"), LENDERS)
    def test_lender_is_dropped_and_counted(self, guest, file, act, rounds, cause):
        connections = 2 * rounds if act == "replayed-handshake" else rounds
        with change(guest) as moved:
            lines = Mock(guest, "lender", act, f"--rounds {rounds}", connections).finish()
        assert lines == ["dropped"] * rounds
        assert drops(moved) == {cause: rounds}

    def test_it_has_kept_the_pages(self, file):
        assert file.check() == PAGES


@pytest.mark.parametrize("act", ["flip-bit", "swap-pages", "old-page"])
def test_cheating_lender_is_dropped_and_the_reader_gets_right_bytes(guest, act):
    with change(guest) as moved, lending(guest, act) as lines:
        file = evicted_file(guest)
        if act == "old-page":
            assert file.check() == PAGES
            with together(guest):
                file.write(0, PAGES * PAGE)
                file.evict()
        assert file.check() == 0
        wait_until(guest, f"! {holds(f'{PUMA}/stats/borrowed_pages', PAGES)}")
    assert "cheated" in lines
    assert moved["corrupt"] >= 1
    assert drops(moved) == {"altered_pages": 1}


def test_lender_sees_no_plaintext_and_no_two_pages_alike(guest):
    seen = pages_seen_by_a_lender(guest, "nobody may read.")
    assert b"nobody" not in seen
    assert len({seen[at : at + 16] for at in range(0, len(seen), 16)}) == len(seen) // 16


def test_handshake_that_never_ends_is_dropped(stage, guest):
    assert [mock.finish() for mock in stage.slow_handshakes] == [["dropped"]] * 2
    assert counters(guest)["peer_timeouts"] >= 2


def test_silent_crowd_is_bounded_and_keeps_no_borrower_out(stage, guest):
    for mock in stage.slow_handshakes:
        mock.job.wait(WAIT_S)
    census = f'read -r line; echo "$line"; pgrep -c ^puma-lend/; {MEMORY}; cat'
    with change(guest) as moved:
        script = f"set -o pipefail; mockpeer borrower {LENDER} crowd | {{ {census}; }}"
        honest, threads, memory, *rest = ask(guest, script).stdout.splitlines()
    stage.timeouts += CROWD - moved["floods"]

    assert served([honest]) > 0
    assert rest == ["dropped"] * CROWD
    assert 0 < int(threads) <= MAX_THREADS
    assert int(memory) - stage.memory_at_first < MAX_GROWTH_KIB
    # Each was displaced by a later one, or else waited too long.
    assert set(drops(moved)) == {"floods"}
    assert moved["floods"] + moved["peer_timeouts"] >= CROWD


def test_message_that_never_ends_is_dropped(stage, guest):
    assert [mock.finish() for mock in stage.slow_messages] == [["begun", "dropped"]] * 2
    stage.settle()
    assert counters(guest)["peer_timeouts"] == stage.timeouts


def test_all_that_has_cost_an_honest_borrower_nothing_and_the_kernel_little(stage, guest):
    stage.settle()
    assert len(stage.steady.finish()) > 1
    assert int(guest.run(MEMORY).stdout) - stage.memory_at_first < MAX_GROWTH_KIB
    total = counters(guest)
    assert total["protocol_errors"] == sum(drops(total).values()) + total["peer_timeouts"]


@contextmanager
def switched_off(stage, setting):
    # The change would end the connections of the mocks that are still at work.
    stage.settle()
    stage.guest.run(f"echo 0 >{PUMA}/{setting}")
    try:
        yield
    finally:
        stage.guest.run(f"echo 1 >{PUMA}/{setting}")


def test_lender_reads_pages_that_are_not_sealed(stage, guest):
    with switched_off(stage, "seal"):
        seen = pages_seen_by_a_lender(guest, "anyone may read.")
    assert seen == b"anyone may read." * (len(seen) // 16)


def test_version_1_is_spoken_in_both_roles_without_authentication(stage, guest):
    with switched_off(stage, "authenticate"), change(guest) as moved:
        assert served(Mock(guest, "borrower", "honest", "--protocol 1").finish()) > 0
        with lending(guest, options="--protocol 1") as lines:
            assert evicted_file(guest).check() == PAGES
        assert served(lines) == PAGES
        assert Mock(guest, "borrower", "wrong-version", "--protocol 1").finish() == ["dropped"]
    assert drops(moved) == {"version_errors": 1}
