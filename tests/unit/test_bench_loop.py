"""`bench --against` and `--resume`, on a tiny kernel, with trials that need no guest."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
from invoke.context import Context
from invoke.exceptions import Exit

from pagecommons import image
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.experiments import runner
from pagecommons.experiments.calibration import Calibration
from pagecommons.kernel import build_kernel, edit, parcel
from pagecommons.results import store
from pagecommons.tasks import bench
from pagecommons.tasks.common import command_line, prechecks
from support import tiny_kernel
from support.tiny_kernel import SECOND, append, git, write

EXPERIMENT = """\
topology = "single"
repeats = 2
guests.guest.memory = "96 MiB"
workloads.fio = {file_size = "96 MiB", duration = "1 s"}
variants = {x = {}, y = {}}
cases = {one = {}, two = {repeats = 3}}
valid_if = [{variant = "y", metric = "ops_per_s", relative_to = "x", at_least = 0.9}]
"""


class Loop:
    """A checkout, and trials that are a fifth slower where the code says `slow`."""

    def __init__(self, tiny):
        self.tiny, self.out, self.file = tiny, tiny.top / "run", tiny.top / "mine.toml"
        self.trials, self.stops = [], {}

    def measure(self, trial, testbed, data_sets, logs):
        (logs / "guest.console").touch(exist_ok=False)
        if error := self.stops.pop(len(self.trials), None):
            raise error
        kernel = testbed.kernel
        slow = any(
            b"slow" in p.read_bytes() for p in (kernel.bzimage, *kernel.modules.rglob("*.ko"))
        )
        self.trials.append((trial.setup.case, trial.setup.variant, trial.repeat, slow))
        return {"ops_per_s": (800 if slow else 1000) + trial.seed / 4}

    def bench(self, **given):
        options = {argument.name: argument.default for argument in bench.bench.get_arguments()}
        if "resume" not in given:
            options |= {"experiment": str(self.file), "out": str(self.out), "accel": "tcg"}
        command_line.kernel = None
        prechecks["bench"](**options | given)
        bench.bench(Context(), **options | given)

    def resume(self, **given):
        self.bench(resume=str(self.out), **given)

    def stop(self, after, error=None, **given):
        self.stops[after] = error or KeyboardInterrupt()
        with pytest.raises(type(self.stops[after])):
            self.bench(**given)

    def slow_patch(self):
        patch = self.tiny.patches / SECOND
        patch.write_text(patch.read_text().replace("late", "slow"))


@pytest.fixture
def loop(tmp_path, monkeypatch):
    loop = Loop(tiny_kernel.set_up(tmp_path, monkeypatch))
    loop.file.write_text(EXPERIMENT)
    write(loop.tiny.root / "module", {"Kbuild": "obj-m += one.o\n", "one.c": "int one;\n"})
    for words in (["init"], ["add", "."], ["commit", "-m", "First"]):
        git(loop.tiny.root, *words)
    monkeypatch.setattr(command_line, "kernel", None)
    monkeypatch.setattr(image, "build_image", lambda: SimpleNamespace(hash="i", tools_hash="t"))
    monkeypatch.setattr(runner.provenance.machine, "qemu_version", lambda: "7.2")
    monkeypatch.setattr(runner.provenance.disk, "plugin_hash", lambda: "p")
    monkeypatch.setattr(runner.dataset, "prepare", lambda *_: Path("key/data.raw"))
    disk = Calibration("native", False, "ext4", 6.9, 80)
    monkeypatch.setattr(runner.calibration, "calibrate", lambda *_: disk)
    monkeypatch.setattr(runner, "run_trial", loop.measure)
    return loop


def verdicts(loop):
    changes = json.loads((loop.out / "comparison.json").read_text())["changes"]
    return {each["verdict"] for each in changes}


@pytest.mark.parametrize("where", ["patch", "module", "edit tree"])
def test_a_slower_working_tree_is_worse(loop, where, capsys):
    if where == "patch":
        loop.slow_patch()
    elif where == "module":
        append(loop.tiny.root / "module/one.c", "int slow;\n")
    else:
        edit.open_tree()
        append(edit.location() / "mm/filemap.c", "int slow;\n")
    with pytest.raises(Exit) as stopped:
        loop.bench(against="HEAD", case="one", variant="x")
    assert (stopped.value.code, verdicts(loop)) == (3, {"worse"})
    assert capsys.readouterr().out.endswith((loop.out / "comparison.txt").read_text())
    # Five repeats, in which neither side is always first.
    assert [slow for *_, slow in loop.trials] == [*(False, True, True, False) * 2, False, True]
    assert store.load(loop.out / "base").record["status"] == "complete"


def test_the_same_build_is_said_to_be(loop, capsys):
    loop.bench(against="HEAD", repeat="2")
    assert verdicts(loop) == {"not distinguishable"}
    assert "only noise can differ" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "nothing"}, "no such commit"),
        ({"against": "--all"}, "no such commit"),
        ({"against": "HEAD..HEAD"}, "no such commit"),
        ({"against": "HEAD:module"}, "no such commit"),
        ({"against": ""}, "no such commit"),
        ({"against": "HEAD", "repeat": "1"}, "at least two repeats"),
        ({"against": "HEAD", "kernel": "stock"}, "would have no effect"),
        ({"resume": "absent"}, "no such folder"),
        ({"resume": ""}, "needs a folder"),
        ({"resume": "run", "repeat": "3"}, "drop --repeat"),
        ({"scheduler": ""}, "needs an address"),
    ],
)
def test_a_mistake_costs_no_build(loop, options, message):
    with pytest.raises(InputError, match=message):
        loop.bench(**options)
    assert not list(loop.tiny.cache.glob("kernel*"))


def test_a_resumed_run_is_the_run_that_was_asked_for(loop):
    loop.bench(out=str(loop.tiny.top / "whole"))
    whole, order = store.load(loop.tiny.top / "whole"), loop.trials.copy()
    loop.trials.clear()
    loop.stop(after=3)
    loop.file.unlink()
    loop.stop(after=3, resume=str(loop.out))
    loop.resume()
    run = store.load(loop.out)
    assert (loop.trials, run.samples) == (order, whole.samples)
    for key in ("status", "valid_if", "warnings", "disks"):
        assert run.record[key] == whole.record[key]
    assert {each["status"] for each in run.record["trials"]} == {"complete"}
    kept = [loop.out / each["folder"] / "guest.console" for each in run.record["abandoned"]]
    assert [path.exists() for path in set(kept)] == [True, True]
    loop.resume()
    assert store.load(loop.out) == run


def test_a_kill_between_the_samples_and_the_record_counts_no_trial_twice(loop):
    loop.stop(after=2, repeat="2", case="two")
    record = store.read_record(loop.out) | {"status": "running"}
    record["trials"] = [record["trials"][0], record["trials"][1] | {"status": "running"}]
    (loop.out / "run.json").write_text(json.dumps(record))
    (loop.out / "trials/two/y/2/guest.console").unlink()
    append(loop.out / "samples.csv", "mine,two,y,2,gue")
    loop.resume()
    assert len(store.load(loop.out).samples) == 4


def test_a_run_of_an_earlier_version_resumes(loop):
    loop.stop(after=5)
    record = store.read_record(loop.out)
    del record["experiment"]["case_repeats"], record["kernels"], record["valid_if"]
    (loop.out / "run.json").write_text(json.dumps(record))
    loop.resume()
    assert len(store.load(loop.out).samples) == 10


def test_a_failure_is_not_forgotten(loop):
    loop.stop(after=1, error=PagecommonsError("WARNING: at mm/vmscan.c"))
    loop.resume()
    record = store.read_record(loop.out)
    assert record["warnings"] == [
        "a trial failed and was run again; see trials/one/y/1.abandoned-1"
    ]
    assert "WARNING: at mm/vmscan.c" in record["abandoned"][0]["error"]


def test_another_kernel_or_command_cannot_go_on(loop):
    loop.stop(after=1)
    before = store.load(loop.out)
    with store.held(loop.out), pytest.raises(InputError, match="still writing"):
        loop.resume()
    with pytest.raises(InputError, match="ran on one machine"):
        loop.resume(scheduler="tcp://127.0.0.1:1")
    loop.slow_patch()
    with pytest.raises(InputError, match=r"kernel\.series_hash"):
        loop.resume()
    assert store.load(loop.out) == before


def test_a_comparison_resumes_against_the_commit_that_it_began_with(loop):
    loop.slow_patch()
    loop.stop(after=3, against="HEAD", case="one")
    git(loop.tiny.root, "commit", "-am", "Second")
    with pytest.raises(InputError, match="one side of a comparison"):
        loop.bench(resume=str(loop.out / "base"))
    with pytest.raises(Exit):
        loop.resume()
    assert verdicts(loop) == {"worse"}
    assert len(loop.trials) == len(set(loop.trials)) == 20


def test_a_kernel_arrives_whole(loop):
    kernel = build_kernel()
    (loop.tiny.top / "parcel").write_bytes(parcel.pack(kernel))
    copy = parcel.unpack(loop.tiny.top / "parcel")
    assert (copy.kernel_hash, copy.release) == (kernel.kernel_hash, kernel.release)
    assert copy.bzimage.read_bytes() == kernel.bzimage.read_bytes()
    assert [p.name for p in copy.modules.rglob("*.ko")] == ["one.ko"]
