"""The `pagecommons` command of a wheel, away from any checkout."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from pagecommons import tasks
from pagecommons.base import cache, project
from pagecommons.image import tools
from pagecommons.kernel import source
from pagecommons.tasks import checkouts
from pagecommons.tasks.program import Executor, Program
from support import tiny_kernel
from support.installation import Installation, build_wheel, environment
from support.tiny_kernel import git, write

# Stands for ./invoke in a checkout.
ECHO = '#!/bin/sh\necho "${PAGECOMMONS_CHECKOUT-unset}" "$@" >called\nexit 7\n'


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    return Installation(folder / "venv", build_wheel(folder))


@pytest.fixture
def shell(tmp_path):
    def run(installation, program, *words):
        return subprocess.run(
            [installation.bin / program, *words],
            cwd=tmp_path,
            env=environment(PAGECOMMONS_CACHE=str(tmp_path / "cache")),
            capture_output=True,
            text=True,
        )

    return run


def test_a_wheel_or_a_git_url_gives_back_the_checkout(wheel, shell, tmp_path):
    copy = Path(shell(wheel, "pagecommons", "unpack").stdout.strip())
    assert copy == tmp_path / "pagecommons-work"
    ours = project.root()
    for name in ("kernel-patches", "vm-images"):
        assert cache.key(wheel.files / name) == cache.key(ours / name)
    # An exported tree has no Git to say what belongs to it.
    for name in filter(None, git(ours, "ls-files", "-z", check=False).split("\0")):
        if (ours / name).exists():
            assert (copy / name).read_bytes() == (ours / name).read_bytes(), name
    assert os.access(copy / "invoke", os.X_OK)
    assert git(copy, "status", "--porcelain") == ""

    from_git = Installation(tmp_path / "venv", f"git+{copy.as_uri()}")
    version = shell(wheel, "pagecommons", "--version").stdout.strip()
    commit = git(copy, "rev-parse", "HEAD")
    assert shell(from_git, "pagecommons", "--version").stdout == f"{version} from commit {commit}"
    assert cache.key(from_git.files) == cache.key(wheel.files)


def test_the_command_goes_by_its_own_name(wheel, shell):
    helped = shell(wheel, "pagecommons", "--help", "boot").stdout
    assert helped.startswith("Usage: pagecommons ")
    assert "./invoke" not in helped
    refusal = shell(wheel, "pagecommons", "exec", "--cmd", "true").stderr
    assert refusal == "error: no guests are running; `pagecommons boot` starts some\n"
    assert "puma-randread: " in shell(wheel, "pagecommons", "bench", "--list").stdout


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """Make this process an installed copy whose files are the tiny project's."""
    root = project.root
    tiny = tiny_kernel.set_up(tmp_path, monkeypatch)
    files = {"invoke": ECHO, "host-packages.txt": "git git\n", "module/-": "", "vm-images/-": ""}
    write(tiny.root, files | {".gitignore": "/linux/\n"})
    monkeypatch.setattr(project, "root", root)
    monkeypatch.setattr(project, "BUNDLE", tiny.root)
    monkeypatch.setattr(project, "PACKAGE", write(tmp_path / "package", {"__init__.py": ""}))
    monkeypatch.setenv(project.CHECKOUT, "")
    monkeypatch.chdir(write(tmp_path / "home", {"below/-": ""}))
    before = contents(tiny.root)
    yield tiny
    assert contents(tiny.root).keys() == before.keys()


@pytest.fixture
def run(tiny, capsys):
    def run(*words, checkout=None):
        del os.environ[project.CHECKOUT]
        os.environ.update({} if checkout is None else {project.CHECKOUT: str(checkout)})
        status = 0
        try:
            Program(namespace=tasks.collection(), executor_class=Executor).run(["-", *words])
        except SystemExit as end:
            status = end.code
        return status, "".join(capsys.readouterr())

    return run


def test_a_patch_is_edited_in_a_copy_that_later_commands_find(run, tiny, monkeypatch):
    installed, guests = tiny.series_files(), project.home()
    copy = Path.cwd() / "pagecommons-work"
    assert run("patches.edit")[0] == 0
    tiny_kernel.append(copy / "linux/mm/cache.c", "int mine;\n")
    git(copy / "linux", "commit", "--all", "--message", "mm: add mine")
    monkeypatch.chdir("below")
    status, output = run("patches.export")
    assert status == 0
    assert output.startswith(f"Using the patches and modules in {copy}\n")
    assert "differs" not in output
    assert "add-mine" in (copy / "kernel-patches/series").read_text()
    assert tiny.series_files() == installed
    assert (project.home(), project.results()) == (guests, Path.cwd() / "results")
    monkeypatch.chdir(copy / "linux")
    assert project.results() == copy / "results"
    write(copy, {"harness/pagecommons/__init__.py": "changed"})
    assert "the installed harness runs, and differs" in run("patches.close")[1]


def test_the_variable_overrules_the_current_folder(run, tiny, monkeypatch):
    run("unpack")
    copy = Path("pagecommons-work").rename(tiny.top / "moved")
    assert run("unpack", checkout=copy) == (0, f"{copy}\n")
    assert run("status", checkout="below") == (
        1,
        "error: PAGECOMMONS_CHECKOUT=below is not a checkout of pagecommons\n",
    )
    monkeypatch.chdir(copy)
    run("status", checkout="")
    assert project.root() == tiny.root


def test_another_users_checkout_is_neither_used_nor_replaced(run, tiny, monkeypatch):
    run("unpack")
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    status, output = run("unpack")
    assert (status, project.root()) == (1, tiny.root)
    assert "another user's" in output
    assert "is in the way" in output


def test_an_interrupted_copy_leaves_nothing(run, monkeypatch):
    monkeypatch.setattr(checkouts, "Git", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert run("unpack")[0] == 128 + signal.SIGTERM
    assert list(Path().iterdir()) == [Path("below")]


def test_missing_packages_stop_only_the_tasks_that_need_them(run, tiny):
    write(tiny.root, {"host-packages.txt": "git git\nlacking /no/such for=patches.check\n"})
    status, output = run("patches.edit", "patches.check")
    assert (status, len(output.splitlines())) == (1, 1)
    assert output.startswith("error: packages are missing; ")
    assert "lacking" in output
    assert not source.locked()
    assert "no edit tree" in run("patches.close")[1]
    write(tiny.root, {"host-packages.txt": "lacking /no/such\n"})
    assert "lacking" in run("patches.close")[1]
    assert run("status")[0] == 0


def test_the_tests_run_in_a_checkout_with_the_same_options(run):
    status, _ = run("test", "--unit", "-k", "a or b=c", "--repeat", "2", "unpack")
    assert status == 7
    assert Path("called").read_text() == "unset --no-install test --unit -k=a or b=c --repeat=2\n"
    assert not Path("pagecommons-work").exists()


def test_read_only_files_give_the_same_tools_and_a_writable_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))
    files = {"init": "#!/bin/sh\n", "etc/deep/fstab": "mounts"}
    locked, plain = write(tmp_path / "locked", files), write(tmp_path / "plain", files)
    subprocess.run(["chmod", "-R", "a-w", locked], check=True)
    built = tools.build(locked)
    assert tools.build(plain) == built
    assert (built / "etc/deep/fstab").read_text() == "mounts"
    assert all(path.stat().st_mode & 0o200 for path in built.rglob("*"))


def test_a_child_is_the_same_program(tmp_path):
    write(tmp_path, {"pagecommons.py": "exit('shadowed')"})
    printed = subprocess.check_output([*project.command(), "--version"], cwd=tmp_path, text=True)
    assert printed == f"pagecommons in {project.root()}\n"
