"""DoubleDecker's soak in real guests."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.debug_host

PATIENCE_S = 1800


def test_a_short_soak_of_both_stores_passes(kernel, debug_kernel, image, tmp_path):
    options = ["--minutes", "0.25", "--filesystem", "ext4", "--seed", "0", "--out", tmp_path]
    # Debug guests inside the host would take minutes to boot.
    options += ["--topology", "host", "--guest-kernel", "perf"]
    accelerator = [
        "--accel",
        "tcg" if os.environ.get("PAGECOMMONS_TEST_ACCEL") == "tcg" else "auto",
    ]

    done = subprocess.run(
        [sys.executable, "-m", "pagecommons", "soak", *options, *accelerator],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )

    assert done.returncode == 0, done.stderr
    saved = json.loads((tmp_path / "soak.json").read_text())
    (result,) = saved["results"]
    assert (saved["status"], saved["kernel"]["flavour"]) == ("passed", "debug")
    assert result["mismatches"] == result["warnings"] == result["counters"]["corrupt"] == 0
    assert min(result["store_hits"]["memory"], result["store_hits"]["ssd"]) > 0
    assert sum(result["store_hits"].values()) <= result["hits"]
    # This seed's first fault, and every soak's last.
    assert result["faults"]["ssd-overwritten"] == result["faults"]["neighbour-killed"] == 1
    assert result["ssd"]["corrupt"] > 0
    assert min(result["operations"]["fscheck"], result["operations"]["fio"]) > 0
    assert f"ssd {result['store_hits']['ssd']:,})" in done.stdout
