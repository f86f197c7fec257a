"""ddctl, against the real modules.  tests/unit/test_ddctl.py has each of its messages."""

import json
import re

from pagecommons.base.units import MIB
from support.cached_files import PAGE, PAGES
from support.doubledecker import SETTINGS, SSD, STORE_MIB, Group, await_host

SPARE = "/dev/loop1"
BYTES = PAGES * PAGE


def status(host):
    return json.loads(host.run("ddctl status --json").stdout)


def vm_of(host, guest):
    return next(vm for vm in status(host)["vms"] if vm["pid"] == guest.nest.pid)


def pool_of(group):
    pools = json.loads(group.guest.run("ddctl pool list --json").stdout)["pools"]
    return next((pool for pool in pools if group.path.endswith(pool["cgroup"])), None)


def complaint(guest, words):
    result = guest.run(f"ddctl {words}", check=False)
    assert result.status == 1
    return result.stderr


def test_pools_that_it_sets_up_hit_and_show_on_both_sides(dd_cluster, dd_guest):
    host, guest = dd_cluster["host"], dd_guest
    await_host(guest)
    old, new = Group(guest), Group(guest)
    guest.run(f"ddctl pool store {old.path} ssd && ddctl pool weight {new.path} 300")
    file = old.store(PAGES)
    assert pool_of(old)["used_bytes"] == BYTES
    guest.run(f"ddctl pool migrate {new.path} {file.path} && ddctl pool destroy {old.path}")
    assert pool_of(old) is None

    inside, vm = pool_of(new), vm_of(host, guest)
    (outside,) = (pool for pool in vm["pools"] if pool["id"] == inside["id"])
    assert (vm["name"], inside["used_bytes"]) == ("guest1", BYTES)
    assert (outside["weight"], outside["used_bytes"]) == (300, {"memory": 0, "ssd": BYTES})
    assert inside["entitlement_bytes"] == outside["entitlement_bytes"] > 0
    assert re.search(rf"(?m)^    pool {inside['id']} +300 ", host.run("ddctl status").stdout)
    new.run(f"cat {file.path} >/dev/null")
    assert pool_of(new)["hits"] == PAGES

    assert "give it weight 0" in complaint(guest, "pool destroy /")
    assert "does not store this file" in complaint(guest, "pool migrate / /proc/version")
    assert "this is a guest" in complaint(guest, "status")


def test_it_sets_the_host_s_stores_and_weights(dd_cluster):
    host, guest = dd_cluster["host"], dd_cluster["guest1"]
    before, limit = status(host), host.read(f"{SETTINGS}/max_vm_pages").strip()
    weight = vm_of(host, guest)["weight"]
    host.run(f"truncate -s 26M /data/spare && losetup {SPARE} /data/spare && echo data >{SPARE}")
    try:
        assert "more than this machine's memory" in complaint(host, "memory size 1T")
        assert "runs no KVM guest" in complaint(host, "vm weight 1 100")
        assert f"{SSD} is attached already" in complaint(host, f"ssd attach {SPARE}")
        host.run("ddctl ssd detach")
        assert "--force" in complaint(host, f"ssd attach {SPARE}")
        assert "in use" in complaint(host, "ssd attach $(findmnt -no SOURCE /data)")
        assert "not a block device" in complaint(host, "ssd attach /data/spare")

        changes = [f"ssd attach --force {SPARE}", "ssd size all", "memory size 8M", "mode global"]
        changes += [f"vm weight {guest.nest.pid} 300", "vm limit 9M"]
        host.run(" && ".join(f"ddctl {change}" for change in changes))
        found = status(host)
        assert (found["mode"], found["vm_limit_bytes"]) == ("global", 9 * MIB)
        assert [store["capacity_bytes"] for store in found["stores"].values()] == [
            8 * MIB,
            12 * MIB,
        ]
        assert (found["stores"]["ssd"]["device"], vm_of(host, guest)["weight"]) == (SPARE, 300)
    finally:
        undo = ["ssd detach", f"ssd attach {SSD}", f"ssd size {STORE_MIB}M"]
        undo += [f"memory size {STORE_MIB}M", f"mode {before['mode']}"]
        undo += [f"vm weight {guest.nest.pid} {weight}"]
        host.run(" && ".join(f"ddctl {change}" for change in undo))
        host.run(f"echo {limit} >{SETTINGS}/max_vm_pages; losetup -d {SPARE}; rm /data/spare")
