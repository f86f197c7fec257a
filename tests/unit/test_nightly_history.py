"""A history's folder: what is kept, what is removed, and what is refused."""

import json
import random
import shutil

import pytest

from pagecommons.base.errors import InputError
from pagecommons.nightly import history, owned, reports
from support.nights import Act, Nights

ONE = ("--experiment", "three:a")


@pytest.fixture
def nights(tmp_path, monkeypatch, capsys):
    made = Nights(tmp_path, monkeypatch, capsys)
    assert made.measure(*ONE) == 0
    return made


def files(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def test_pruning_spares_the_baseline_and_all_that_others_wrote(nights, tmp_path):
    nights.measure(*ONE)
    theirs = ["notes.txt", "nights/0001/experiments/three/a/run/report.html", "nights/0003/mine"]
    for name in theirs:
        (nights.path / name).parent.mkdir(exist_ok=True)
        (nights.path / name).write_text("mine")
    moved = (nights.path / "nights/0002/experiments").rename(tmp_path / "moved")
    (nights.path / "nights/0002/experiments").symlink_to(moved)
    outside = files(moved)
    nights.usual["three:a"] = Act(speed=800)

    assert [nights.measure(*ONE, "--keep", "2") for _ in range(3)] == [3, 3, 3]

    left = [name for name in files(nights.path) if name.startswith(("nights", "notes"))]
    assert {name for name in left if name[7:11] not in ("0005", "0006")} == set(theirs)
    assert not (nights.path / "nights/0002").exists()
    assert files(moved) == outside
    assert nights.entries["three:a"].baseline == 1


def test_a_list_of_files_cannot_lead_out_of_its_folder(tmp_path):
    (tmp_path / "night").mkdir()
    (tmp_path / "theirs").touch()
    (tmp_path / "night" / owned.LIST).write_text(json.dumps(["../theirs", f"{tmp_path}/theirs"]))
    owned.remove(tmp_path / "night")
    assert files(tmp_path) == ["theirs"]


def test_an_earlier_night_can_be_accepted_and_replaces_the_copy(nights):
    nights.measure(*ONE), nights.measure(*ONE)
    assert nights.accept("--night", "2", "--experiment", "three") == 0
    assert nights.output == "three:a at scale quick: the baseline is now night 2\n"
    assert [path.name for path in (nights.path / "baseline/quick/three/a").iterdir()] == ["0002"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--night 7", "night 7 is not kept"),
        ("--night last", "needs a whole number"),
        ("--experiment three:b", "Did you mean 'three:a'?"),
    ],
)
def test_a_mistake_accepts_nothing(nights, options, message):
    before = (nights.path / "history.json").read_text()
    assert nights.accept(*options.split()) == 1
    assert message in nights.output
    assert (nights.path / "history.json").read_text() == before


def test_a_folder_that_is_no_history_is_left_alone(nights, tmp_path):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/trend.html").write_text("mine")
    for words, message in [
        (["nightly"], "say which folder"),
        (["nightly", "--history", tmp_path / "theirs"], "damaged or not a history"),
        (["nightly", "--history", tmp_path / "theirs/trend.html/x"], "not a writable folder"),
        (["baseline.accept", "--history", tmp_path / "nowhere"], "is not a history"),
    ]:
        assert nights.invoke(*words) == 1
        assert message in nights.output
    assert files(tmp_path / "theirs") == ["trend.html"]
    assert not (tmp_path / "nowhere").exists()


def test_one_command_at_a_time_has_a_history(nights):
    with history.locked(nights.path):
        for status in (nights.measure(), nights.accept()):
            assert (status, nights.latest.number) == (1, 1)
        assert "another command is using the history" in nights.output


def test_a_night_that_was_killed_is_closed_by_the_next(nights):
    with history.locked(nights.path) as opened:
        night = opened.load(1)
        night.state = "running"
        reports.write(opened, night)
    (nights.path / "nights/0001" / owned.LIST).unlink()
    nights.measure(*ONE)
    assert "interrupted" in (nights.path / "nights/0001/summary.md").read_text()
    nights.measure(*ONE, "--keep", "1")
    assert [path.name for path in (nights.path / "nights").iterdir()] == ["0003"]


def test_a_damaged_baseline_is_the_runners_fault_and_can_be_replaced(nights):
    shutil.rmtree(nights.path / "baseline")
    assert nights.measure() == 1
    assert "the baseline is damaged" in nights.entries["three:a"].message
    assert nights.statuses["three:b"] == "passed"
    assert (nights.accept(), nights.measure()) == (0, 0)


@pytest.mark.parametrize("name", ["history.json", "nights/0001/night.json"])
@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 1', "is damaged"), ('{"format": 2}', "has format 2")]
)
def test_a_damaged_or_newer_history_is_refused_before_any_work(nights, name, text, message):
    (nights.path / name).write_text(text)
    before = files(nights.path)
    assert nights.measure() == 1
    assert f"{name} {message}" in nights.output
    assert (nights.ran, files(nights.path)) == ([], before)


@pytest.mark.parametrize("name", ["history.json", "nights/0001/night.json"])
def test_any_damage_is_harmless_or_gets_a_message(nights, name):
    path, chance = nights.path / name, random.Random(name)
    lines = path.read_bytes().splitlines()
    values = (b"null,", b"[],", b"{},", b'"x",', b"NaN,", b"1e999,", b"\xff,", b"[" * 9999)
    refused = 0
    for _ in range(60):
        at = chance.randrange(len(lines))
        changed = chance.choice([b"", lines[at].partition(b":")[0] + b":" + chance.choice(values)])
        path.write_bytes(b"\n".join([*lines[:at], changed, *lines[at + 1 :]]))
        try:
            with history.locked(nights.path) as opened:
                night = opened.load(1)
        except InputError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert reports.summary.render(night).startswith("# Night 1")
    assert refused > 20
