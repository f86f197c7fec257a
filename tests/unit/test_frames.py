"""Results in pandas."""

import random
import re

import pytest

from pagecommons.base import project
from pagecommons.base.errors import InputError
from pagecommons.results import frame, series, store
from support import runs
from support.simulated import simulate

OLD = project.root() / "tests/unit/runs/format-1"
FIRST = "trials/default/off/1"


def test_the_manuals_example(monkeypatch):
    monkeypatch.chdir(project.root())
    manual, names = (project.root() / "docs/report.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    rows = list(names["samples"].itertuples(index=False))
    assert rows == store.read_samples(project.root() / "results/reference")
    assert list(names["samples"].columns) == list(store.Sample._fields)


def test_a_wide_frame_has_a_row_for_each_trial():
    wide = frame(OLD, wide=True)
    assert wide.shape == (9, 8)
    assert wide.loc[("default", "off", 1, "borrower"), "ops_per_s"] == 159.9360255897641
    assert wide["hit_pct"].isna().sum() == 3


def test_a_run_without_samples_or_series_keeps_its_columns(tmp_path):
    folder = runs.write(runs.made_up(tmp_path, {}))
    assert frame(folder).dtypes.equals(frame(OLD).dtypes)
    assert frame(folder, wide=True).empty
    assert series(folder).shape == (0, 7)


@pytest.mark.parametrize("name", ["null", "1", "=1+1", "'a"])
def test_a_name_stays_as_it_is(tmp_path, name):
    sample = store.Sample(name, name, name, 1, name, "ops_per_s", 2.0, "ops/s")
    runs.write(store.Run(tmp_path, runs.RECORD, [sample]))
    (tmp_path / FIRST).mkdir(parents=True)
    store.write_series(tmp_path / FIRST, [store.Point(0.5, name, "a.b", 2**62 + 1)])
    assert frame(tmp_path).values.tolist() == [list(sample)]
    assert series(tmp_path).values.tolist() == [["default", "off", 1, 0.5, name, "a.b", 2**62 + 1]]


def test_series_are_of_every_trial(tmp_path):
    points = series(simulate(tmp_path, "puma-randread"))
    done = points.query("counter == 'workload.fio.ops'").groupby(["variant", "repeat"])["value"]
    assert done.max().tolist() == [500] * 6


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    with pytest.raises(InputError, match="is not a run"):
        frame(tmp_path)


def test_a_series_outside_the_run_is_not_read(tmp_path):
    store.write_series(tmp_path, [store.Point(0, "a", "b", 1)])
    run = runs.made_up(tmp_path / "run", {}, lambda record: record["trials"][0].update(folder=".."))
    with pytest.raises(InputError, match="outside the run"):
        series(runs.write(run))


def test_a_damaged_series_is_read_or_named(tmp_path):
    runs.write(runs.made_up(tmp_path, {}))
    (tmp_path / FIRST).mkdir(parents=True)
    rng, refused = random.Random(2), 0
    scraps = [b"", b",", b"\n", b'"', b"\xff", b"\0", b"inf", b"nan", b"9" * 30, b"-", b"."]
    for _ in range(60):
        parts = re.split(rb"([,\n])", b"time_s,vm,counter,value\n0.5,a,b.c,7\n1.5,a,b.c,8\n")
        parts[rng.randrange(len(parts))] = rng.choice(scraps)
        (tmp_path / FIRST / "series.csv").write_bytes(b"".join(parts))
        try:
            assert series(tmp_path)["value"].dtype == "int64"
        except InputError as error:
            assert "series.csv: " in str(error)
            refused += 1
    assert 0 < refused < 60
