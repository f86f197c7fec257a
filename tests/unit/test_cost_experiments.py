"""idle-overhead and metadata-cost, and variants that name kernels, without a guest."""

import dataclasses
import json
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base import project
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import KIB, MIB
from pagecommons.experiments import loader, runner
from pagecommons.kernel import Kernel
from pagecommons.results import store, table
from pagecommons.systems.system import InvalidTrialError
from pagecommons.tasks import bench
from pagecommons.tasks.common import CommandLine
from pagecommons.workloads.footprint import Footprint
from pagecommons.workloads.readings import Readings
from pagecommons.workloads.syscalls import Syscalls, check_opts_in
from pagecommons.workloads.workload import WorkloadError

# Written before variants could name a kernel.
REFERENCE = project.root() / "tests" / "unit" / "runs" / "format-1"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

RECLAIM = """\
[all_before]
/proc/vmstat:pgsteal_kswapd 7
/proc/vmstat:pgsteal_direct 0
[own_before]
/sys/fs/cgroup/syscalls/memory.stat:file 16777216
/sys/fs/cgroup/syscalls/memory.stat:pgsteal_direct 100
[result]
operations 1000
busy_ns 5000000
yardstick_instructions 10000000
yardstick_ns 10004000
[all_after]
/proc/vmstat:pgsteal_kswapd  7
/proc/vmstat:pgsteal_direct 0
[own_after]
/sys/fs/cgroup/syscalls/memory.stat:pgsteal_direct 1050
"""
NO_RECLAIM = RECLAIM.replace("1050", "100")
FOOTPRINT = """\
[store]
microseconds 2000000
[stored]
/proc/meminfo:Slab:              13072 kB
/proc/meminfo:VmallocUsed:        2000 kB
/sys/module/puma/parameters/pool_pages:4096
/sys/kernel/mm/cleancache/tickets:131072
/sys/kernel/mm/cleancache/metadata_bytes:2621440
[lending]
/proc/meminfo:Slab:               9024 kB
/proc/meminfo:VmallocUsed:        2000 kB
/sys/kernel/config/puma/stats/lent_pages:131072
[purged]
/proc/meminfo:Slab:              10000 kB
/proc/meminfo:VmallocUsed:        2000 kB
/sys/kernel/mm/cleancache/tickets:0
[closed]
/proc/meminfo:Slab:               9744 kB
/proc/meminfo:VmallocUsed:        1488 kB
[released]
/proc/meminfo:Slab:               8000 kB
/proc/meminfo:VmallocUsed:        2000 kB
/sys/kernel/config/puma/stats/lent_pages:0
"""


def load(name, variants=None):
    return loader.load(loader.find(name), "quick").select(variants, None, None)


def syscalls(operation):
    size = "1 GiB" if operation == "reclaim" else "16 MiB"
    return Syscalls(operation=operation, count=1000, file_size=size)


@pytest.fixture
def builds(monkeypatch):
    """Replace the builds, and return the arguments of each kernel's."""
    builds = []

    def build_kernel(flavour, *arguments):
        builds.append((flavour, *arguments))
        fields = {field.name: f"{flavour}-{field.name}" for field in dataclasses.fields(Kernel)}
        return Kernel(**fields | {"flavour": flavour, "release": "6.12", "source_version": "6.12"})

    image = SimpleNamespace(hash="image", tools_hash="tools")
    monkeypatch.setattr("pagecommons.image.build_image", lambda: image)
    monkeypatch.setattr(bench, "build_kernel", build_kernel)
    monkeypatch.setattr(bench, "command_line", CommandLine())
    return builds


@pytest.fixture
def run(builds, tmp_path, monkeypatch):
    """Run idle-overhead after a `boot` under KVM, with a count for each kernel."""
    monkeypatch.setattr(runner.provenance.machine, "qemu_version", lambda: "7.2")

    def run(counts, stock_version="6.12"):
        def measure(trial, testbed, *_):
            return {"instructions_per_op": counts[testbed.on(trial.setup.kernel).kernel.flavour]}

        monkeypatch.setattr(runner, "run_trial", measure)
        experiment = load("idle-overhead").select(None, "reclaim", 1)
        context = SimpleNamespace(config={"accelerator": "kvm"})
        testbed = bench._testbed(context, experiment, None, None)
        stock = dataclasses.replace(testbed.named["stock"], source_version=stock_version)
        testbed = dataclasses.replace(testbed, named={**testbed.named, "stock": stock})
        runner.run(experiment, testbed, store.create_at(tmp_path))
        return store.read_record(tmp_path)

    return run


def test_the_reference_run_opens_as_it_was_written():
    record, samples = store.read_record(REFERENCE), store.read_samples(REFERENCE)
    assert table.render(record, samples) == (REFERENCE / "summary.txt").read_text()


def test_the_reference_run_s_file_resolves_as_it_did(tmp_path):
    then = store.read_record(REFERENCE)
    (tmp_path / "old.toml").write_text(then["experiment"]["text"])
    now = json.loads(json.dumps(loader.load(tmp_path / "old.toml", "quick").record()))
    added = {"kernel": None, "icount": False}
    assert now["experiment"]["setups"] == [old | added for old in then["experiment"]["setups"]]
    assert now["metrics"] == then["metrics"]


def test_idle_overhead_varies_only_the_kernel():
    experiment = load("idle-overhead")
    assert experiment.cases == ["cached-read", "reclaim", "create-unlink"]
    for stock, off in zip(experiment.setups[::2], experiment.setups[1::2], strict=True):
        assert (stock.kernel, stock.workload.settings.operation) == ("stock", stock.case)
        assert dataclasses.replace(stock, variant="off", kernel="perf") == off
        assert [spec.icount for spec in off.specs()] == [True]


def test_a_run_records_each_kernel_and_is_emulated(run, tmp_path):
    record = run({"stock": 1000, "perf": 1006})
    runner.check_targets(record)
    assert (record["accelerator"], record["warnings"]) == ("tcg", [])
    assert record["kernel"] == record["kernels"]["perf"]
    assert record["kernels"]["stock"]["kernel_hash"] == "stock-kernel_hash"
    assert [trial["kernel"] for trial in record["trials"]] == ["stock", "perf"]
    assert not any("pace_ms" in trial for trial in record["trials"])
    lines = [" ".join(line.split()) for line in (tmp_path / "summary.txt").read_text().split("\n")]
    assert {"Kernel 6.12 (stock), for stock", "Kernel 6.12 (perf), for off"} <= set(lines)
    assert "reclaim, off: instructions_per_op <= 1.01x stock 1.0060x met" in lines
    assert any(line.startswith("Clock 1 ns an instruction") for line in lines)


def test_too_many_instructions_fail_the_command(run):
    with pytest.raises(PagecommonsError, match="missed: reclaim, off: instructions_per_op"):
        runner.check_targets(run({"stock": 1000, "perf": 1011}))


def test_kernels_of_different_versions_get_a_warning(run):
    (warning,) = run({"stock": 1, "perf": 1}, stock_version="6.12.1")["warnings"]
    assert "6.12 and 6.12.1" in warning


def test_only_the_chosen_variants_kernels_are_built(builds):
    bench._testbed(None, load("idle-overhead", "off"), None, None)
    assert builds == [("perf", None, [])]


def test_stock_is_built_from_what_build_was_given(builds):
    given = (Path("linux.tar"), [Path("mine.config")])
    bench.command_line.source, bench.command_line.configs = given
    earlier = bench.command_line.kernel = bench.build_kernel("perf", *given)
    assert bench._testbed(None, load("idle-overhead"), None, None).kernel is earlier
    assert builds == [("perf", *given), ("stock", *given)]


def test_options_that_would_be_ignored_are_refused():
    runner.check_kernel(load("idle-overhead"), "perf")
    runner.check_accelerator(load("puma-randread"), "kvm")
    with pytest.raises(InputError, match=r"--kernel debug would have no effect.*stock and perf"):
        runner.check_kernel(load("idle-overhead"), "debug")
    with pytest.raises(InputError, match="leave out --accel kvm"):
        runner.check_accelerator(load("idle-overhead"), "kvm")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("idle-overhead", '"perf"', '"pref"', "variants.off.kernel: unknown kernel 'pref'. Did"),
        ("idle-overhead", "kernel =", "kernal =", "unknown key. Did you mean 'kernel'?"),
        ("idle-overhead", "[guests.guest]", "[guests.guest]\ncpus = 2", "guest.cpus: must be 1"),
        ("idle-overhead", '"1 GiB"', '"128 MiB"', "file_size: must be at least 12 times"),
        ("idle-overhead", '"16 MiB"', '"60 MiB"', "file_size: must be at most half"),
        ("metadata-cost", "systems.puma", 'kernel = "stock"\nsystems.puma', "kernel lacks puma"),
        ("metadata-cost", "[variants.puma]", "[variants.off]\n[variants.puma]", "'off' lacks"),
    ],
)
def test_mistakes(tmp_path, name, old, new, message):
    (tmp_path / "mine.toml").write_text(loader.find(name).read_text().replace(old, new, 1))
    with pytest.raises(InputError) as caught:
        loader.load(tmp_path / "mine.toml", "quick")
    assert message in str(caught.value)


def test_instructions_are_counted_in_one_guest(tmp_path):
    (tmp_path / "mine.toml").write_text('workloads.syscalls = {operation="cached-read", count=1}')
    with pytest.raises(InputError, match='topology: must be "single"'):
        loader.load(tmp_path / "mine.toml", "quick")


def test_instructions_and_the_rate_that_restates_them():
    metrics = syscalls("reclaim").parse(RECLAIM).metrics
    assert metrics == {"instructions_per_op": 5000, "ops_per_s": 200_000, "reclaims_per_op": 0.95}
    assert syscalls("cached-read").parse(NO_RECLAIM).metrics["reclaims_per_op"] == 0


@pytest.mark.parametrize(
    ("operation", "output", "message"),
    [
        ("reclaim", RECLAIM.replace("1050", "600"), "reclaimed 0.50 pages a read"),
        ("reclaim", RECLAIM.replace("kswapd  7", "kswapd 39"), "as a whole ran short"),
        ("reclaim", RECLAIM.replace("10004000", "4000000"), "does not count instructions"),
        ("create-unlink", RECLAIM, "caused reclaim"),
        ("cached-read", NO_RECLAIM.replace("16777216", "4096"), "not wholly cached"),
    ],
    ids=range(5),
)
def test_a_case_that_does_not_do_what_it_says_is_invalid(operation, output, message):
    with pytest.raises(InvalidTrialError, match=message):
        syscalls(operation).parse(output)


@pytest.mark.parametrize("mount", ["/data tmpfs rw", "/data ext4 rw,data=journal", "/mnt xfs rw"])
def test_a_file_system_that_does_not_opt_in_is_invalid(mount):
    check_opts_in(f"none {mount} 0 0\n/dev/vdc /data xfs rw,noatime 0 0\n")
    with pytest.raises(InvalidTrialError):
        check_opts_in(f"/dev/vda / ext4 rw 0 0\nnone {mount} 0 0\n")


def test_each_part_costs_what_taking_it_away_frees():
    outcome = Footprint(file_size="512 MiB").parse(FOOTPRINT)
    assert outcome.ops == 512 * MIB // (4 * KIB)
    assert outcome.metrics == {
        "borrower_mib_per_gib": 7.5,
        "tables_mib_per_gib": 6,
        "reported_mib_per_gib": 5,
        "ledger_mib_per_gib": 1.5,
        "lender_mib_per_gib": 2,
        "put_pool_mib": 16,
        "stored_mib": 512,
        "ops_per_s": 65536,
    }


@pytest.mark.parametrize(
    ("old", "new"),
    [("tickets:131072", "tickets:9"), ("pages:131072", "pages:9"), ("tickets:0", "tickets:1")],
)
def test_a_footprint_of_something_else_is_invalid(old, new):
    with pytest.raises(InvalidTrialError):
        Footprint(file_size="512 MiB").parse(FOOTPRINT.replace(old, new))


def test_a_missing_counter_is_named_and_the_output_quoted():
    with pytest.raises(WorkloadError, match=r"(?s)no busy_ns under \[result\].*operations 5"):
        Readings("[result]\noperations 5\n").at("result", "busy_ns")


@seeded
@given(st.data(), st.text("[]:/ -09akB\n", max_size=12))
@pytest.mark.parametrize(
    ("workload", "output"),
    [(syscalls("reclaim"), RECLAIM), (Footprint(file_size="512 MiB"), FOOTPRINT)],
    ids=["syscalls", "footprint"],
)
def test_damaged_output_gives_a_result_or_a_message(workload, output, data, noise):
    start = data.draw(st.integers(0, len(output)))
    end = data.draw(st.integers(start, len(output)))
    with suppress(WorkloadError, InvalidTrialError):
        assert workload.parse(output[:start] + noise + output[end:]).ops > 0
