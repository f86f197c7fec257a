"""`nightly`, with real steps and real guests."""

import json

import pytest

from pagecommons.base import junit, process, project

pytestmark = pytest.mark.thorough

EXPERIMENT = """
format = 1
description = "a guest reads its disk"
topology = "single"
guests.guest = {{ memory = "96 MiB", disk = "native" }}
variants.off = {{}}

[workloads.fio]
pattern = "random"
block_size = "{}"
file_size = "1 x RAM"
duration = "1 s"
"""


def test_a_night_makes_a_baseline_and_the_next_is_held_to_it(testbed, tmp_path):
    history, file = tmp_path / "history", tmp_path / "reads.toml"

    def run(*words):
        done = process.run([*project.command(), *words, "--history", history], check=False)
        assert "Traceback" not in done.stderr
        return done

    def night(block_size):
        file.write_text(EXPERIMENT.format(block_size))
        sizes = ["--scale", "smoke", "--repeat", "2", "--accel", testbed.accelerator]
        return run("nightly", "--only", "experiments", "--experiment", file, *sizes)

    first = night("4 KiB")
    assert first.returncode == 0, first.stdout + first.stderr
    assert "this run has become that" in first.stdout
    assert [case.result for case in junit.read(history / "latest/junit.xml")] == ["passed"] * 2
    record = json.loads((history / "baseline/smoke/reads/default/0001/run.json").read_text())
    assert [trial["status"] for trial in record["trials"]] == ["complete"] * 2
    assert "reads:default: ops_per_s in guest" in (history / "trend.html").read_text()

    second = night("8 KiB")
    assert second.returncode == 4, second.stdout + second.stderr
    assert "block_size: 4096 -> 8192" in second.stdout
    assert "the baseline is now night 2" in run("baseline.accept").stdout
