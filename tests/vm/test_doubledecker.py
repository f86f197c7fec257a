"""DoubleDecker's pools and stores, beneath real guests."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.proof import checker
from pagecommons.systems import cleancache
from support.cached_files import PAGE, PAGES
from support.doubledecker import LOAD, ROOT, SETTINGS, STORE_MIB, Group, listing, machine, store
from support.guests import eventually

STORES = ("memory", "ssd")


@pytest.fixture
def cluster(dd_cluster):
    return dd_cluster


@pytest.fixture
def guest(dd_guest):
    return dd_guest


@pytest.mark.parametrize("name", STORES)
def test_a_page_is_in_the_host_or_the_guest_but_not_both(cluster, guest, name):
    group = Group(guest, 100, store=name)
    file = group.store(PAGES)
    assert group.stat()["used"] == PAGES * PAGE <= store(cluster, name)["used"] * PAGE
    assert file.check() == PAGES
    assert group.stat()["used"] == 0


def test_a_cgroup_without_a_pool_uses_its_ancestor_s_and_counts_there(guest):
    parent = Group(guest, 100)
    child = Group(guest, parent=parent.path)
    file = child.store(PAGES)
    assert guest.read(f"{child.path}/memory.cleancache.weight") == "inherit\n"
    assert parent.stat()["used"] == PAGES * PAGE
    child.run(f"cat {file.path} >/dev/null")
    assert parent.stat()["hits"] == PAGES


def test_a_pool_s_pages_go_with_it_and_its_id_is_not_reused(cluster, guest):
    group = Group(guest, 100)
    file, first = group.store(PAGES), group.stat()["id"]
    assert any(found.get("id") == str(first) for _, found in listing(cluster))
    guest.run(f"rmdir {group.path}")
    assert eventually(lambda: all(found.get("id") != str(first) for _, found in listing(cluster)))
    assert Group(guest, 100).stat()["id"] > first
    assert file.check() == 0


@pytest.mark.parametrize("name", STORES)
def test_a_file_migrates_and_outlives_its_first_pool(guest, name):
    old, new = Group(guest, 100, store=name), Group(guest, 100)
    file = old.store(4 * PAGES)
    used = old.stat()["used"]
    guest.run(f"echo 3 3<{file.path} >{new.path}/memory.cleancache.migrate")
    assert (old.stat()["used"], new.stat()["used"]) == (0, used)
    guest.run(f"rmdir {old.path}")
    assert file.check() == used // PAGE > 3 * PAGES


def test_a_pool_that_changes_its_store_still_hits_in_the_old_one(cluster, guest):
    group = Group(guest, 100)
    first = group.store(PAGES)
    group.stat()
    guest.write(f"{group.path}/memory.cleancache.store", "ssd")
    second, number = group.store(PAGES), str(group.stat()["id"])
    # Each guest numbers its own pools.
    pools = [found for _, found in listing(cluster) if found.get("id") == number]
    assert (str(PAGES), str(PAGES)) in [(pool["memory_used"], pool["ssd_used"]) for pool in pools]
    assert (first.check(), second.check()) == (PAGES, PAGES)


def test_a_large_file_s_pages_go_with_it(dd_fast_guest):
    group = Group(dd_fast_guest, 100)
    file = group.store(8 * MIB // PAGE)
    assert group.stat()["used"] > 4 * MIB
    dd_fast_guest.run(f"rm {file.path}")
    assert eventually(lambda: group.stat()["used"] == 0)


def test_the_memory_store_gives_way_to_the_host(cluster, dd_fast_guest):
    group = Group(dd_fast_guest, 100)
    file = group.store(8 * MIB // PAGE)
    before = group.stat()["used"]
    assert before > 4 * MIB
    # This calls the shrinkers as reclaim does, without starving the guests.
    cluster["host"].write("/proc/sys/vm/drop_caches", "2")
    after = group.stat()
    assert after["used"] == before - after["evictions"] * PAGE < before
    assert file.check() == after["used"] // PAGE
    assert group.store(PAGES).check() == PAGES


@pytest.mark.parametrize(("mode", "name"), [("N", "memory"), ("Y", "memory"), ("N", "ssd")])
def test_a_streamer_evicts_its_neighbour_only_in_global_mode(cluster, dd_fast_guest, mode, name):
    cluster["host"].write(f"{SETTINGS}/global", mode)
    quiet, noisy = Group(dd_fast_guest, 100, store=name), Group(dd_fast_guest, 100, store=name)
    file = quiet.store(PAGES)
    for _ in range(4):
        noisy.store(STORE_MIB * MIB // PAGE // 2)
    assert noisy.stat()["evictions"] > 0
    assert file.check() == (PAGES if mode == "N" else 0)
    cluster["host"].write(f"{SETTINGS}/global", "N")


@pytest.mark.parametrize(
    ("name", "value"),
    [("weight", "10001"), ("weight", "-1"), ("weight", "x"), ("store", "tape"), ("migrate", "99")],
)
def test_a_bad_setting_is_refused(guest, name, value):
    group = Group(guest, 7)
    assert guest.run(f"echo {value} >{group.path}/memory.cleancache.{name}", check=False).status
    assert guest.read(f"{group.path}/memory.cleancache.weight") == "7\n"


def test_the_host_weighs_a_machine_by_its_process(cluster, guest):
    host, pid = cluster["host"], guest.nest.pid
    host.write("/proc/doubledecker", f"{pid} 300")
    assert int(machine(cluster, pid)["memory_entitlement"]) == STORE_MIB * MIB // PAGE * 3 // 4
    host.write("/proc/doubledecker", f"{pid} 100")
    for bad in ("1 100", f"{pid} 10001", f"{pid}"):
        assert host.run(f"echo {bad} >/proc/doubledecker", check=False).status


def test_a_guest_outlasts_the_host_s_module(cluster, guest):
    group = Group(guest, 42)
    file = group.store(PAGES)
    assert group.stat()["used"]
    cluster["host"].run("rmmod doubledecker_host")
    assert file.check() == 0
    cluster["host"].run(LOAD)
    assert eventually(lambda: any(found.get("weight") == "42" for _, found in listing(cluster)))
    assert group.store(PAGES).check() == PAGES


@pytest.mark.parametrize("name", STORES)
def test_the_model_checker_passes(cluster, guest, name):
    def pool_hits():
        pools = (found for _, found in listing(cluster) if found.get("store") == name)
        return sum(int(pool["hits"]) for pool in pools)

    guest.write(f"{ROOT}/memory.cleancache.store", name)
    try:
        guest.read(f"{ROOT}/memory.cleancache.stat")
        before, reads = pool_hits(), store(cluster, "ssd")["reads"]
        report = checker.run(guest, checker.Check(seed=7, operations=300, files=3, file_size=MIB))
        assert not report.failure
        assert pool_hits() - before > 300
        assert name == "memory" or store(cluster, "ssd")["reads"] - reads > 100
        assert cleancache.counters(guest)["corrupt"] == 0
    finally:
        guest.write(f"{ROOT}/memory.cleancache.store", "memory")
