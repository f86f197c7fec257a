"""What all tasks share, and the tasks that look after the host."""

import platform
import re
import shutil
import signal
import subprocess
import sys
import tomllib

import pytest
from invoke.collection import Collection
from invoke.tasks import task

from pagecommons import tasks
from pagecommons.base import host, project
from pagecommons.kernel import build_kernel
from pagecommons.kernel.edit import open_tree
from pagecommons.machine import standing
from pagecommons.tasks import common
from pagecommons.tasks import test as test_task
from pagecommons.tasks.program import Executor, Program
from support import tiny_kernel

VM_IMAGES = project.root() / "vm-images"


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    return tiny_kernel.set_up(tmp_path, monkeypatch)


@pytest.fixture
def run(tiny, capsys):
    def run(line, *own_tasks):
        namespace = Collection(*own_tasks) if own_tasks else tasks.collection()
        status = 0
        try:
            Program(namespace=namespace, executor_class=Executor).run(f"invoke {line}")
        except SystemExit as end:
            status = end.code
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("biuld", "Did you mean 'build'?"),
        ("build --kernal debug", "Did you mean '--kernel'?"),
        ("build test --kernel debog", "Did you mean 'debug'?"),
        ("build test --repeat many", "needs a number"),
        ("build test --repeat 0", "at least 1"),
        ("build --kernel", "option 'kernel' needs a value"),
        ("build --update --config nowhere", "nowhere: No such file"),
        ("build --source nowhere", "no such file or folder"),
        ("build --config nowhere", "nowhere: No such file"),
        ("patches.export", "no edit tree"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(run, tiny, line, message):
    status, output = run(line)
    assert status == 1
    assert message in output
    assert len(output.splitlines()) == 1
    assert not list(tiny.cache.glob("kernel-sources/*"))


def test_tasks_share_a_kernel_and_know_what_follows(run):
    seen = []

    @task
    def first(c, kernel=None):
        seen.append((common.kernel_for(c, kernel).flavour, common.followed_by(c, "first")))

    assert run("first --kernel stock first first", first)[0] == 0
    assert seen == [("stock", True), ("stock", True), ("stock", False)]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT])
def test_a_signal_unwinds_the_command_unless_it_is_ignored(run, number):
    unwound = []

    @task
    def work(c):
        common.command_line.cleanup.callback(unwound.append, True)
        signal.raise_signal(number)

    previous = signal.signal(number, signal.SIG_DFL)
    try:
        assert run("work", work) == (128 + number, f"Stopped by {number.name}.\n")
        assert unwound == [True]
        signal.signal(number, signal.SIG_IGN)
        assert run("work", work) == (0, "")
    finally:
        signal.signal(number, previous)


def test_collecting_the_tasks_imports_no_slow_library():
    script = "import sys, pagecommons.tasks as t; t.collection(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "pagecommons.tasks.bench" in loaded
    assert not {"pandas", "scipy", "paramiko", "pydantic"} & set(loaded)


def test_clean_keeps_the_latest_kernel_and_all_of_the_edit_tree(run, tiny):
    old = build_kernel()
    edited = open_tree() / "mm/vmscan.c"
    tiny_kernel.append(edited, "int mine;\n")
    new = build_kernel()
    assert run("clean --days 0")[0] == 0
    assert (old.bzimage.exists(), new.bzimage.exists()) == (False, True)
    assert run("clean --all")[0] == 0
    assert not list(tiny.cache.glob("kernel*/*"))
    assert b"mine" in build_kernel().bzimage.read_bytes()


def test_clean_refuses_under_running_guests(run, monkeypatch):
    kernel = build_kernel()
    monkeypatch.setattr(standing, "running_elsewhere", lambda: 1)
    status, output = run("clean --all")
    assert status == 1
    assert "guests are running" in output
    assert kernel.bzimage.exists()


@pytest.mark.parametrize("debian", [True, False] if host.on_debian() else [False])
def test_doctor_names_what_is_missing_and_goes_on(run, tiny, monkeypatch, debian):
    (tiny.root / "host-packages.txt").write_text("git git\nno-such /no/such\nnor nor optional\n")
    monkeypatch.setattr(host, "on_debian", lambda: debian)
    status, output = run("doctor")
    advice = (
        "as root, run: apt-get install no-such" if debian else "install /no/such (Debian's no-such)"
    )
    assert status == 1
    assert f"PROBLEM  packages: {advice}\n" in output
    assert "series: 2 patches" in output


@pytest.mark.parametrize("line", ["doctor", "build", "boot --topology single --memory 96M"])
def test_a_host_that_cannot_make_the_image_is_told_before_a_kernel_is_built(
    run, tiny, monkeypatch, line
):
    no_tools = shutil.ignore_patterns("*.c")
    shutil.copytree(VM_IMAGES, tiny.root / "vm-images", ignore=no_tools, dirs_exist_ok=True)
    (tiny.root / "host-packages.txt").write_text("git git\n")
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: {"ID": "other"})
    monkeypatch.setattr(standing, "check_room", lambda specs: None)
    status, output = run(line)
    assert status == 1
    assert "can only be built on a Debian release" in output
    assert not list(tiny.cache.glob("kernel*/*"))


def test_a_linter_or_a_test_that_fails_fails_the_task(run, tiny, monkeypatch):
    counting = (
        "def test_it():\n    print(file=open('runs', 'a'))\n    assert len(open('runs').read()) < 3"
    )
    tiny_kernel.write(tiny.root, {"tests/unit/test_it.py": counting})
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setattr(test_task, "_LINTERS", {"strict": ("python", "-c", "exit('too lax')")})
    status, output = run("test --unit")
    assert status == 1
    assert "too lax" in output
    assert output.endswith("error: failed: strict\n")
    assert run("test --unit -k it --repeat 5")[1].endswith("Round 2 of 5\nerror: failed: pytest\n")


def test_every_dependency_is_pinned():
    def name(requirement):
        return re.sub(r"[-_.]", "-", re.match(r"[\w.-]*", requirement)[0].lower())

    declared = tomllib.loads((project.root() / "pyproject.toml").read_text())["project"]
    needed = declared["dependencies"] + declared["optional-dependencies"]["dev"]
    pinned = (project.root() / "constraints.txt").read_text().splitlines()
    assert set(map(name, needed)) <= set(map(name, pinned))
