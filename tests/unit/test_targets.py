"""Targets that compare metrics, cases and rivals; and the conditions for a valid run."""

from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.experiments import loader, runner
from pagecommons.experiments.calibration import Calibration
from pagecommons.results import store

PROVENANCE = {"kernel": {"release": "6.12", "flavour": "perf"}, "accelerator": "tcg", "qemu": "7.2"}
FILE = """\
repeats = 2
workloads.fio = {file_size = "1G", duration = "1 s"}
variants = {off = {}, a = {}, b = {}}
cases = {small = {}, large = {}, narrow = {variants = ["a"]}}
"""
READS = {"off": 8, "a": 4, "b": 2}
ON_READS = 'case = "small", metric = "disk_reads_per_op"'


def figures(trial):
    reads = READS[trial.setup.variant] / (1 if trial.setup.case == "small" else 2)
    return {
        "disk_reads_per_op": reads,
        "hits_per_op": 16 - reads,
        "ops_per_s": 100 / reads,
        "hit_pct": 100 - 20 * trial.repeat,
    }


@pytest.fixture
def load(tmp_path):
    def load(text, scale="quick"):
        (tmp_path / "mine.toml").write_text(FILE + text)
        return loader.load(tmp_path / "mine.toml", scale)

    return load


@pytest.fixture
def run(load, tmp_path, monkeypatch):
    monkeypatch.setattr(runner.provenance, "collect", lambda testbed: PROVENANCE)
    monkeypatch.setattr(runner.dataset, "prepare", lambda *_: Path("key/data.raw"))
    disk = Calibration("hdd", False, "ext4", 6.9, 80)
    monkeypatch.setattr(runner.calibration, "calibrate", lambda *_: disk)
    monkeypatch.setattr(runner, "run_trial", lambda trial, *_: figures(trial))

    def run(text, scale="quick", variants=None):
        runner.run(load(text, scale).select(variants, None, None), None, store.create_at(tmp_path))
        lines = (tmp_path / "summary.txt").read_text().splitlines()
        return store.read_record(tmp_path), [" ".join(line.split()) for line in lines]

    return run


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        (
            f'{ON_READS}, variant = "a", relative_to_metric = "hits_per_op"',
            "small, a: disk_reads_per_op <= 0.5x hits_per_op 0.333x met",
        ),
        (
            f'{ON_READS}, variant = "a", relative_to_metric = "hits_per_op", relative_to = "off"',
            "small, a: disk_reads_per_op <= 0.5x off's hits_per_op 0.500x met",
        ),
        (
            f'{ON_READS}, variant = "a", relative_to_case = "large"',
            "small, a: disk_reads_per_op <= 0.5x case large 2.00x missed",
        ),
        (
            f'{ON_READS}, variant = "b", relative_to_case = "narrow", relative_to = "a"',
            "small, b: disk_reads_per_op <= 0.5x a in case narrow 1.00x missed",
        ),
        (
            f'{ON_READS}, best_of = ["a", "b"], relative_to = "off"',
            "small, b (best of a, b): disk_reads_per_op <= 0.5x off 0.250x met",
        ),
        (
            'case = "small", metric = "ops_per_s", best_of = ["b", "off"]',
            "small, b (best of b, off): ops_per_s <= 0.5 50.0 missed",
        ),
    ],
)
def test_what_a_target_compares(run, keys, line):
    record, lines = run(f"targets = [{{{keys}, at_most = 0.5}}]")
    assert len(record["targets"]) == 1
    assert line in lines


def test_a_target_on_a_difference(run):
    target = f'{ON_READS}, variant = "b", relative_to = "off", difference = true'
    _, lines = run(f"targets = [{{{target}, at_most = -6}}, {{{target}, at_least = 0.5}}]")
    assert "small, b: disk_reads_per_op <= off - 6 -6.00 met" in lines
    assert "small, b: disk_reads_per_op >= off + 0.5 -6.00 missed" in lines


def test_a_rival_that_did_not_run_is_not_blamed(run):
    target = f'{ON_READS}, best_of = ["b", "a"]'
    text = f"targets = [{{{target}, at_most = 3}}, {{{target}, at_most = 5}}]"
    record, _ = run(text, variants="a")
    assert [each["verdict"] for each in record["targets"]] == ["not measured", "met"]


def test_a_case_is_not_held_against_itself_and_a_time_never_binds(load):
    target = 'variant = "a", metric = "hits_per_op", at_least = 1'
    others = ('relative_to_case = "small"', 'case = "small", relative_to_metric = "ops_per_s"')
    text = f"targets = [{', '.join(f'{{{target}, {other}}}' for other in others)}]"
    found = [(each["case"], each["binds"]) for each in load(text).record()["targets"]]
    assert found == [("large", True), ("narrow", True), ("small", False)]


def test_a_case_runs_only_its_variants(load):
    experiment = load("")
    assert [setup.variant for setup in experiment.setups if setup.case == "narrow"] == ["a"]
    assert experiment.select("off", None, None).cases == ["small", "large"]
    with pytest.raises(InputError, match="case narrow runs only these variants: a"):
        experiment.select("off", "narrow", None)


EACH = 'valid_if = [{case = "small", variant = "a", metric = "hit_pct", at_least = 65}]\n'
ACROSS = """\
targets = [{variant = "b", metric = "hit_pct", at_least = 1}]
[[valid_if]]
case = "small"
variant = "a"
metric = "ops_per_s"
relative_to = "b"
at_most = 0.4
"""


def test_one_trial_that_fails_a_condition_is_invalid_though_the_mean_passes(run, tmp_path):
    with pytest.raises(PagecommonsError, match=r"repeat 2 is invalid: .* nothing: .* has 60\.0"):
        run(EACH)
    assert store.read_record(tmp_path)["trials"][-1]["status"] == "invalid"
    assert {s.repeat for s in store.read_samples(tmp_path) if s.variant == "a"} == {1}


def test_a_trial_without_the_metric_is_invalid(run):
    with pytest.raises(PagecommonsError, match="repeat 1 is invalid"):
        run(EACH.replace("hit_pct", "puts_per_op"))


def test_a_condition_across_variants_fails_the_run_and_voids_its_case(run):
    record, lines = run(ACROSS)
    assert [target["verdict"] for target in record["targets"]] == ["void", "met"]
    assert "small, a: ops_per_s <= 0.4x b 0.500x missed" in lines
    with pytest.raises(PagecommonsError, match=r"measures nothing: it needs small, a: ops_per_s"):
        runner.check_targets(record)


def test_conditions_that_hold_change_nothing(run):
    record, _ = run(ACROSS.replace("0.4", "0.5"))
    runner.check_targets(record)
    assert {each["verdict"] for each in record["targets"] + record["valid_if"]} == {"met"}
    assert not record["warnings"]


@pytest.mark.parametrize("text", [EACH, ACROSS])
def test_at_another_scale_a_failed_condition_only_warns(run, text):
    record, lines = run(text, "smoke")
    runner.check_targets(record)
    assert any(line.startswith("Warning the set-up measures nothing") for line in lines)


@pytest.mark.parametrize("section", ["targets", "valid_if"])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('case = "small"', "variant: is required"),
        ('variant = "a", difference = true', "difference: needs relative_to"),
        ('variant = "a", best_of = ["a", "b"]', "best_of: takes the place of variant"),
        ('best_of = ["a"]', "best_of: List should have at least 2"),
        ('best_of = ["a", "of"]', "best_of: unknown variant 'of'. Did you mean 'off'?"),
        ('variant = "b", case = "narrow"', "variant: unknown variant 'b'"),
        ('variant = "a", relative_to_case = "larg"', "relative_to_case: unknown case 'larg'"),
        ('variant = "b", relative_to_case = "narrow"', "relative_to_case: unknown variant there"),
        ('variant = "a", relative_to_metric = "hits"', "relative_to_metric: unknown metric"),
    ],
)
def test_a_mistake_names_its_key(load, section, keys, message):
    with pytest.raises(InputError) as caught:
        load(f'{section} = [{{{keys}, metric = "hit_pct", at_least = 1}}]')
    assert f"{section}[1].{message}" in str(caught.value)


def test_a_case_s_variants_must_exist(load):
    path = load("").path
    path.write_text(FILE.replace('["a"]', '["c"]'))
    with pytest.raises(InputError, match=r"cases\.narrow\.variants\[1\]: unknown variant 'c'"):
        loader.load(path, "quick")


KEYS = ["case", "variant", "best_of", "relative_to", "relative_to_case", "relative_to_metric"]
VALUES = ['"a"', '"off"', '"narrow"', '"hit_pct"', '""', '["a", "b"]', '["a", "a"]', "[]", "1"]


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES), max_size=3))
def test_any_target_loads_or_gets_a_message(tmp_path_factory, keys):
    path = tmp_path_factory.getbasetemp() / "target.toml"
    lines = [f"{key} = {value}" for key, value in keys.items()]
    path.write_text("\n".join([FILE, "[[valid_if]]", 'metric = "hit_pct"', "at_least = 1", *lines]))
    with suppress(InputError):
        assert loader.load(path, "quick").record()["valid_if"]
