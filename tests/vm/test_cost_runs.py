"""idle-overhead and metadata-cost in real guests, at scale smoke and without the stock kernel."""

import subprocess
import sys

import pytest

from pagecommons.experiments import loader
from pagecommons.results import store

pytestmark = pytest.mark.thorough

PATIENCE_S = 900

HOSTILE = """
[variants.hostile]
systems.cleancache.enabled = true
guests.guest.setup = ["modprobe hostile"]
"""


@pytest.fixture(scope="module")
def bench(kernel, image, tmp_path_factory):
    """Return a function that runs a built-in experiment, and returns its record and figures."""

    def bench(name, *options, extra=""):
        folder = tmp_path_factory.mktemp(name)
        text = loader.find(name).read_text().replace('kernel = "perf"', "") + extra
        (folder / "mine.toml").write_text(text)
        argv = [sys.executable, "-m", "pagecommons", "bench", "--scale", "smoke", *options]
        argv += ["--experiment", folder / "mine.toml", "--kernel", kernel.flavour, "--out", folder]
        done = subprocess.run(
            argv, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=PATIENCE_S
        )
        assert done.returncode == 0, done.stderr
        figures = {(s.case, s.metric): s.value for s in store.read_samples(folder)}
        return store.read_record(folder), figures

    return bench


@pytest.fixture(scope="module")
def off(bench):
    return bench("idle-overhead", "--variant", "off")


def test_each_case_is_counted(off, kernel):
    record, figures = off
    assert (record["status"], record["accelerator"]) == ("complete", "tcg")
    assert list(record["kernels"]) == [kernel.flavour]
    assert {target["verdict"] for target in record["targets"]} == {"not measured"}
    cases = record["experiment"]["cases"]
    read, reclaim, create = (figures[case, "instructions_per_op"] for case in cases)
    assert 100 < read < reclaim < create
    assert figures["reclaim", "reclaims_per_op"] > 0.9
    for case in cases:
        assert figures[case, "disk_reads_per_op"] < 0.01
        assert figures[case, "puts_per_op"] == 0


def test_the_count_rises_when_cleancache_is_on(bench, off):
    _, on = bench("idle-overhead", "--variant", "hostile", "--case", "reclaim", extra=HOSTILE)
    assert on["reclaim", "puts_per_op"] > 0.5
    assert on["reclaim", "hits_per_op"] > 0
    assert on["reclaim", "instructions_per_op"] > 1.1 * off[1]["reclaim", "instructions_per_op"]


def test_the_allocators_confirm_what_cleancache_reports(bench, accelerator):
    _, figures = bench("metadata-cost", "--case", "small-files", "--accel", accelerator)
    found = {metric: value for (_, metric), value in figures.items()}
    assert found["hits_per_op"] > 0
    # The debug kernel's objects are larger than cleancache reckons.
    assert 0.8 < found["tables_mib_per_gib"] / found["reported_mib_per_gib"] < 4
    assert found["ledger_mib_per_gib"] > 0
    assert found["lender_mib_per_gib"] > 0
