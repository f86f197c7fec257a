"""Opening a folder that the user says is a run."""

import json
import shutil
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base import project
from pagecommons.base.errors import InputError
from pagecommons.results import comparison, store

OLD = project.root() / "tests/unit/runs/format-1"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(OLD, tmp_path / "run")


@pytest.mark.parametrize("path", [OLD, project.root() / "results/reference"])
def test_stored_runs_open_whole(path):
    found = store.load(path)
    assert (found.record, found.samples) == (store.read_record(path), store.read_samples(path))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("run.json", '"format": 1', '"format": 2', "reads format 1, not 2"),
        ("run.json", '"timed": true', '"timed": 3', "metrics.ops_per_s.timed: input should be"),
        ("run.json", '"status"', "status", "run.json: Expecting"),
        ("samples.csv", "value", "wert", "its first line should be"),
        ("samples.csv", ",ops/s", "", "line 2: it has the wrong number of cells"),
        ("samples.csv", ",ops_per_s", ",other", "line 2: run.json has no metric 'other'"),
        ("samples.csv", ",off,2,", ",off,1,", "already has a value"),
    ],
)
def test_damage_is_named(run, name, old, new, message):
    (run / name).write_text((run / name).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        store.load(run)


def test_another_folder_is_not_a_run(tmp_path):
    with pytest.raises(InputError, match=r"it has no run\.json"):
        store.load(tmp_path)
    with pytest.raises(InputError, match="no such folder"):
        store.load(tmp_path / "absent")


def test_a_spreadsheet_may_have_saved_the_samples(run):
    path = run / "samples.csv"
    path.write_bytes(path.read_text().replace("\n", "\r\n").rstrip().encode("utf-8-sig"))
    assert store.load(run).samples == store.read_samples(OLD)


def test_a_killed_run_loses_only_its_torn_line(run):
    (run / "run.json").write_text(json.dumps(store.read_record(run) | {"status": "running"}))
    (run / "samples.csv").write_bytes((run / "samples.csv").read_bytes()[:-4])
    assert store.load(run).samples == store.read_samples(OLD)[:-1]


@seeded
@given(st.data(), st.sampled_from([None, 3, "x", [], {}, [{}], {"x": {}}]))
def test_any_wrong_value_is_refused_or_harmless(tmp_path_factory, data, value):
    run = shutil.copytree(OLD, tmp_path_factory.mktemp("run"), dirs_exist_ok=True)
    table = record = store.read_record(OLD)
    while True:
        key = data.draw(st.sampled_from(list(table) if type(table) is dict else range(len(table))))
        if not (table[key] and isinstance(table[key], dict | list) and data.draw(st.booleans())):
            break
        table = table[key]
    table[key] = value
    (run / "run.json").write_text(json.dumps(record))
    with suppress(InputError):
        assert comparison.compare(store.load(OLD), store.load(run)).changes
