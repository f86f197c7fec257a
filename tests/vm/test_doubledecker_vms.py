"""Machines that leave DoubleDecker.  The shared guest2 ends here, so these come last."""

from pagecommons.machine import power
from support.cached_files import PAGES
from support.doubledecker import Group, await_host, join, listing, machine, store, used
from support.guests import eventually


def test_a_machine_that_is_reset_frees_its_share_and_keeps_its_weight(dd_cluster, dd_guest):
    cluster, guest = dd_cluster, dd_guest
    pid = guest.nest.pid
    cluster["host"].write("/proc/doubledecker", f"{pid} 70")
    for name in ("memory", "ssd"):
        Group(guest, 100, store=name).store(PAGES)
    assert eventually(lambda: used(cluster, pid) >= 2 * PAGES)
    power.cut(guest)
    assert eventually(lambda: used(cluster, pid) == 0)
    power.restore(guest)
    join(guest)
    assert Group(guest, 100).store(PAGES).check() == PAGES
    assert machine(cluster, pid)["weight"] == "70"


def test_a_machine_that_is_killed_frees_its_share(dd_cluster):
    cluster, guest = dd_cluster, dd_cluster["guest2"]
    await_host(guest)
    group = Group(guest, 100)
    group.store(PAGES)
    pid = guest.nest.pid
    assert group.stat()["used"] and used(cluster, pid) >= PAGES
    guest.kill()
    assert eventually(lambda: machine(cluster, pid) is None)
    for name in ("memory", "ssd"):
        machines = (found for kind, found in listing(cluster) if kind == "vm")
        assert store(cluster, name)["used"] == sum(int(vm[f"{name}_used"]) for vm in machines)
