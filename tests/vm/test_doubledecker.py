"""DoubleDecker's memory store, beneath real guests.  The tests share a host on the debug kernel."""

import itertools

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec, host_for, power
from pagecommons.proof import checker
from pagecommons.systems import cleancache
from support.batch import ask
from support.cached_files import PAGE, PAGES, File
from support.guests import eventually

SETTINGS = "/sys/module/doubledecker_host/parameters"
ROOT = "/sys/fs/cgroup"
STORE_MIB = 16
_serials = itertools.count()


def join(guest):
    guest.run("modprobe doubledecker_guest")
    cleancache.skip_system_disks(guest)
    cleancache.switch(guest, True)


@pytest.fixture(scope="module")
def cluster(boot_debug):
    guests = [
        GuestSpec("guest1", memory=384 * MIB, kernel="debug"),
        GuestSpec("guest2", memory=128 * MIB, kernel="perf"),
    ]
    booted = boot_debug(host_for(guests), *guests)
    booted["host"].run(f"modprobe doubledecker_host memory_mib={STORE_MIB}")
    for spec in guests:
        join(booted[spec.name])
    return booted


@pytest.fixture
def guest(cluster):
    yield cluster["guest1"]
    ask(cluster["guest1"], f"rm -f /data/file-*; rmdir {ROOT}/pool-*/* {ROOT}/pool-* 2>&-; :")


def listing(cluster):
    """Return the host's lines, each as its kind and its fields."""
    lines = (line.split() for line in cluster["host"].read("/proc/doubledecker").splitlines())
    return [(kind, dict(word.split("=") for word in words)) for kind, *words in lines]


def machine(cluster, pid):
    return next((found for _, found in listing(cluster) if found.get("pid") == str(pid)), None)


def used(cluster, pid):
    return int(machine(cluster, pid)["used"])


class Group:
    def __init__(self, guest, weight=None, parent=ROOT):
        self.guest, self.path = guest, f"{parent}/pool-{next(_serials)}"
        guest.run(f"echo +memory >{parent}/cgroup.subtree_control && mkdir {self.path}")
        if weight is not None:
            guest.write(f"{self.path}/memory.cleancache.weight", str(weight))

    def run(self, command):
        return ask(self.guest, f"sh -c 'echo $$ >{self.path}/cgroup.procs && {command}'")

    def store(self, pages):
        """Return a file whose pages this cgroup has written, and then evicted."""
        file = File(self.guest, PAGE)
        file.truncate(0)
        self.run(f"{file.write_command(0, pages * PAGE)} && fileop evict {file.path}")
        return file

    def stat(self):
        lines = self.guest.read(f"{self.path}/memory.cleancache.stat").splitlines()
        return {name: int(value) for name, value in map(str.split, lines)}


def test_a_page_is_in_the_host_or_the_guest_but_not_both(guest):
    group = Group(guest, 100)
    file = group.store(PAGES)
    assert group.stat()["used"] == PAGES * PAGE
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


def test_a_file_migrates_and_outlives_its_first_pool(guest):
    old, new = Group(guest, 100), Group(guest, 100)
    file = old.store(4 * PAGES)
    used = old.stat()["used"]
    guest.run(f"echo 3 3<{file.path} >{new.path}/memory.cleancache.migrate")
    assert (old.stat()["used"], new.stat()["used"]) == (0, used)
    guest.run(f"rmdir {old.path}")
    assert file.check() == used // PAGE > 3 * PAGES


@pytest.mark.parametrize("mode", ["N", "Y"])
def test_a_streamer_evicts_its_neighbour_only_in_global_mode(cluster, guest, mode):
    cluster["host"].write(f"{SETTINGS}/global", mode)
    quiet, noisy = Group(guest, 100), Group(guest, 100)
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
    assert int(machine(cluster, pid)["entitlement"]) == STORE_MIB * MIB // PAGE * 3 // 4
    host.write("/proc/doubledecker", f"{pid} 100")
    for bad in ("1 100", f"{pid} 10001", f"{pid}"):
        assert host.run(f"echo {bad} >/proc/doubledecker", check=False).status


def test_a_guest_outlasts_the_host_s_module(cluster, guest):
    group = Group(guest, 42)
    file = group.store(PAGES)
    assert group.stat()["used"]
    cluster["host"].run("rmmod doubledecker_host")
    assert file.check() == 0
    cluster["host"].run(f"modprobe doubledecker_host memory_mib={STORE_MIB}")
    assert eventually(lambda: any(found.get("weight") == "42" for _, found in listing(cluster)))
    assert group.store(PAGES).check() == PAGES


def test_the_model_checker_passes(guest):
    before = cleancache.counters(guest)
    report = checker.run(guest, checker.Check(seed=7, operations=300, files=3, file_size=MIB))
    assert not report.failure
    after = cleancache.counters(guest)
    assert after["hits"] - before["hits"] > 300
    assert after["corrupt"] == 0


def test_a_machine_that_is_reset_frees_its_share_and_keeps_its_weight(cluster, guest):
    pid = guest.nest.pid
    cluster["host"].write("/proc/doubledecker", f"{pid} 70")
    Group(guest, 100).store(PAGES)
    assert eventually(lambda: used(cluster, pid) >= PAGES)
    power.cut(guest)
    assert eventually(lambda: used(cluster, pid) == 0)
    power.restore(guest)
    join(guest)
    assert Group(guest, 100).store(PAGES).check() == PAGES
    assert machine(cluster, pid)["weight"] == "70"


def test_a_machine_that_is_killed_frees_its_share(cluster):
    guest = cluster["guest2"]
    group = Group(guest, 100)
    # It may have yet to notice that the host's module is another.
    assert eventually(lambda: group.stat()["entitlement"])
    group.store(PAGES)
    pid = guest.nest.pid
    assert group.stat()["used"] and used(cluster, pid) >= PAGES
    guest.kill()
    assert eventually(lambda: machine(cluster, pid) is None)
    lines = listing(cluster)
    assert int(lines[0][1]["used"]) == sum(int(f["used"]) for kind, f in lines if kind == "vm")
