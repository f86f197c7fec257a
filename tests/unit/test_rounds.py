"""Workloads that run in rounds, with the host's shell in place of a guest's."""

import re
import tarfile
from types import SimpleNamespace

import pytest

from pagecommons.base import process, project
from pagecommons.base.errors import InputError
from pagecommons.base.units import MIB
from pagecommons.experiments import loader
from pagecommons.machine import Completed
from pagecommons.workloads.command import Command
from pagecommons.workloads.gzip import Gzip
from pagecommons.workloads.parts import linux_source
from pagecommons.workloads.reread import Reread
from pagecommons.workloads.sort import Sort
from pagecommons.workloads.workload import Stage, WorkloadError


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data"


@pytest.fixture
def stage(tmp_path, data):
    def run(argv, **_):
        done = process.run(argv, check=False)
        return Completed(done.returncode, done.stdout, done.stderr)

    return Stage(SimpleNamespace(name="host", run=run), 7, tmp_path, "w", folder=str(data))


@pytest.fixture
def measure(stage):
    def measure(workload):
        output = workload.run(stage)
        outcome = workload.parse(output)
        workload.verify(stage, output)
        return outcome

    return measure


def flip_a_bit(path):
    contents = bytearray(path.read_bytes())
    contents[5000] ^= 1
    path.write_bytes(contents)


def test_gzip_notices_a_wrong_byte(measure, data, monkeypatch):
    def archive(tar, paths):
        with tarfile.open(tar, "w") as stream:
            stream.add(project.root() / "module")

    monkeypatch.setattr(linux_source, "archive", archive)
    monkeypatch.setattr(linux_source, "folder_sizes", dict)
    gzip = Gzip(size="5 MiB", level=1)
    gzip.supply(data, 1)
    assert measure(gzip).ops == 5
    flip_a_bit(data / "part1")
    with pytest.raises(WorkloadError, match="wrong bytes from part1"):
        measure(gzip)


def test_sort_is_seeded_and_notices_a_wrong_byte(measure, data):
    sort, inputs = Sort(size="2 MiB", buffer="1 MiB", rounds=2), []
    for seed in (2, 1, 1):
        sort.supply(data, seed)
        inputs.append((data / "input").read_bytes())
    assert inputs[0] != inputs[1] == inputs[2]
    assert measure(sort).ops == 4
    flip_a_bit(data / "input")
    with pytest.raises(WorkloadError, match="output: FAILED"):
        measure(sort)


def test_reread_counts_every_read_and_notices_a_wrong_byte(measure, data):
    reread = Reread(size="5 MiB", chunk="2 MiB", chunk_reads=3, rounds=2)
    reread.supply(data, 1)
    assert measure(reread).ops == 30
    flip_a_bit(data / "reread.data")
    with pytest.raises(WorkloadError, match="wrong bytes in chunk 0"):
        measure(reread)


def test_a_round_of_reread_fits_in_one_argument_however_large_the_file(stage):
    tasks = Reread(size="1024 GiB", chunk="1 MiB", direct=True).tasks(stage)
    assert sum(task.ops for task in tasks) == 1 << 20
    assert sum(len(task.command) for task in tasks) < 80_000


def test_the_manual_s_new_kind_works(measure, data):
    page, module = (project.root() / "docs/workloads.md").read_text(), {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], module)
    grep = module["Grep"](size="2 MiB")
    grep.supply(data, 1)
    assert measure(grep).ops == 2


def test_a_command_s_own_counts_and_metrics(measure):
    command = Command(
        command="printf 'did 0\\ndid %d {in} 1.5e%d \"s\"' $((SEED * ROUND)) $ROUND",
        rounds=2,
        ops_pattern=r"did (\d+)",
        metrics={"took": {"pattern": r"\} (\S+)", "unit": "s", "better": "lower"}},
    )
    outcome = measure(command)
    assert (outcome.ops, outcome.metrics["took"]) == (7 + 14, (15 + 150) / 2)
    assert outcome.metrics.keys() == command.declared.keys()


def test_a_warm_up_has_another_seed(stage, measure, data):
    command = Command(command="echo $SEED >>seeds", warmup_rounds=1)
    command.warm(stage)
    measure(command)
    warm, measured = (data / "seeds").read_text().split()
    assert warm != measured == "7"


def test_a_duration_replaces_the_rounds(measure):
    outcome = measure(Command(command="sleep 0.05", rounds=10**6, duration="0.2 s", ops=3))
    assert outcome.ops in (3, 6, 9, 12)
    assert outcome.progress[-1][0] >= 0.2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "echo half; false; echo whole"}, "status 1 .*\n    half$"),
        ({"command": "echo broken >&2; exit 4 | cat"}, "status 4 .*\n    broken$"),
        ({"command": "echo other", "ops_pattern": r"(\d+)"}, "printed no ops.*\n    other"),
        ({"command": "echo n=0", "ops_pattern": "n=(.*)"}, "did no operation"),
        ({"command": "echo n=nan", "ops_pattern": "n=(.*)"}, "'nan', which is not a number"),
        ({"command": "true", "check_command": "echo differs; false"}, "'verify':\n    differs"),
    ],
)
def test_a_command_that_goes_wrong_is_quoted(measure, keys, message):
    with pytest.raises(WorkloadError, match=message):
        measure(Command(**keys))


def test_a_command_s_files_are_beside_its_experiment_and_part_of_its_data(tmp_path, data):
    (tmp_path / "tool").write_bytes(bytes(MIB))
    (tmp_path / "mine.toml").write_text('workloads.command = {command = "x", files = ["tool"]}')
    command = loader.load(tmp_path / "mine.toml", "quick").setups[0].workload.settings
    command.supply(data, 1)
    assert (data / "tool").stat().st_size == command.data_size == MIB
    before = command.data_key
    flip_a_bit(tmp_path / "tool")
    assert command.data_key != before
    (data / "loop").symlink_to(tmp_path)
    with pytest.raises(ValueError, match="is a link to a folder"):
        Command(command="x", files=[str(data)])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("ops_pattern = '(a'", "ops_pattern: is not a regular expression"),
        ("ops_pattern = 'a'", "ops_pattern: needs one group"),
        ('files = ["absent"]', "files[1]: "),
        ('packages = ["a b"]', "packages[1]: 'a b' is not the name of one package"),
        ('server_command = "x"', "needs ready_command"),
        ('size = "1G"', "size: needs prepare_command"),
        ("metrics.m = {pattern = '(a)', unit = 's'}", "metrics.m.better: is required"),
        ("metrics.m = {patern = '(a)'}", "metrics.m.patern: unknown key. Did you mean 'pattern'"),
        ("metrics.hit_pct = {pattern = '(a)', unit = '%', better = 'lower'}", "itself measures"),
        ("metrics.ops_per_s = {pattern = '(a)', unit = '%', better = 'lower'}", "is taken"),
    ],
)
def test_a_mistake_in_a_command_names_its_key(tmp_path, keys, message):
    (tmp_path / "mine.toml").write_text(f'[workloads.command]\ncommand = "x"\n{keys}')
    with pytest.raises(InputError) as caught:
        loader.load(tmp_path / "mine.toml", "quick")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    "name", ["duplicate_mib", "metadata_pct", "adaptive_switches", "guest_reads_per_op"]
)
def test_a_command_may_name_a_metric_after_one_of_a_system_that_it_lacks(tmp_path, name):
    own = f"metrics.{name} = {{pattern = '(a)', unit = 'mine', better = 'lower'}}"
    (tmp_path / "mine.toml").write_text(f'[workloads.command]\ncommand = "x"\n{own}')
    assert loader.load(tmp_path / "mine.toml", "quick").record()["metrics"][name]["unit"] == "mine"


def test_a_command_may_not_take_the_metric_of_a_system_that_is_on(tmp_path):
    own = "metrics.adaptive_switches = {pattern = '(a)', unit = 'mine', better = 'lower'}"
    text = f'systems.basecache = {{}}\n[workloads.command]\ncommand = "x"\n{own}'
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match="itself measures adaptive_switches"):
        loader.load(tmp_path / "mine.toml", "quick")
