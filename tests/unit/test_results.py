"""A run's folder, statistics and table."""

import csv
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.results import statistics, store, table
from pagecommons.results.statistics import Estimate, Key
from pagecommons.results.store import Sample

AWKWARD = ["=1+1", "+x", "-x", "@x", "'=x", 'a"b', "$(x)", "<script>", "NA", "007", "..", "a/b"]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)


def test_samples_are_on_disk_at_once_under_the_agreed_header(tmp_path):
    store.create_at(tmp_path).add_samples([Sample("e", "c", "v", 1, "vm", "m", -0.1, "ops/s")])
    assert (tmp_path / "samples.csv").read_text() == (
        "experiment,case,variant,repeat,vm,metric,value,unit\ne,c,v,1,vm,m,-0.1,ops/s\n"
    )


def test_no_name_becomes_a_formula(tmp_path):
    samples = [Sample(name, name, name, 1, "vm", "m", 1.0, "%") for name in AWKWARD]
    store.create_at(tmp_path).add_samples(samples)
    with (tmp_path / "samples.csv").open() as stream:
        assert not [c for row in csv.reader(stream) for c in row if c.startswith(tuple("=+-@"))]
    assert store.read_samples(tmp_path) == samples


@seeded
@given(st.text(st.characters(codec="utf-8")) | st.text("\r\n,\"'="), st.floats(allow_nan=False))
def test_samples_read_back_whole(tmp_path_factory, name, value):
    folder = store.create_at(tmp_path_factory.mktemp("run"))
    sample = Sample(name, name, name, 2, "vm", "m", value, "")
    folder.add_samples([sample])
    assert store.read_samples(folder.path) == [sample]


def test_each_name_gets_its_own_folder_inside_the_run(tmp_path):
    run = store.create_at(tmp_path)
    folders = {run.trial_folder(name, name, 1).resolve() for name in [*AWKWARD, ".", "%2E"]}
    assert len(folders) == len(AWKWARD) + 2
    assert {folder.parents[2] for folder in folders} == {tmp_path / "trials"}


def test_simultaneous_runs_get_their_own_folders(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: store.create_under(tmp_path, "e").path, range(8)))) == 8


def test_a_run_is_never_overwritten(tmp_path):
    store.create_at(tmp_path).update(status="complete")
    with pytest.raises(InputError, match="already holds"):
        store.create_at(tmp_path)
    assert store.read_record(tmp_path) == {"format": 1, "status": "complete"}


@pytest.mark.parametrize("name", ["file", "file/below", "x" * 300])
def test_an_impossible_folder_gets_a_message(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(PagecommonsError, match="cannot write results"):
        store.create_at(tmp_path / name)
    assert (tmp_path / "file").read_text() == "mine"


def test_a_full_disk_leaves_the_last_record(tmp_path):
    run = store.create_at(tmp_path)
    run.update(status="running")
    (tmp_path / "run.json.partial").symlink_to("/dev/full")
    with pytest.raises(PagecommonsError, match="No space left"):
        run.update(status="complete")
    assert store.read_record(tmp_path)["status"] == "running"


def test_student_interval():
    # With two degrees of freedom, t is 4.303; the deviation is 2.
    assert statistics.estimate([8, 10, 12]) == Estimate(3, 10, pytest.approx(4.968, abs=0.001))
    assert statistics.estimate([5.0]) == Estimate(1, 5, None)
    assert statistics.estimate([0.0, 0.0]) == Estimate(2, 0, 0)


@pytest.mark.parametrize(
    ("means", "bounds", "value", "verdict"),
    [
        ({"on": 20, "off": 2}, {"at_least": 10}, 10, "met"),
        ({"on": 19, "off": 2}, {"at_least": 10}, 9.5, "missed"),
        ({"on": 1, "off": 2}, {"at_most": 0.1}, 0.5, "missed"),
        ({"on": 0, "off": 2}, {"at_most": 0}, 0, "met"),
        ({"on": 1, "off": 0}, {"at_most": 0.1}, None, "missed"),
        ({"on": 0, "off": 0}, {"at_least": 10}, None, "missed"),
        ({"on": 3}, {"at_most": 5, "relative_to": None}, 3, "met"),
        ({"on": 3}, {"at_most": 5}, None, "not measured"),
        ({"off": 3}, {"at_most": 5}, None, "not measured"),
    ],
)
def test_verdicts(means, bounds, value, verdict):
    estimates = {Key("c", "vm", "m", name): Estimate(1, mean, None) for name, mean in means.items()}
    target = Key("c", "vm", "m", "on")._asdict()
    target |= {"relative_to": "off", "at_least": None, "at_most": None, **bounds}
    judged = statistics.judge(target, estimates)
    assert (judged["value"], judged["verdict"]) == (value, verdict)


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (1234.5, "1,234"), (12.34, "12.3"), (0.001234, "0.00123"), (0.9999, "1.00")],
)
def test_numbers(value, text):
    assert table.number(value) == text
