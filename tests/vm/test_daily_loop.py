"""`bench --against`, `--resume` and `--scheduler`, in real guests."""

import json
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from pagecommons.results import store
from support import dask_cluster
from support.dask_cluster import wait_for
from support.tiny_kernel import git
from support.user import Developer, User

pytestmark = pytest.mark.thorough

PATIENCE_S = 1800
# The data set is that of puma-randread at scale smoke.
SMALL = """\
topology = "single"
repeats = 1
guests.guest.memory = "96 MiB"
workloads.fio = {file_size = "96 MiB", duration = "0.5 s"}
variants = {x = {}, y = {}}
"""


@pytest.fixture
def words(kernel, image, accelerator, tmp_path):
    def words(text):
        (tmp_path / "mine.toml").write_text(text)
        places = ["--experiment", tmp_path / "mine.toml", "--out", tmp_path / "run"]
        return ["bench", "--kernel", kernel.flavour, "--accel", accelerator, *places]

    return words


def finish(command, status=0):
    out, err = command.communicate(timeout=PATIENCE_S)
    assert command.returncode == status, err.decode()
    return out.decode(), err.decode()


def test_each_side_runs_its_own_modules(words, kernel, accelerator, tmp_path):
    developer = Developer(kernel.flavour, accelerator, tmp_path)
    patches = developer.checkout / "kernel-patches"
    original = patches.readlink()
    patches.unlink()
    shutil.copytree(original, patches)
    for command in (["init"], ["add", "kernel-patches", "module"], ["commit", "-m", "First"]):
        git(developer.checkout, *command)
    developer.edit("module/puma/main.c", 'MODULE_DESCRIPTION("', 'MODULE_DESCRIPTION("Edited ')
    say = 'guests.guest.setup = ["modinfo -d puma >/dev/kmsg"]\n'
    options = ["--against", "HEAD", "--repeat", "2", "--variant", "x"]
    with developer.start(*words(SMALL + say), *options) as command:
        out, _ = finish(command)
    assert "kernel.modules_hash" in out
    for repeat in "12":
        console = f"trials/default/x/{repeat}/guest.console"
        assert "Edited" in (tmp_path / "run" / console).read_text()
        assert "Edited" not in (tmp_path / "run/base" / console).read_text()
    changes = json.loads((tmp_path / "run/comparison.json").read_text())["changes"]
    assert {"ops_per_s", "disk_reads_per_op"} <= {each["metric"] for each in changes}


def test_a_killed_run_is_resumed(words, kernel, accelerator, tmp_path):
    user, run = User(kernel.flavour, accelerator), tmp_path / "run"
    with user.start(*words(SMALL)) as command:
        wait_for(lambda: command.poll() or (run / "trials/default/y/1/guest.console").exists())
        command.send_signal(signal.SIGKILL)
    first = store.load(run).samples
    with user.start("bench", "--resume", run) as command:
        finish(command)
    resumed = store.load(run)
    assert resumed.record["status"] == "complete"
    assert {sample.variant for sample in first} == {"x"}
    assert resumed.samples[: len(first)] == first
    assert len(resumed.samples) == 2 * len(first)


def test_two_workers_of_which_one_is_killed(words, kernel, accelerator, tmp_path):
    user, run = User(kernel.flavour, accelerator), tmp_path / "run"
    text = SMALL + "cases = {one = {}, two = {}}\n"
    with (
        dask_cluster.start(tmp_path) as cluster,
        user.start(*words(text), "--scheduler", cluster.address) as command,
    ):
        victim = cluster.workers["a"]
        guests = wait_for(lambda: command.poll() or guests_under(victim.pid))
        victim.kill()
        _, err = finish(command)
        assert not [pid for pid in guests if Path(f"/proc/{pid}/exe").exists()]
    assert "is gone; what it was running will run again" in err
    found = store.load(run)
    assert (found.record["status"], found.record["accelerator"]) == ("complete", accelerator)
    assert found.record["kernel"]["modules_hash"] == kernel.modules_hash
    workers = found.record["workers"]
    assert {case: each["name"] for case, each in workers.items()} == {"one": "b", "two": "b"}
    rates = [(s.case, s.variant) for s in found.samples if s.metric == "ops_per_s"]
    assert sorted(rates) == [("one", "x"), ("one", "y"), ("two", "x"), ("two", "y")]
    assert all((run / each["folder"] / "series.csv").exists() for each in found.record["trials"])


def guests_under(pid):
    """Return the ids of the QEMUs among a process's descendants."""
    with suppress(psutil.Error):
        children = psutil.Process(pid).children(recursive=True)
        return [child.pid for child in children if child.name().startswith("qemu-system")]
