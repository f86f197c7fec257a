"""The `boot` fixture fails a test that passes while its guest's kernel complains."""

import shutil
import subprocess
import sys
from pathlib import Path

INNER = """
import pytest

WARN = "<4>WARNING: CPU: 0 PID: 1 at mm/vmscan.c:1"

@pytest.fixture(scope="module")
def guest(boot):
    return boot()["guest"]

def test_unclaimed(guest):
    guest.write("/dev/kmsg", WARN + "\\n")

def test_claimed(guest):
    guest.write("/dev/kmsg", WARN + "\\n")
    assert len(guest.take_faults()) == 1
"""


def test_only_the_test_that_caused_a_fault_fails(kernel, image, accelerator, tmp_path):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_inner.py").write_text(INNER)
    (tmp_path / "support").symlink_to(Path(__file__).parents[1] / "support")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--color=no", f"--basetemp={tmp_path / 'tmp'}"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert "FAILED test_inner.py::test_unclaimed" in result.stdout
    assert "1 failed, 1 passed in" in result.stdout
