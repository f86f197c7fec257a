"""The built-in Filebench engine itself, on this machine's own file system."""

import os
import re
import shutil
import statistics
import subprocess
import zlib
from dataclasses import dataclass
from pathlib import Path

import pytest

from pagecommons.base.units import KIB, MIB
from pagecommons.machine.job import Completed
from pagecommons.workloads.filebench import Filebench
from pagecommons.workloads.workload import Stage, WorkloadError
from support.tools import compile_tool

MINE = Path(__file__).parent / "filebench/mine.f"
WAIT_S = 60

# The share of each kind of flowop in one turn of a thread's loop.
LOOPS = {
    "randomread": {"read": 1},
    "singlestreamread": {"read": 1},
    "webserver": {"openfile": 10, "readwholefile": 10, "closefile": 10, "appendfilerand": 1},
    "webproxy": {"openfile": 5, "readwholefile": 5, "closefile": 6}
    | {"deletefile": 1, "createfile": 1, "appendfilerand": 1},
    "varmail": {"openfile": 2, "readwholefile": 2, "closefile": 3, "fsync": 2}
    | {"deletefile": 1, "createfile": 1, "appendfilerand": 2},
}


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return compile_tool("flowrun", tmp_path_factory)


@pytest.fixture
def folder(tmp_path, program, monkeypatch):
    monkeypatch.setenv("PATH", f"{program.parent}:{os.environ['PATH']}")
    path = tmp_path / "it's a $(folder)"
    path.mkdir()
    return path


def flowrun(job, folder, workload=None, seed=1, windows=""):
    argv = ["flowrun", job, folder, str(seed)]
    if workload:
        argv.append(folder.parent / "plan")
        argv[-1].write_text(workload._engine.plan)
    return subprocess.run(argv, input=windows, capture_output=True, text=True, timeout=WAIT_S)


def create(folder, seed=1, **keys):
    workload = Filebench(duration="0.1 s", **keys)
    assert flowrun("create", folder, workload, seed).returncode == 0
    return workload


def written(folder, text):
    (folder.parent / "mine.f").write_text(text)
    return create(folder, file=str(folder.parent / "mine.f"))


def one_thread(*flowops, files="size=64k,prealloc", head=""):
    body = "\n".join(f"flowop {flowop}" for flowop in flowops)
    thread = f"thread name=t {{ {body} }}"
    return f"{head}\ndefine fileset name=set,entries=4,{files}\ndefine process name=p {{{thread}}}"


def measure(folder, workload, windows):
    # The seed of a trial is not that of its data.
    done = flowrun("run", folder, workload, 7, windows)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def busy_windows(folder, workload, count=1):
    """Return the outcomes of windows with many operations: a loaded machine may leave one idle."""
    (folder.parent / "plan").write_text(workload._engine.plan)
    argv, found, report = ["flowrun", "run", folder, "7", folder.parent / "plan"], [], ""
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            report += line
            if line.startswith("total") and int(line.split()[3]) >= 20:
                found.append(workload.parse(report))
            if len(found) == count:
                return found
            if line.startswith(("ready", "total")):
                print(0.1, file=run.stdin, flush=True)
                report = ""
    pytest.fail(f"flowrun ended with status {run.returncode}")


def contents(folder):
    files = (path for path in sorted(folder.rglob("0*")) if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def test_files_are_seeded_incompressible_and_gamma_distributed(folder):
    found = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        (folder / name).mkdir()
        create(folder / name, seed, profile="varmail", size="2 MiB", file_size="2 KiB")
        found.append(contents(folder / name))
    assert found[0] == found[1] and found[0].keys() != found[2].keys()
    sizes, data = [len(data) for data in found[0].values()], b"".join(found[0].values())
    assert len(sizes) == 1024
    assert statistics.mean(sizes) == pytest.approx(2 * KIB, rel=0.1)
    assert statistics.stdev(sizes) == pytest.approx(2 * KIB / 1.5**0.5, rel=0.15)
    assert len(zlib.compress(data)) >= len(data)


def test_folders_have_the_width_asked_for(folder):
    create(folder, profile="webserver", size="1 MiB", file_size="2 KiB", variables={"dirwidth": 8})
    assert {len(list(path.iterdir())) for path in folder.glob("pages/**/")} == {8}


@pytest.mark.parametrize("profile", LOOPS)
def test_a_profile_has_its_mix(folder, profile):
    workload = create(folder, profile=profile, size="2 MiB", threads=1)
    [outcome], loop = busy_windows(folder, workload), LOOPS[profile]
    assert outcome.metrics.keys() == workload.declared.keys()
    for kind, share in loop.items():
        count = outcome.metrics[f"{kind}_pct"] / 100 * outcome.ops
        assert count == pytest.approx(outcome.ops * share / sum(loop.values()), abs=share)


def test_threads_share_files_over_several_windows(folder):
    workload = create(folder, file=str(MINE), variables={"count": 24})
    for outcome in busy_windows(folder, workload, 3):
        assert outcome.progress[-1][1] == outcome.ops
        assert outcome.metrics["latency_p50_us"] <= outcome.metrics["latency_p99_us"]


def test_a_window_goes_on_where_the_last_stopped(folder):
    flowops = ("read name=r,filesetname=set,iosize=1k", "delay name=d,value=1000")
    output = measure(folder, written(folder, one_thread(*flowops)), "0.2 0.1 0.1")
    assert sorted(re.findall(r"^total \d+ ns (\d+) ops", output, re.M)) == ["0", "0", "1"]


@pytest.mark.parametrize(("limit", "per_event"), [("opslimit", 1), ("bwlimit", MIB // KIB // 16)])
@pytest.mark.parametrize("target", ["", ",target=r"])
def test_a_limit_holds(folder, limit, per_event, target):
    flowops = ("read name=r,filesetname=set,iosize=16k,random", f"{limit} name=l{target}")
    workload = written(folder, one_thread(*flowops, head="eventgen rate=50"))
    seconds, ops = workload.parse(measure(folder, workload, "0.3")).progress[-1]
    assert ops <= 50 * per_event * seconds + 1


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda data, other: data[:4096] + bytes(4096) + data[8192:], "wrong data at offset 409"),
        (lambda data, other: other, "wrong data at offset 0"),
        (lambda data, other: data[:5000], "ends at offset 5000, too early"),
    ],
    ids=["zeros", "another-file", "short"],
)
def test_wrong_data_is_found(folder, damage, complaint):
    workload = written(folder, one_thread("readwholefile name=r,filesetname=set"))
    first, second = (folder / "set" / f"0000000{number}" for number in (0, 1))
    first.write_bytes(damage(first.read_bytes(), second.read_bytes()))
    done = flowrun("run", folder, workload, windows=str(WAIT_S))
    assert done.returncode == 1
    with pytest.raises(WorkloadError, match=f"flowop r: set/00000000: {complaint}"):
        workload.parse(done.stdout + done.stderr)


def test_holes_are_not_wrong_data(folder):
    flowops = (
        "createfile name=c,filesetname=set,fd=1",
        "write name=w,fd=1,iosize=999,random,iters=3",
        "readwholefile name=r,fd=1,iosize=777",
        "closefile name=x,fd=1",
        "deletefile name=d,fd=1",
    )
    workload = written(folder, one_thread(*flowops, files="size=64k"))
    assert busy_windows(folder, workload)[0].metrics["readwholefile_pct"] > 0


def test_creations_stay_behind_the_reads(folder):
    """Or the reads would find the new files cached, in some runs and not in others."""
    flowops = (
        "deletefile name=d,filesetname=set",
        "createfile name=c,filesetname=set,fd=1",
        "delay name=rest,value=1000",
    )
    text = one_thread(*flowops, "closefile name=x,fd=1", files="size=1,prealloc=80")
    workload = written(folder, text.replace("=4,", "=500,").replace("=t ", "=t,instances=50 "))
    before = contents(folder)
    assert workload.parse(measure(folder, workload, "0.3")).ops <= 100
    created = [name for name, data in contents(folder).items() if not data]
    assert max(created) <= sorted(before)[49]


def test_running_out_of_files_is_an_error(folder):
    workload = written(folder, one_thread("deletefile name=d,filesetname=set"))
    done = flowrun("run", folder, workload, windows=str(WAIT_S))
    assert (done.returncode, done.stderr) == (1, "flowrun: flowop d: set has no file left to use\n")


def test_fill_keeps_sizes_and_replaces_zeros(folder):
    for name in ("01", "02"):
        (folder / name).write_bytes(bytes(5001))
    assert flowrun("fill", folder).returncode == 0
    data = b"".join(contents(folder).values())
    assert len(zlib.compress(data)) >= len(data) == 10002


class Here:
    """Stands in for a guest."""

    name = "host"

    def run(self, argv, timeout, check):
        done = subprocess.run(argv, capture_output=True, text=True, timeout=WAIT_S)
        return Completed(done.returncode, done.stdout, done.stderr)

    def write(self, path, text):
        Path(path).write_text(text)


@dataclass(frozen=True)
class StageHere(Stage):
    @property
    def runtime(self):
        return str(self.logs)


@pytest.mark.skipif(not shutil.which("mawk"), reason="guests have mawk, and this machine has not")
def test_the_steps_of_a_trial(folder, tmp_path):
    workload = Filebench(profile="videoserver", size="1 MiB", warmup="0.1 s", duration="0.5 s")
    marks = {"begin": "echo begin >>marks", "end": "echo end >>marks"}
    stage = StageHere(Here(), 1, tmp_path, "videos", folder=str(folder))
    with pytest.raises(WorkloadError, match=r"(?s)did not start.*No such file"):
        workload.start(stage)
    workload.prepare(stage)
    workload.start(stage)
    try:
        workload.warm(stage)
        output = workload.run(StageHere(**{**vars(stage), **marks}))
    finally:
        workload.stop(stage)
    assert workload.parse(output).metrics["read_pct"] > 0
    assert (tmp_path / "marks").read_text() == "begin\nend\n"
