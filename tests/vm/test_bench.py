"""`bench` in real guests: whole runs, and trials that must yield no sample."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from pagecommons.base.units import MIB
from pagecommons.experiments import dataset, loader, testbed
from pagecommons.experiments.trial import run_trial
from pagecommons.machine import GuestError
from pagecommons.results import store
from pagecommons.systems.system import InvalidTrialError
from pagecommons.workloads import fio
from pagecommons.workloads.workload import Stage

PATIENCE_S = 900

# The data set is that of puma-randread at scale smoke, so one image serves every test.
SMALL = """\
topology = "single"
repeats = 1
guests.guest.memory = "96 MiB"
workloads.fio = {file_size = "96 MiB", duration = "0.5 s"}
"""
AWKWARD = '=a "b" $(c) <script>'


def when_fio_runs(command):
    """Return TOML for a variant whose long measurement meets `command`."""
    script = f"(until pgrep -x fio; do sleep 0.2; done; {command}) >/dev/null 2>&1 &"
    return f'workloads.fio.duration = "1 h"\nguests.guest.setup = [{json.dumps(script)}]\n'


@pytest.fixture
def out(tmp_path):
    return tmp_path / "a run, $(quoted)"


@pytest.fixture
def bench(kernel, image, accelerator, out, tmp_path):
    @contextmanager
    def bench(*options, text=None):
        if text is not None:
            (tmp_path / "mine.toml").write_text(text)
            options = (*options, "--experiment", tmp_path / "mine.toml")
        common = ["--kernel", kernel.flavour, "--accel", accelerator, "--out", out]
        with subprocess.Popen(
            [sys.executable, "-m", "pagecommons", "bench", *common, *options],
            env={**os.environ, "STARTED_BY_TEST": str(tmp_path)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as command:
            try:
                yield command
            finally:
                command.kill()
        wait_until(lambda: not descendants(tmp_path), 30)

    return bench


def descendants(tmp_path):
    mark, found = f"STARTED_BY_TEST={tmp_path}\0".encode(), []
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if mark in environment.read_bytes():
                found.append(environment.parent.name)
    return found


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_smoke_run_of_the_main_experiment(bench, out, kernel, image, accelerator):
    variants = ["off"] if kernel.flavour == "stock" else ["off", "puma", "puma-exclusive"]
    with bench("--scale", "smoke", "--variant", ",".join(variants)) as command:
        stdout, stderr = command.communicate(timeout=PATIENCE_S)
    assert command.returncode == 0, stderr
    assert stdout == (out / "summary.txt").read_text()
    assert "\x1b" not in stdout + stderr

    record = store.read_record(out)
    assert (record["status"], record["accelerator"]) == ("complete", accelerator)
    assert record["kernel"]["modules_hash"] == kernel.modules_hash
    assert record["image"]["tools_hash"] == image.tools_hash
    # However fast or busy the host is, the server holds a random read for 6.5 ms.
    assert record["disks"][0]["random_read_ms"] > 6

    value = {(s.variant, s.metric): s.value for s in store.read_samples(out)}
    assert value["off", "disk_reads_per_op"] > 0.2
    for variant in variants[1:]:
        assert value["off", "puts_per_op"] == 0
        assert value[variant, "hits_per_op"] > 0
        assert value[variant, "disk_reads_per_op"] < value["off", "disk_reads_per_op"]

    assert all(min(each["pace_ms"]) > 0 for each in record["trials"])
    trial = out / record["trials"][0]["folder"]
    kept = {"borrower.console", "lender.console", "fio.warm.out", "fio.measure.out"}
    assert kept <= {path.name for path in trial.iterdir()}
    with (trial / "series.csv").open() as stream:
        series = {(row["vm"], row["counter"]) for row in csv.DictReader(stream)}
    assert {("borrower", "disk.reads"), ("lender", "vmstat.nr_free_pages")} <= series


def test_fio_dying_fails_the_run_and_keeps_earlier_samples(bench, out):
    text = f"{SMALL}[variants.{json.dumps(AWKWARD)}]\n[variants.dies]\n"
    with bench(text=text + when_fio_runs("kill -KILL $(pgrep -x fio)")) as command:
        _, stderr = command.communicate(timeout=PATIENCE_S)
    assert command.returncode == 1
    assert "variant dies, repeat 1 failed: fio ended with status" in stderr
    assert "Traceback" not in stderr
    assert store.read_record(out)["status"] == "failed"
    assert {sample.variant for sample in store.read_samples(out)} == {AWKWARD}


@pytest.mark.parametrize(
    ("number", "status"),
    [
        (signal.SIGTERM, "interrupted"),
        pytest.param(signal.SIGKILL, "running", marks=pytest.mark.thorough),
    ],
)
def test_a_signal_leaves_finished_samples_and_no_process(bench, out, tmp_path, number, status):
    text = f'{SMALL}[variants.short]\n[variants.long]\nworkloads.fio.duration = "1 h"\n'
    console = out / "trials/default/long/1/guest.console"
    with bench(text=text) as command:
        wait_until(
            lambda: command.poll() is not None or (console.exists() and console.stat().st_size),
            PATIENCE_S,
        )
        assert len(descendants(tmp_path)) > 2
        command.send_signal(number)
        _, stderr = command.communicate(timeout=PATIENCE_S)
    assert command.returncode != 0
    assert "Traceback" not in stderr
    assert store.read_record(out)["status"] == status
    assert {sample.variant for sample in store.read_samples(out)} == {"short"}


@pytest.mark.parametrize(
    ("variant", "error", "message"),
    [
        ('guests.guest.memory = "256 MiB"', InvalidTrialError, "fits in the guest's cache"),
        (
            'guests.guest.setup = ["cat /data/fio.data >/dev/null"]',
            InvalidTrialError,
            "starts warm",
        ),
        (when_fio_runs("echo c >/proc/sysrq-trigger"), GuestError, "panic"),
        (
            "guests.guest.setup = [\"echo '<0>BUG: made up by a test' >/dev/kmsg\"]",
            GuestError,
            "made up by a test",
        ),
    ],
    ids=["fits", "starts-warm", "panic", "console"],
)
def test_trials_that_yield_nothing(kernel, image, accelerator, tmp_path, variant, error, message):
    (tmp_path / "mine.toml").write_text(f"{SMALL}[variants.only]\n{variant}")
    experiment = loader.load(tmp_path / "mine.toml", "quick")
    (trial,) = experiment.trials()
    guests = testbed.Testbed(kernel, image, accelerator)
    run = store.create_at(tmp_path / "run")
    data_set = dataset.prepare(trial.setup.workload, experiment.seed, guests, run)
    with pytest.raises(error, match=message):
        run_trial(trial, guests, data_set, tmp_path)


def test_the_seed_decides_data_and_offsets(boot, tmp_path):
    """If fio ignored it, the measurement would replay the warm-up and find its pages cached."""
    guest = boot()["guest"]

    def data_and_offsets(seed):
        stage = Stage(guest, seed, tmp_path, "fio")
        fio.fill(stage, "/data/file", 2 * MIB)
        access = {"rw": "randread", "io_size": "64k", "randseed": seed, "write_iolog": "/tmp/log"}
        fio.execute(stage, "read", fio.job("read", filename="/data/file", **access), 120)
        assert int(guest.run("gzip </data/file | wc -c").stdout) > 0.95 * 2 * MIB
        script = "md5sum </data/file; grep -o ' read .*' /tmp/log | md5sum; rm /data/file /tmp/log"
        return guest.run(script).stdout.splitlines()

    first, again, other = map(data_and_offsets, (1, 1, 2))
    assert first == again
    assert not set(first) & set(other)
