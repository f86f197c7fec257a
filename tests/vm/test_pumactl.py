"""Two guests that pumactl alone sets up."""

import json
import re

import pytest

from pagecommons.base.units import MIB
from pagecommons.systems.puma import PORT
from support.batch import together
from support.cached_files import PAGE, PAGES, PUMA, File
from support.guests import eventually

CONFIG = "/etc/puma/puma.conf"
# A busy host must not turn hits into misses.
PATIENT = "get_timeout_ms = 20000\nlatency_control = 0\n"


@pytest.fixture(scope="module")
def pair(boot):
    cluster = boot("pair", memory=192 * MIB)
    borrower, lender = cluster["borrower"], cluster["lender"]
    key = lender.run("pumactl key new && cat /etc/puma/key").stdout
    borrower.run("mkdir /etc/puma && install -m 600 /dev/null /etc/puma/key")
    borrower.write("/etc/puma/key", key)
    lender.write(CONFIG, f"listen = {lender.address}:{PORT}\ndetectors = none\n")
    borrower.write(CONFIG, f"peer big = {lender.address}:{PORT}\n{PATIENT}")
    return borrower, lender


@pytest.fixture
def started(pair):
    for guest in reversed(pair):
        guest.run("pumactl start")
    await_peer(pair[0], "connected", "none")
    return pair


def status(guest):
    return json.loads(guest.run("pumactl status --json").stdout)


def await_peer(borrower, *wanted):
    def peers():
        return [(peer["state"], peer["reason"]) for peer in status(borrower)["peers"]]

    assert eventually(lambda: peers() == [wanted]), peers()


def evicted_file(borrower):
    with together(borrower):
        file = File(borrower)
        file.evict()
    return file


def complaint(guest, command):
    result = guest.run(command, check=False)
    assert result.status == 1
    return result.stderr


def test_pages_hit_also_after_a_second_start_and_status_shows_them(started):
    borrower, lender = started
    file = evicted_file(borrower)
    for guest in started:
        guest.run("pumactl start")
    assert file.check() == PAGES

    borrowing, lending = status(borrower), status(lender)
    assert borrowing["hits"] >= PAGES
    assert min(borrowing["hit_pct"], borrowing["hit_latency_us"]) > 0
    assert borrowing["borrowed_bytes"] == borrowing["peers"][0]["borrowed_bytes"] == PAGES * PAGE
    (client,) = lending["borrowers"]
    assert client["address"].startswith(f"{borrower.address}:")
    assert lending["lent_bytes"] == client["lent_bytes"] == PAGES * PAGE
    assert re.search(r"(?m)^big .* connected ", borrower.run("pumactl status").stdout)


def test_status_says_why_a_peer_is_not_used(started):
    borrower, lender = started
    lender.run("pumactl set lend_paused 1")
    assert status(lender)["lend_state"] == "manual"
    await_peer(borrower, "connected", "lender-manual")

    lender.run("pumactl key new --force /tmp/other && pumactl key load /tmp/other")
    await_peer(borrower, "connecting", "wrong-key")
    assert eventually(lambda: status(lender)["dropped"]["auth_failures"])


def test_single_commands_set_up_a_pair_and_a_refused_one_leaves_it_working(started):
    borrower, lender = started
    # Our own listener is in the way of this move.
    lender.run(f"pumactl lend 0.0.0.0:{PORT}")
    borrower.run(f"pumactl peer remove big && pumactl peer add new {lender.address}:{PORT}")
    before = lender.run("pumactl get").stdout
    lender.write("/tmp/wrong.conf", f"pause_ms = 100\nlisten = {borrower.address}:{PORT}\n")
    assert "no such address" in complaint(lender, "pumactl start /tmp/wrong.conf")
    assert lender.run("pumactl get").stdout == before
    await_peer(borrower, "connected", "none")
    assert evicted_file(borrower).check() == PAGES

    nobody = "setpriv --reuid=65534 pumactl"
    assert "only root" in complaint(lender, f"{nobody} lend off")
    assert json.loads(lender.run(f"{nobody} status --json").stdout)["key"] == "unknown"


def test_stop_unloads_and_pumactl_knows_the_modules_settings_and_defaults(started):
    borrower, _ = started
    borrower.run("pumactl stop && pumactl stop && [ ! -e /sys/module/puma ]")
    assert "not loaded" in complaint(borrower, "pumactl status")

    fresh = borrower.run("modprobe puma && pumactl get").stdout
    assert borrower.run("pumactl start /dev/null && pumactl get").stdout == fresh
    writable = borrower.run(f"find {PUMA} -maxdepth 1 -type f -perm -u+w -printf '%f '").stdout
    assert {"key", *re.findall(r"(?m)^\w+", fresh)} == set(writable.split())
