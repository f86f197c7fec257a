"""An experiment of topology `host`, whose every count is known."""

from typing import ClassVar

import pytest

from pagecommons.base.metric import Metric
from pagecommons.results import store
from pagecommons.systems import system
from support.experiments import run_experiment

# Each guest has read its file before.  guest2 waits for the event, which takes its cache away.
FILE = """\
topology = "host"
repeats = 1
guests.guest1.memory = "128 MiB"
guests.guest2.memory = "128 MiB"
guests.host.disk = "ssd"
systems.probe = {}
events.off = {at = "0 s", guests.guest2 = {host_cache = "off", run = ["touch /tmp/off"]}}
"""
WORKLOAD = """
[workloads.{vm}]
kind = "command"
vm = "{vm}"
files = ["blocks"]
may_fit_cache = true
warmup_rounds = 1
command = "{wait}dd if=blocks of=/dev/null bs=64K iflag=direct 2>&1"
ops_pattern = '^(\\d+)\\+0 records in'
"""
WAIT = "while test -e /tmp/warm -a ! -e /tmp/off; do sleep 0.1; done; touch /tmp/warm; "


class Probe(system.System):
    METRICS: ClassVar = {"sites": Metric("workloads", "higher")}
    NEEDS_PATCHES: ClassVar = False

    def apply(self, cluster):
        pass

    def survey(self, cluster, sites):
        found = {site.guest.name: {"sites": 1} for site in sites.values()}
        return found | {"host": {"sites": len(sites)}}


@pytest.mark.thorough
def test_reads_are_counted_above_and_beneath_the_hosts_cache(host_testbed, tmp_path, monkeypatch):
    monkeypatch.setitem(system.available(), "probe", Probe)
    (tmp_path / "blocks").write_bytes(b"x" * 65536 * 100)
    waits = {"guest1": "", "guest2": WAIT}
    text = FILE + "".join(WORKLOAD.format(vm=vm, wait=wait) for vm, wait in waits.items())
    run, value = run_experiment(text, host_testbed, tmp_path)

    for vm, from_disk in (("guest1", 0), ("guest2", 1), ("host", 0.5)):
        assert value[vm, "guest_reads_per_op"] == pytest.approx(1, abs=0.1)
        assert value[vm, "disk_reads_per_op"] == pytest.approx(from_disk, abs=0.1)
    assert value["host", "host_miss_pct"] == pytest.approx(50, abs=5)
    rates = value["guest1", "ops_per_s"] + value["guest2", "ops_per_s"]
    assert value["host", "ops_per_s"] == pytest.approx(rates, rel=0.001)
    assert [value[vm, "sites"] for vm in ("guest1", "guest2", "host")] == [1, 1, 2]
    assert store.read_record(run)["nesting"]["qemu"]
