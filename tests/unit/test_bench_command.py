"""`bench` on the command line, as far as it gets without a guest."""

import os
import subprocess
import sys

import pytest


@pytest.fixture
def invoke(tmp_path):
    def invoke(*words):
        return subprocess.run(
            [sys.executable, "-m", "pagecommons", *words],
            cwd=tmp_path,
            env={**os.environ, "PAGECOMMONS_CACHE": str(tmp_path / "cache")},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
        )

    return invoke


def test_list(invoke):
    done = invoke("bench", "--list")
    assert done.returncode == 0
    assert "puma-randread: " in done.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--experiment", "bad.toml"], "bad.toml: repeat: unknown key. Did you mean 'repeats'?"),
        (["--experiment", "absent.toml"], "absent.toml: No such file"),
        (["--scale", "quik"], "Did you mean 'quick'?"),
        (["--repeat", "many"], "--repeat needs a whole number"),
        (["--kernel", "stock"], "variant 'puma' needs puma"),
        (["--out", "used"], "used already holds run.json"),
    ],
    ids=lambda value: value[1] if isinstance(value, list) else "",
)
def test_a_mistake_is_named_before_any_build(invoke, tmp_path, options, message):
    (tmp_path / "bad.toml").write_text("repeat = 3\n")
    (tmp_path / "used").mkdir()
    (tmp_path / "used" / "run.json").write_text("{}")
    done = invoke("build", "boot", "bench", *options)
    assert done.returncode == 1
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not list((tmp_path / "cache").glob("kernel*"))
