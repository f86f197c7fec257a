"""The module against `mockpeer`, over the loopback of one debug guest.

The module takes 30 s to give up on a message.  Those mocks start with the guest, and the other
tests run meanwhile, so they leave `peer_timeouts` to the test that waits for them.
"""

from contextlib import contextmanager

import pytest

from pagecommons.machine.job import Streams
from support import mock_peers
from support.batch import ask, holds, send, together, wait_until
from support.cached_files import CLEANCACHE, PAGE, PUMA, File, counters, read
from support.mock_peers import CAUSES, MEMORY, Background, command, counted, rounds_of, total

PAGES = 8
CROWD = 96
MAX_CONNECTIONS = 32
# Less than the crowd would take, were it all held or never freed.
MAX_GROWTH_KIB = 14 * 1024

# The act, its rounds, which take each of its forms in turn, and the counter of their drops.
EITHER_ROLE = [
    ("wrong-key", 1, "auth_failures"),
    ("wrong-version", 2, "version_errors"),
    ("replayed-handshake", 1, "auth_failures"),
    ("reflected-proof", 1, "auth_failures"),
    ("wrong-tag", 3, "auth_failures"),
    ("replayed-message", 1, "auth_failures"),
    ("malformed", 6, "malformed_messages"),
    ("oversized", 2, "malformed_messages"),
    ("unsolicited", 3, "malformed_messages"),
]
BORROWERS = [*EITHER_ROLE, *((f"endless-{it}", 1, "floods") for it in ("pings", "gets", "drops"))]
LENDERS = [*EITHER_ROLE, ("endless-losses", 1, "floods")]


class Stage:
    """The guest, and the mocks that last for many tests."""

    def __init__(self, guest):
        self.guest = guest
        output = ask(guest, f"{mock_peers.SET_UP} || exit; {MEMORY}").stdout
        self.memory_at_first = total("memory", [output])
        self.slow_messages = self._in_both_roles("slow-message")
        self.slow_handshakes = self._in_both_roles("slow-handshake")
        self.timeouts = len(self.slow_messages + self.slow_handshakes)
        self.steady = Background(guest, command("borrower", "steady"))
        with together(guest):
            self.steady.await_word("served")
            for mock in self.slow_messages:
                mock.await_word("begun")

    def _in_both_roles(self, act):
        scripts = (command(role, act, peers=[act]) for role in ("borrower", "lender"))
        return [Background(self.guest, script) for script in scripts]

    def settle(self):
        """Wait until the slow mocks are dropped, end the steady one, and return its lines."""
        for mock in self.slow_handshakes + self.slow_messages:
            mock.lines()
        if not self.steady.job.done:
            self.steady.terminate()
        return self.steady.lines()

    def growth(self, lines):
        return total("memory", lines) - self.memory_at_first


@pytest.fixture(scope="module")
def stage(boot_debug):
    return Stage(boot_debug()["guest"])


@pytest.fixture
def guest(stage):
    with together(stage.guest):
        yield stage.guest


@contextmanager
def lending(guest, act="honest", options=""):
    """Have the module borrow from a mock.  Yield a list that, after the block, has its lines."""
    store = mock_peers.Store(guest, act, f"--slots {PAGES} {options}")
    lines = []
    try:
        yield lines
    finally:
        lines += store.close()


def evicted_file(guest):
    with together(guest):
        file = File(guest, PAGES * PAGE)
        file.evict()
    return file


def pages_seen_by_a_lender(guest, line, times):
    """Store a file of one repeated line, each time in the same slots; return what the mock got."""
    path, dump = "/data/lines", bytearray()
    repeats = PAGES * PAGE // len(line)
    with lending(guest, options="--dump /tmp/dump"):
        for _ in range(times):
            send(guest, f"printf '{line}%.0s' {{1..{repeats}}} >{path} && fileop evict {path}")
            wait_until(guest, holds(f"{PUMA}/stats/pool_pages_used", 0))
        assert read(guest, f"fileop read buffered {path}") == (line.encode() * repeats, PAGES)
    ask(guest, "cat /tmp/dump", streams=Streams(stdout=dump.extend))
    assert len(dump) == times * PAGES * PAGE
    return bytes(dump)


def test_honest_borrower_is_served(guest):
    lines, drops = counted(guest, command("borrower", "honest"))
    assert total("served", lines) > 0
    assert drops == {}


@pytest.mark.parametrize(("act", "rounds", "cause"), BORROWERS)
def test_borrower_is_dropped_and_counted(stage, guest, act, rounds, cause):
    lines, drops = counted(guest, rounds_of("borrower", act, rounds))
    assert (lines, drops) == (["dropped"] * rounds, {cause: rounds})
    assert not stage.steady.job.done


@pytest.fixture(scope="class")
def borrowed_file(stage):
    with lending(stage.guest):
        yield evicted_file(stage.guest)


class TestBesideAnHonestLender:
    @pytest.mark.parametrize(("act", "rounds", "cause"), LENDERS)
    def test_lender_is_dropped_and_counted(self, guest, borrowed_file, act, rounds, cause):
        lines, drops = counted(guest, rounds_of("lender", act, rounds))
        assert (lines, drops) == (["dropped"] * rounds, {cause: rounds})

    def test_it_has_kept_the_pages(self, borrowed_file):
        assert borrowed_file.check() == PAGES


@pytest.mark.parametrize("act", ["flip-bit", "swap-pages", "old-page"])
def test_cheating_lender_is_dropped_and_the_reader_gets_right_bytes(guest, act):
    paths = f"{PUMA}/stats/altered_pages {CLEANCACHE}/corrupt"
    show = f"for path in {paths}; do read -r n <$path; echo $n; done"
    store = mock_peers.Store(guest, act, f"--slots {PAGES}")
    before = ask(guest, show).stdout.split()
    file = evicted_file(guest)
    if act == "old-page":
        file.write(0, PAGES * PAGE)
        file.evict()
    assert file.check() == 0
    # It ends only when the module hangs up.
    assert "cheated" in store.lines()
    assert ask(guest, show).stdout.split() == [str(int(count) + 1) for count in before]


def test_lender_sees_no_plaintext_and_no_two_pages_alike(guest):
    seen = pages_seen_by_a_lender(guest, "nobody may read.", times=2)
    assert b"nobody" not in seen
    assert len({seen[at : at + 16] for at in range(0, len(seen), 16)}) == len(seen) // 16


def test_handshake_that_never_ends_is_dropped(stage, guest):
    assert [mock.lines() for mock in stage.slow_handshakes] == [["dropped"]] * 2
    assert int(guest.read(f"{PUMA}/stats/peer_timeouts")) >= 2


def test_silent_crowd_is_bounded_and_keeps_no_borrower_out(stage, guest):
    for mock in stage.slow_handshakes:
        mock.lines()
    at_its_height = f'{{ read -r held; echo "$held"; {MEMORY}; cat; }}'
    lines, drops = counted(guest, f"{command('borrower', 'crowd')} | {at_its_height}")
    # Each is displaced by a later one, or else waits too long.
    stage.timeouts += CROWD - drops["floods"]

    assert set(drops) == {"floods"}
    assert lines.count("dropped") == CROWD
    assert total("held", lines) <= MAX_CONNECTIONS
    assert total("served", lines) > 0
    assert stage.growth(lines) < MAX_GROWTH_KIB


def test_message_that_never_ends_is_dropped_and_every_drop_has_one_cause(stage, guest):
    assert [mock.lines() for mock in stage.slow_messages] == [["begun", "dropped"]] * 2
    stage.settle()
    count = counters(guest)
    assert count["peer_timeouts"] == stage.timeouts
    assert count["protocol_errors"] == sum(count[cause] for cause in CAUSES) + stage.timeouts


def test_all_that_has_cost_an_honest_borrower_nothing_and_the_kernel_little(stage, guest):
    # It fails at the first page that is lost or wrong, and checks them all again as it ends.
    assert len(stage.settle()) > 1
    assert stage.growth([ask(guest, MEMORY).stdout]) < MAX_GROWTH_KIB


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
        seen = pages_seen_by_a_lender(guest, "anyone may read.", times=1)
    assert seen == b"anyone may read." * (len(seen) // 16)


def test_version_1_is_spoken_in_both_roles_without_authentication(stage, guest):
    with switched_off(stage, "authenticate"):
        with lending(guest, options="--protocol 1") as lines:
            assert evicted_file(guest).check() == PAGES
        assert total("served", lines) == PAGES

        acts = (command("borrower", act, "--protocol 1") for act in ("honest", "wrong-version"))
        lines, drops = counted(guest, "; ".join(acts))
    assert total("served", lines) > 0
    assert drops == {"version_errors": 1}
