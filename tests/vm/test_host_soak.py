"""DoubleDecker's soak in real guests."""

import json
from dataclasses import replace

from pagecommons.machine import HOST
from pagecommons.proof import soak
from pagecommons.proof.soak_host import HostSoak
from pagecommons.proof.soak_plan import Plan
from pagecommons.proof.soak_report import Report


def test_a_short_soak_of_both_stores_passes(host_testbed, debug_kernel, tmp_path):
    def start(specs, logs):
        """Only the host runs the debug kernel, which would take its guests minutes."""
        flavour = host_testbed.kernel.flavour
        testbed = replace(host_testbed, kernel=debug_kernel, named=host_testbed.kernels)
        inner = (replace(spec, kernel=flavour) for spec in specs if spec.name != HOST)
        return testbed.start([specs[0], *inner], logs)

    plan = Plan(0.25, ("ext4",), 0, "host")
    report = Report(tmp_path, plan, {})
    soak.run(plan, start, report, HostSoak)

    saved = json.loads((tmp_path / "soak.json").read_text())
    (result,) = saved["results"]
    assert saved["status"] == "passed"
    assert result["mismatches"] == result["warnings"] == result["counters"]["corrupt"] == 0
    assert min(result["store_hits"]["memory"], result["store_hits"]["ssd"]) > 0
    assert sum(result["store_hits"].values()) <= result["hits"]
    # This seed's first fault, and every soak's last.
    assert result["faults"]["ssd-overwritten"] == result["faults"]["neighbour-killed"] == 1
    assert result["ssd"]["corrupt"] > 0
    assert min(result["operations"]["fscheck"], result["operations"]["fio"]) > 0
    assert f"ssd {result['store_hits']['ssd']:,})" in report.summary()
