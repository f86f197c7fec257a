"""Experiment files: what they resolve to, and what their mistakes say."""

import codecs
import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base import project
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.settings import resolve_size
from pagecommons.base.units import GIB, MIB
from pagecommons.experiments import loader, runner
from pagecommons.experiments.schema import SCALES

CLEAN = """\
description = "two strategies"

[guests.borrower]
memory = "512M"
disk = "hdd"

[guests.lender]
memory = "2 x borrower + 64 MiB"

[workloads.fio]
file_size = "2 x RAM"
duration = "10 s"

[variants.off]

[variants.puma]
systems.puma.strategy = "exclusive"

[scales.smoke]
repeats = 1
workloads.fio.duration = "1 s"

[[targets]]
variant = "puma"
metric = "ops_per_s"
at_least = 10
relative_to = "off"
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))

    def load(text, scale="quick"):
        path = tmp_path / "mine.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return loader.load(path, scale)

    return load


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", loader.built_in())
def test_built_in_experiments_load(name, scale):
    assert loader.load(loader.find(name), scale).setups


def test_puma_randread_has_its_proportions_and_one_workload_for_all():
    experiment = loader.load(loader.find("puma-randread"), "quick")
    off, puma, exclusive = experiment.setups
    assert experiment.variants == ["off", "puma", "puma-exclusive"]
    assert off.workload == puma.workload == exclusive.workload
    assert off.guests == puma.guests == exclusive.guests
    size = off.workload.settings.data_size
    assert size == 2 * off.guests["borrower"].memory
    assert off.guests["lender"].memory > 1.25 * size
    binds = {target["metric"]: target["binds"] for target in experiment.record()["targets"]}
    assert binds == {"ops_per_s": False, "disk_reads_per_op": True, "puts_per_op": True}


def test_no_target_binds_at_smoke():
    targets = loader.load(loader.find("puma-randread"), "smoke").record()["targets"]
    assert [target["binds"] for target in targets] == [False] * 3


def test_the_manual_s_example_loads(load):
    page = (project.root() / "docs" / "experiments.md").read_text()
    example = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    assert load(example).variants == ["patient", "hasty"]


def test_stored_text_resolves_after_its_file_is_gone(load, tmp_path):
    loaded = load(CLEAN, "smoke")
    loaded.path.unlink()
    assert loader.parse(tmp_path / "mine.toml", loaded.text, "smoke") == loaded


def test_sizes_follow_memory(load):
    setup = load(CLEAN).setups[0]
    assert setup.guests["lender"].memory == GIB + 64 * MIB
    assert setup.workload.settings.data_size == GIB


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.encode("utf-16"),
        *(CLEAN.replace("512M", size) for size in ("512 MiB", "0.5g", "512mb", " 524288 K ")),
        *(CLEAN.replace("2 x RAM", size) for size in ("2×ram", "2.0 * borrower", "1 GiB")),
        CLEAN.replace("10 s", "10000ms"),
    ],
    ids=range(11),
)
def test_other_spellings_give_the_same_experiment(load, saved):
    assert load(saved).setups == load(CLEAN).setups


def test_later_layers_win(load):
    layers = ["scales.smoke", "cases.c", "cases.c.scales.smoke", "variants.v"]
    layers.append("variants.v.scales.smoke")
    lines = ['workloads.fio = {file_size = "1G", duration = "99 s"}']
    for seconds, layer in enumerate(layers, start=1):
        lines.append(f'{layer}.workloads.fio.duration = "{seconds} s"')
        (setup,) = load("\n".join(lines), "smoke").setups
        assert setup.workload.settings.duration == seconds
        assert setup.workload.settings.file_size == GIB


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("description", "descripton", "descripton: unknown key. Did you mean 'description'?"),
        ('memory = "512M"', 'memroy = "1G"', "borrower.memroy: unknown key. Did you mean 'memory'"),
        ('"512M"', "512", "guests.borrower.memory: '512' is not a size"),
        ('"512M"', '"512 Mbit"', "guests.borrower.memory: '512 Mbit' is not a size"),
        ('"512M"', '"1,5 G"', "guests.borrower.memory: '1,5 G' is not a size"),
        ('"512M"', '"8M"', "guests.borrower.memory: a guest needs at least"),
        ('"512M"', '"2 x lender"', "guests.borrower.memory: no memory size 'lender' here"),
        ('"512M"', "512M", "go in quotes"),
        ('"512M"', "\u201c512M\u201d", "Use straight quotes"),
        ('"hdd"', '"hd"', "guests.borrower.disk: unknown disk model 'hd'. Did you mean 'hdd'?"),
        ('"hdd"', '"HDD"', "unknown disk model 'HDD'. Did you mean 'hdd'?"),
        ('"hdd"', '"\uff48\uff44\uff44"', "Did you mean 'hdd'?"),
        ("description", "```toml\ndescription", "Remove the lines of backticks"),
        ('disk = "hdd"', 'cpus = "2"', "guests.borrower.cpus: must be a whole number, not '2'"),
        ('disk = "hdd"', "setup = [1]", "guests.borrower.setup[1]: must be text"),
        ("guests.lender", "guests.lendr", "Did you mean 'lender'?"),
        ("[workloads.fio]", "[workloads.fi]", "unknown workload 'fi'. Did you mean 'fio'?"),
        ("file_size", "filesize", "workloads.fio.filesize: unknown key. Did you mean 'file_size'"),
        ('file_size = "2 x RAM"', "", "workloads.fio.file_size: is required"),
        ('duration = "10 s"', 'vms = "lender"', "fio.vms: unknown key. Did you mean 'vm'?"),
        ('"10 s"', "10", "workloads.fio.duration: '10' is not a duration"),
        ('"1 s"', '"1 week"', "scales.smoke.workloads.fio.duration: '1 week' is not a duration"),
        ("scales.smoke", "scales.smok", "scales.smok: unknown scale 'smok'. Did you mean 'smoke'?"),
        ("repeats = 1", "repeats = 0", "scales.smoke.repeats: must be greater than or equal to 1"),
        ("repeats = 1", "repeats = true", "scales.smoke.repeats: must be a whole number"),
        ("systems.puma", "systems.pumma", "variants.puma.systems.pumma: unknown system"),
        ('"exclusive"', '"exclusiv"', "variants.puma.systems.puma.strategy: unknown strategy"),
        ("variants.off", 'variants."a,b"', 'variants."a,b": a name must be printable'),
        ('"ops_per_s"', '"ops_per_sec"', "targets[1].metric: unknown metric 'ops_per_sec'. Did"),
        ('to = "off"', 'to = "of"', "targets[1].relative_to: unknown variant 'of'. Did you mean"),
        ("at_least = 10", "", "targets[1]: needs at_least or at_most"),
        ("at_least = 10", "at_least = nan", "targets[1].at_least: must be a finite number"),
        ("[[targets]]", "[targets]", "targets: must be a list"),
        ("description", 'baseline = "stock"\ndescription', "baseline: unknown variant 'stock'"),
        ("description", "format = 2\nnew_key = 1\ndescription", "format: this version"),
        ("description", "x = " + "[" * 5000 + "\ndescription", "nested too deeply"),
        ("description", 'format = "1"\ndescription', "format: must be a whole number"),
        (CLEAN, "", "workloads: is required"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_names_file_key_and_remedy(load, tmp_path, old, new, message):
    assert old in CLEAN
    with pytest.raises(InputError) as caught:
        load(CLEAN.replace(old, new, 1))
    assert str(caught.value).startswith(f"{tmp_path / 'mine.toml'}: ")
    assert message in str(caught.value)


def test_puma_needs_two_guests(load):
    with pytest.raises(InputError, match=r"systems\.puma: needs a topology of 2 guests"):
        load(
            'topology = "single"\nsystems.puma = {}\n'
            'workloads.fio = {file_size = "1G", duration = "1s"}'
        )


def test_unknown_experiment_suggests_one():
    with pytest.raises(InputError, match="Did you mean 'puma-randread'"):
        loader.find("puma-randred")


def test_variants_alternate_and_share_seeds(load):
    trials = [(t.setup.variant, t.repeat, t.seed) for t in load(CLEAN).trials()]
    assert trials == [
        *[("off", 1, 1), ("puma", 1, 1)],
        *[("puma", 2, 2), ("off", 2, 2)],
        *[("off", 3, 3), ("puma", 3, 3)],
    ]


def test_selection(load):
    chosen = load(CLEAN).select(" puma, puma,", "default", 2)
    assert [(t.setup.variant, t.repeat) for t in chosen.trials()] == [("puma", 1), ("puma", 2)]


@pytest.mark.parametrize(
    "options", [("pum", None, None), ("", None, None), (None, "x", None), (None, None, 0)]
)
def test_bad_selection(load, options):
    with pytest.raises(InputError):
        load(CLEAN).select(*options)


def test_stock_kernel_runs_only_what_needs_no_patch(load):
    runner.check_kernel(load(CLEAN).select("off", None, None), "stock")
    with pytest.raises(InputError, match="variant 'puma' needs puma"):
        runner.check_kernel(load(CLEAN), "stock")


@pytest.mark.parametrize(
    ("old", "what"), [("2 x borrower + 64 MiB", "memory"), ("2 x RAM", "disk")]
)
def test_too_large_for_the_host_is_refused_with_both_figures(load, old, what):
    with pytest.raises(PagecommonsError, match=what) as caught:
        runner.check_host(load(CLEAN.replace(old, "9000 TiB")))
    assert len(re.findall(r"[\d.]+ [MGT]iB", str(caught.value))) == 2


seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@seeded
@given(st.integers(0, 999), st.integers(0, 9999), st.sampled_from(["x", " x ", "*", "×", " X "]))
def test_size_sums(factor, mebibytes, times):
    text = f"{factor}{times}RAM + {mebibytes} MiB"
    assert resolve_size(text, {"RAM": GIB}) == factor * GIB + mebibytes * MIB


VALUES = st.sampled_from(
    ["0", "-1", "1e400", "9" * 30, "true", "[]", "[[]]", "{}", "{a = 1}", "2020-01-01", '""']
) | st.text("0123456789.+x MGsRA", max_size=12).map('"{}"'.format)
KEYS = st.sampled_from(["", "kind", "vm", "seed", "scales", "guests", "cases.c", "block_size"])


@seeded
@given(st.integers(0, CLEAN.count("\n") - 1), KEYS, VALUES)
def test_any_value_loads_or_gets_a_message(tmp_path_factory, number, key, value):
    lines = CLEAN.splitlines()
    lines[number] = f"{key or lines[number].partition('=')[0]} = {value}"
    path = tmp_path_factory.getbasetemp() / "mutated.toml"
    path.write_text("\n".join(lines))
    with suppress(InputError):
        assert loader.load(path, "quick").record()["experiment"]["setups"]
