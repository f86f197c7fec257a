"""A pool, booted as a user would.  The tests share it, and the last crashes a node."""

from contextlib import contextmanager
from itertools import permutations

import pytest

from pagecommons.machine import TOPOLOGIES, Guest, GuestError
from pagecommons.proof.faults import FAULTS, PATIENCE_S, Pair
from pagecommons.proof.pool_faults import POOL_FAULTS
from support.cached_files import PUMA, File, counters
from support.guests import processes_in
from support.user import User


@pytest.fixture(scope="module")
def user(kernel, image, accelerator):
    someone = User(kernel.flavour, accelerator)
    try:
        someone.run(*someone.boot, "--topology", "pool", "--memory", "256M")
        yield someone
    finally:
        someone.run("halt")
    assert not processes_in(someone.folder)


@pytest.fixture(scope="module")
def guests(user):
    found = {name: Guest(user.folder / name) for name in TOPOLOGIES["pool"]}
    # A busy host must not set a lender aside.
    found["borrower"].run(f"cd {PUMA}; echo 0 >latency_control; echo 1000 >get_timeout_ms")
    yield found
    for guest in found.values():
        guest.disconnect()


@pytest.fixture
def pool(guests):
    yield guests
    assert [fault.headline for guest in guests.values() for fault in guest.take_faults()] == []


def pair_with(pool, name):
    others = (guest for guest in pool.values() if guest.name not in ("borrower", name))
    return Pair(pool["borrower"], pool[name], tuple(others))


@contextmanager
def rereading(borrower):
    """Evict and reread a file throughout the block, and fail if a byte was ever wrong."""
    file = File(borrower)
    # Exclusively, so that each page is placed anew in each pass.
    job = borrower.start(
        f"set -e -o pipefail; echo exclusive >{PUMA}/strategy; cp {file.path} /tmp/expected; "
        f"while [ -e /tmp/expected ]; do fileop evict {file.path}; sleep 0.05; "
        f"{file.read_command()} | cmp - /tmp/expected; [ ! -e /tmp/stop ] || rm /tmp/expected; done"
    )
    try:
        yield
    finally:
        borrower.run("touch /tmp/stop")
        job.wait(PATIENCE_S)
        borrower.run("rm /tmp/stop")
    file.check()
    assert counters(borrower)["corrupt"] == 0


def test_every_two_nodes_have_a_link_of_their_own(pool):
    for guest, peer in permutations(pool.values(), 2):
        link = guest.interface_to(peer)
        # Nothing listens there, and only the other guest's kernel can say so.
        said = guest.run(
            f"ip route get {peer.address}; : </dev/tcp/{peer.address}/9; "
            f"cat /sys/class/net/{link}/mtu"
        )
        assert f"dev {link} src {guest.address} " in said.stdout
        assert said.stdout.endswith("9000\n")
        assert "Connection refused" in said.stderr
    with pytest.raises(GuestError, match="lender has no link to lender"):
        pool["lender"].interface_to(pool["lender"])


@pytest.mark.thorough
def test_nodes_leave_and_join_under_load(pool):
    # The last comes back to a pool whose key has changed.
    absences = [("removed", "lender"), ("frozen", "lender2"), ("rekeyed", "lender")]
    absences += [("killed", "lender2")]

    with rereading(pool["borrower"]):
        pair_with(pool, "lender").await_hits()
        for fault, name in absences:
            pair = pair_with(pool, name)
            with {**FAULTS, **POOL_FAULTS}[fault](pair):
                assert pair.await_hits_from_others() > 0
            pair.await_hits()

    for name in ("lender", "lender2"):
        assert counters(pool[name])["lend_served"] > 0


def test_a_crash_is_reported_and_cuts_no_others_off(user, pool):
    _, err = user.run("exec", "--vm", "lender", "--cmd", "echo c >/proc/sysrq-trigger", status=1)
    assert b"lender crashed" in err
    assert "panic" in [fault.kind for fault in pool["lender"].take_faults()]

    with rereading(pool["borrower"]):
        pair_with(pool, "lender2").await_hits()
    out, _ = user.run("status", "exec", "--vm", "lender2", "--cmd", "echo I am $HOSTNAME")
    for line in (b"borrower: running", b"lender: crashed", b"lender2: running", b"I am lender2"):
        assert line in out
