"""DoubleDecker with a guest that breaks the protocol, without its host, and beside PUMA."""

import time
from contextlib import contextmanager

import pytest

from pagecommons.base.units import MIB
from pagecommons.systems import cleancache
from pagecommons.systems.system import read_counters
from support import mock_peers
from support.cached_files import CLEANCACHE, PAGE, PAGES, PUMA, File
from support.doubledecker import LOAD, SETTINGS, STORE_MIB, Group, await_host, join, listing, tidy

STORES = ("memory", "ssd")
STORE_PAGES = STORE_MIB * MIB // PAGE
BATCH = 2 * MIB // PAGE
MAX_POOLS = 256
PRIED = 1024
# The guest's module asks for a host that often.
RETRY_S = 2


@pytest.fixture
def bare(dd_cluster):
    """guest2, without DoubleDecker's module."""
    guest = dd_cluster["guest2"]
    guest.run("rmmod doubledecker_guest")
    yield guest
    tidy(guest)
    guest.run(f"rmdir {PUMA}/peers/*; rmmod puma doubledecker_malformed", check=False)
    join(guest)
    await_host(guest)


@contextmanager
def logged(guest):
    """Yield a list that, after the block, holds what DoubleDecker has logged in it."""
    command, lines = "dmesg --notime | grep doubledecker; :", []
    before = len(guest.run(command).stdout.splitlines())
    yield lines
    lines += guest.run(command).stdout.splitlines()[before:]


@contextmanager
def vm_limit(host, pages):
    path = f"{SETTINGS}/max_vm_pages"
    before = host.read(path)
    host.write(path, str(pages))
    try:
        yield
    finally:
        host.write(path, before)


def accounts(cluster):
    """Check that pools add up to VMs, and those to stores.  Return the VMs by pid."""
    stores, machines, pools = {}, {}, []
    for kind, found in listing(cluster):
        if kind == "store":
            stores[found["name"]] = found
        elif kind == "vm":
            pools = []
            machines[int(found["pid"])] = {**found, "pools": pools}
        else:
            pools.append(found)
    for name in STORES:
        key = f"{name}_used"
        for vm in machines.values():
            assert int(vm[key]) == sum(int(pool[key]) for pool in vm["pools"])
        total = sum(int(vm[key]) for vm in machines.values())
        assert total == int(stores[name]["used"]) <= int(stores[name]["capacity"])
    return machines


def misbehave(cluster, guest, options):
    """Load the module of malformed calls, unload it, and return its counters."""
    with logged(guest) as lines:
        guest.run(f"modprobe doubledecker_malformed pry={PRIED} {options}", timeout=900)
    counted = read_counters(guest, "/sys/kernel/debug/doubledecker_malformed")
    assert counted.pop("violations") == 0, "\n".join(lines)
    held = accounts(cluster)[guest.nest.pid]
    assert all(int(held[f"{name}_used"]) for name in STORES)

    guest.run("rmmod doubledecker_malformed")
    left = accounts(cluster)[guest.nest.pid]
    assert (left["memory_used"], left["ssd_used"], left["pools"]) == ("0", "0", [])
    assert counted["ram_end"] == 128 * MIB
    assert (counted["pried"], counted["most_pools"]) == (3 * PRIED, MAX_POOLS)
    return counted


def test_malformed_calls_are_refused_and_cost_a_neighbour_nothing(dd_cluster, dd_guest, bare):
    host, neighbour = dd_cluster["host"], dd_guest
    # Its tickets start again from 1, so the other guest names them all.
    neighbour.run("rmmod doubledecker_guest")
    puts = cleancache.counters(neighbour)["puts"]
    join(neighbour)
    groups = [Group(neighbour, 100, store=name) for name in STORES]
    files = [group.store(PAGES) for group in groups]
    assert [group.stat()["used"] for group in groups] == [PAGES * PAGE] * 2
    assert cleancache.counters(neighbour)["puts"] - puts <= PRIED

    with vm_limit(host, 0):
        counted = misbehave(dd_cluster, bare, f"seed=1 calls=120 flood={STORE_PAGES + BATCH}")
    assert [name for name, count in counted.items() if not count] == []
    assert 2 * (STORE_PAGES - 2 * BATCH) < counted["most_pages"] <= 2 * (STORE_PAGES - PAGES)

    limit = BATCH + 100
    with vm_limit(host, limit):
        counted = misbehave(dd_cluster, bare, f"seed=2 calls=40 flood={limit}")
    assert counted["most_pages"] == limit
    assert counted["lost"]

    after = [group.stat() for group in groups]
    assert [(stat["used"], stat["evictions"]) for stat in after] == [(PAGES * PAGE, 0)] * 2
    assert [file.check() for file in files] == [PAGES] * 2


def test_a_guest_runs_uncached_until_its_host_has_the_module(dd_cluster, bare):
    host = dd_cluster["host"]
    host.run("rmmod doubledecker_host")
    try:
        with logged(bare) as lines:
            join(bare)
            group = Group(bare, 100)
            file = group.store(PAGES)
            assert file.check() == 0
            time.sleep(2 * RETRY_S)
            assert group.stat()["used"] == 0
        assert len(lines) == 1 and "running uncached" in lines[0]
    finally:
        with logged(bare) as lines:
            host.run(LOAD)
            await_host(bare)
        await_host(dd_cluster["guest1"])
    assert lines == ["doubledecker: connected to the host's cache"]
    assert group.store(PAGES).check() == PAGES


def test_puma_may_lend_beside_doubledecker_but_not_borrow(bare):
    join(bare)
    file = Group(bare, 100).store(PAGES)
    bare.run("modprobe puma && pumactl set detectors none")
    bare.write(f"{PUMA}/listen", mock_peers.LENDER)

    refusal = bare.run(f"pumactl peer add big {mock_peers.LENDER}", check=False)
    assert refusal.status == 1 and "cleancache has another backend" in refusal.stderr
    lines, drops = mock_peers.counted(bare, mock_peers.command("borrower", "honest"))
    assert mock_peers.total("served", lines) > 0 and not drops

    bare.run("pumactl stop && test ! -e /sys/module/puma")
    assert bare.read(f"{CLEANCACHE}/backend") == "doubledecker\n"
    assert file.check() == PAGES


def test_doubledecker_waits_until_puma_has_no_peers(bare):
    bare.run(mock_peers.SET_UP)
    lender = mock_peers.Store(bare, "honest", "")
    # Within one peer's share of PUMA's put pool, however slowly that drains.
    file = File(bare, 32 * PAGE)
    file.evict()

    with logged(bare) as lines:
        refusal = bare.run("modprobe doubledecker_guest", check=False)
    assert refusal.status and "busy" in refusal.stderr
    assert lines == ["doubledecker: cleancache has another backend, such as PUMA's borrower"]
    assert "backend is puma" in bare.run("ddctl pool list").stdout
    assert file.check() == file.pages

    lender.close()
    bare.run(f"rmdir {PUMA}/peers/*")
    join(bare)
    assert Group(bare, 100).store(PAGES).check() == PAGES
