"""What a case can have of its own: repeats, and a variant's settings."""

from collections import Counter

import pytest

from pagecommons.base.errors import InputError
from pagecommons.experiments import loader

TEXT = """\
repeats = 3
workloads.fio = {file_size = "1 GiB", duration = "1 s"}
scales.paper.repeats = 5
cases.short = {}
cases.long = {repeats = 2, scales.smoke.repeats = 1}
variants.off = {}

[variants.puma]
systems.puma.strategy = "exclusive"
cases.long.systems.puma.strategy = "non-inclusive"
"""


@pytest.fixture
def load(tmp_path):
    def load(text=TEXT, scale="quick"):
        (tmp_path / "mine.toml").write_text(text)
        return loader.load(tmp_path / "mine.toml", scale)

    return load


@pytest.mark.parametrize(
    ("scale", "option", "short", "long"),
    [("quick", None, 3, 2), ("smoke", None, 3, 1), ("paper", None, 5, 2), ("smoke", 4, 4, 4)],
)
def test_a_case_has_its_repeats_unless_the_command_line_says(load, scale, option, short, long):
    trials = load(scale=scale).select("off", None, option).trials()
    assert Counter(trial.setup.case for trial in trials) == {"short": short, "long": long}


def test_a_variant_differs_in_one_case_and_no_other_variant_does(load):
    strategies = {
        (setup.case, setup.variant): [each.strategy for each in setup.systems.values()]
        for setup in load().setups
    }
    assert strategies == {
        ("short", "off"): [],
        ("short", "puma"): ["exclusive"],
        ("long", "off"): [],
        ("long", "puma"): ["non-inclusive"],
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cases.long.systems", "cases.lnog.systems", r"variants\.puma\.cases\.lnog: .*'long'"),
        ('"non-inclusive"', '"none"', r"variants\.puma\.cases\.long\.systems\.puma\.strategy"),
        ("{repeats = 2", "{repeats = 0", r"cases\.long\.repeats"),
    ],
)
def test_a_mistake_is_located(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(TEXT.replace(old, new))
