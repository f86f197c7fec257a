"""The runner's bookkeeping, with trials that need no guest."""

import itertools
from pathlib import Path

import pytest

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import MIB
from pagecommons.experiments import loader, runner, sampler, validity
from pagecommons.experiments.calibration import Calibration
from pagecommons.machine.disk import DiskCounters
from pagecommons.results import store
from pagecommons.results.store import Point
from pagecommons.systems.cleancache import Cleancache
from pagecommons.systems.puma import Puma
from pagecommons.systems.system import InvalidTrialError
from pagecommons.workloads.fio import Fio

PROVENANCE = {"kernel": {"release": "6.12", "flavour": "perf"}, "accelerator": "tcg", "qemu": "7.2"}
GOOD = {
    "off": {"ops_per_s": 100, "disk_reads_per_op": 1, "puts_per_op": 0},
    "puma": {"ops_per_s": 2000, "disk_reads_per_op": 0.01, "puts_per_op": 0.05},
    "puma-exclusive": {"ops_per_s": 1000, "disk_reads_per_op": 0.01, "puts_per_op": 1},
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(runner.provenance, "collect", lambda testbed: PROVENANCE)
    monkeypatch.setattr(runner.dataset, "prepare", lambda *_: Path("key/data.raw"))
    disk = Calibration("hdd", False, "ext4", 6.9, 80)
    monkeypatch.setattr(runner.calibration, "calibrate", lambda *_: disk)

    def run(measure, scale="quick"):
        monkeypatch.setattr(runner, "run_trial", lambda trial, *_: measure(trial))
        folder = store.create_at(tmp_path)
        runner.run(loader.load(loader.find("puma-randread"), scale), None, folder)
        return store.read_record(tmp_path)

    return run


def test_the_host_is_timed_on_both_sides_of_each_trial(run, monkeypatch):
    clock = itertools.count(1)
    monkeypatch.setattr(runner.pace, "measure", clock.__next__)
    record = run(lambda trial: next(clock) and GOOD[trial.setup.variant])
    assert [trial["pace_ms"] for trial in record["trials"][:2]] == [[1, 3], [4, 6]]


def test_table_of_a_complete_run(run, tmp_path):
    def measure(trial):
        metrics = GOOD[trial.setup.variant]
        return {**metrics, "ops_per_s": metrics["ops_per_s"] + 10 * (trial.repeat - 2)}

    record = run(measure)
    runner.check_targets(record)
    assert record["status"] == "complete"
    lines = [" ".join(line.split()) for line in (tmp_path / "summary.txt").read_text().split("\n")]
    assert "ops_per_s (ops/s) off 100 +/- 24.8 3 1.00x" in lines
    assert "puma 2,000 +/- 24.8 3 20.0x" in lines
    assert "puma: ops_per_s >= 10x off 20.0x met 35x" in lines
    assert "puma: puts_per_op <= 0.1x puma-exclusive 0.0500x met" in lines
    assert any(line.startswith("Accelerator tcg") for line in lines)
    assert any(line.startswith("Disk model hdd: 6.90 ms") for line in lines)


@pytest.mark.parametrize(
    ("worse", "scale", "fails"),
    [
        ({"disk_reads_per_op": 0.5}, "quick", True),
        ({"disk_reads_per_op": 0.5}, "smoke", False),
        ({"ops_per_s": 200}, "quick", False),
    ],
)
def test_only_a_counter_target_at_quick_fails_the_command(run, worse, scale, fails):
    figures = {**GOOD, "puma": GOOD["puma"] | worse}
    record = run(lambda trial: figures[trial.setup.variant], scale)
    assert [t["metric"] for t in record["targets"] if t["verdict"] == "missed"] == list(worse)
    if fails:
        with pytest.raises(PagecommonsError, match="missed: puma: disk_reads_per_op"):
            runner.check_targets(record)
    else:
        runner.check_targets(record)


@pytest.mark.parametrize(
    ("error", "run_status", "trial_status"),
    [
        (PagecommonsError("it died"), "failed", "failed"),
        (InvalidTrialError("no hit"), "failed", "invalid"),
        (KeyboardInterrupt(), "interrupted", "interrupted"),
    ],
)
def test_a_bad_trial_has_no_sample_and_loses_none(run, tmp_path, error, run_status, trial_status):
    def measure(trial):
        if trial.setup.variant == "puma":
            raise error
        return GOOD["off"]

    with pytest.raises((PagecommonsError, KeyboardInterrupt)) as caught:
        run(measure)
    assert str(error) in str(caught.value)
    record = store.read_record(tmp_path)
    assert record["status"] == run_status
    assert [trial["status"] for trial in record["trials"]] == ["complete", trial_status]
    assert [sample.variant for sample in store.read_samples(tmp_path)] == ["off"] * 3


def test_a_data_set_that_fits_is_invalid_unless_meant():
    meminfo = "MemTotal: 131072 kB\nMemAvailable:  102400 kB\nHugePages_Total: 0\n"
    validity.check_exceeds_cache(Fio(file_size="101M", duration="1s"), meminfo)
    validity.check_exceeds_cache(Fio(file_size="9M", duration="1s", may_fit_cache=True), meminfo)
    with pytest.raises(InvalidTrialError, match="99 MiB, fits in the guest's cache, 100 MiB"):
        validity.check_exceeds_cache(Fio(file_size="99M", duration="1s"), meminfo)


def test_a_cold_start_must_be_cold():
    cold, used = Fio(file_size="256M", duration="1s"), DiskCounters(9, 64 * MIB, 0, 0)
    validity.check_cold(cold, DiskCounters(20, MIB // 4, 1, 4096))
    validity.check_cold(Fio(file_size="256M", duration="1s", warmup_passes=1), used)
    with pytest.raises(InvalidTrialError, match="starts warm"):
        validity.check_cold(cold, used)


def test_puma_without_a_hit_is_invalid():
    Puma().check({"cleancache.hits": 1})
    with pytest.raises(InvalidTrialError):
        Puma().check({"cleancache.hits": 0, "cleancache.puts": 500})


def test_cleancache_metrics():
    change = {"cleancache.puts": 5, "cleancache.hits": 30, "cleancache.misses": 10}
    assert Cleancache.metrics(change, 50) == {"puts_per_op": 0.1, "hits_per_op": 0.6, "hit_pct": 75}
    assert Cleancache.metrics(dict.fromkeys(change, 0), 50) == {"puts_per_op": 0, "hits_per_op": 0}
    assert Cleancache.metrics({"disk.reads": 1}, 50) == {}


@pytest.mark.parametrize(
    ("file_system", "latency_ms", "words"),
    [("ext4", 7.0, []), ("tmpfs", 7.0, ["tmpfs"]), ("ext4", 14.0, ["14.0 ms"])],
)
def test_a_doubtful_disk_is_reported(file_system, latency_ms, words):
    warnings = Calibration("hdd", False, file_system, latency_ms, 80).warnings()
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))


def test_snapshots_become_a_series():
    log = (
        "/proc/uptime:20.50 9.00\n/proc/vmstat:nr_free_pages 900\n"
        "/sys/kernel/mm/cleancache/hits:7\n/sys/kernel/config/puma/stats/lent_pages:3\n"
        "/proc/uptime:22.50 9.10\n/sys/kernel/mm/clea\n"
        "/proc/uptime:23.00 9.10\n/sys/kernel/mm/cleancache/hits:50\n"
    )
    points = sampler.parse(log, "vm", -20.25)
    assert points == [
        Point(0.25, "vm", "vmstat.nr_free_pages", 900),
        Point(0.25, "vm", "cleancache.hits", 7),
        Point(0.25, "vm", "puma.lent_pages", 3),
        Point(2.75, "vm", "cleancache.hits", 50),
    ]
    other = Point(3, "other", "cleancache.hits", 1)
    assert sampler.Series([*points, other]).change("vm")["cleancache.hits"] == 43
