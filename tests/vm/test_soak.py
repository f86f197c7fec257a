"""`soak` in real guests."""

import json
import os
import subprocess
import sys

import pytest

from pagecommons.base.units import MIB
from pagecommons.proof import soak_tools

PATIENCE_S = 1800


def test_a_short_soak_passes_and_reports_what_it_did(debug_kernel, image, tmp_path):
    out = tmp_path / "a soak, $(quoted)"
    options = ["--minutes", "0.3", "--filesystem", "xfs", "--seed", "86", "--out", out]
    options += ["--topology", "pool"]
    accelerator = ["--accel", os.environ.get("PAGECOMMONS_TEST_ACCEL") or "auto"]

    done = subprocess.run(
        [sys.executable, "-m", "pagecommons", "soak", *options, *accelerator],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )

    assert done.returncode == 0, done.stderr
    report = json.loads((out / "soak.json").read_text())
    assert (report["status"], report["kernel"]["flavour"]) == ("passed", "debug")
    (result,) = report["results"]
    assert result["mismatches"] == result["warnings"] == 0
    assert result["hits"] > 0
    assert result["lender_hits"]["lender"] > 0
    assert result["lender_hits"]["lender2"] > 0
    # This seed's first fault.
    assert result["faults"]["removed"] == 1
    assert result["hits_while_away"] > 0
    assert f"{result['hits']:,}" in done.stdout
    for tool in ("fscheck", "fio", "stress-ng"):
        # In a slow guest, stress-ng's few seconds may be over before its first operation.
        assert result["operations"][tool] > 0 or tool == "stress-ng"
        assert (out / "xfs" / f"{tool}.log").stat().st_size
    assert "XFS (vdc): Mounting" in (out / "xfs" / "borrower.console").read_text()


@pytest.fixture(scope="module")
def guest(boot):
    guest = boot(memory=128 * MIB)["guest"]
    guest.run(soak_tools.SETUP)
    return guest


def outcome(guest, run):
    return run.parse(guest.run(run.command, timeout=PATIENCE_S, check=False))


@pytest.mark.parametrize(
    "stressor", dict.fromkeys(soak_tools.STRESSORS), ids=lambda options: options.split()[0][2:]
)
def test_the_guests_stress_ng_takes_each_stressor(guest, stressor):
    """A short soak gets to only one of them."""
    assert not outcome(guest, soak_tools.stress(1, 1, stressor)).failure


def test_fio_notices_a_page_in_the_wrong_place(guest):
    assert not outcome(guest, soak_tools.fio_fill()).failure
    # In some blocks, the first page also takes the place of the second.
    guest.run(
        "for page in $(seq 0 256 2047); do dd if=/data/fio.steady of=/data/fio.steady "
        "bs=4K count=1 skip=$page seek=$((page + 1)) conv=notrunc status=none; done"
    )
    found = outcome(guest, soak_tools.fio_verify(1, 60, 1))

    assert found.mismatches == 1
    assert "verify failed at file /data/fio.steady" in found.failure
