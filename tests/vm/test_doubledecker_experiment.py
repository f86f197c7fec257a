"""An experiment with a pool in each of DoubleDecker's stores."""

import csv

from pagecommons.base.units import MIB
from support.experiments import run_experiment

# Each workload has twice its limit in data, which it has read before, and checks.
FILE = """\
topology = "host"
repeats = 1
guests.guest1 = {memory = "128 MiB", host_cache = "off"}
events.weigh = {at = "0 s", systems.doubledecker = {weights.guest1 = 7, pools.near.weight = 9}}

[systems.doubledecker]
memory = "32 MiB"
ssd = "64 MiB"
ssd_timeout = "60 s"
settle = "0 s"
pools = {near = {}, far.store = "ssd"}
"""
WORKLOAD = """
[workloads.{name}]
kind = "command"
size = "16 MiB"
prepare_command = "head -c $SIZE /dev/urandom >file; cksum file >sum"
command = "cksum file | cmp - sum"
warmup_rounds = 1
memory_limit = "8 MiB"
"""


def test_each_pool_is_served_by_its_store_and_not_by_the_disk(host_testbed, tmp_path):
    text = FILE + "".join(WORKLOAD.format(name=name) for name in ("near", "far"))
    run, value = run_experiment(text, host_testbed, tmp_path)

    for name in ("near", "far"):
        assert value["guest1", f"{name}.disk_read_bytes_per_op"] < 4 * MIB
        assert value["guest1", f"{name}.evictions"] == 0
        assert 4 < value["guest1", f"{name}.pool_used_mib"] < 17
        assert value["guest1", f"{name}.pool_hit_pct"] > 10
    assert 4 < value["host", "ssd_used_mib"] < 17
    assert 0 < value["host", "exits_per_page"] < 1
    assert value["host", "host_metadata_mib_per_gib"] > 0
    # `near` is due all of the memory store, and has data for a quarter to a half of it.
    assert 45 < value["host", "share_error_pct"] < 90

    with (run / "trials/default/off/1/series.csv").open() as stream:
        last = {r["counter"]: int(r["value"]) for r in csv.DictReader(stream) if r["vm"] == "host"}
    assert last["ssd.read_bytes"] > 4 * MIB
    assert sorted(v for name, v in last.items() if name.endswith(".weight")) == [0, 7, 9, 100]
