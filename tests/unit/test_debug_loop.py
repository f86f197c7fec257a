"""What can be shown of `reload`, `gdb` and `test` without a guest."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from invoke.context import Context

from pagecommons.base import project, pytests
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import build_kernel, rebuild_modules
from pagecommons.machine import GuestSpec, reload
from pagecommons.machine.record import Record
from pagecommons.machine.stack import Symbols, swap_notice
from pagecommons.tasks import test as test_task
from support import tiny_kernel
from support.tiny_kernel import FILES, append, write

CONFTEST = project.root() / "tests/conftest.py"


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    return tiny_kernel.set_up(tmp_path, monkeypatch)


def recorded(kernel, folder):
    """Return a kernel's build, as a later command finds it."""
    symbols = Symbols(kernel.vmlinux, kernel.modules)
    Record(GuestSpec("a"), "", "tcg", "", symbols, folder, kernel.build).save(folder)
    return Record.load(folder).build


def test_modules_are_rebuilt_for_the_source_and_options_of_their_kernel(tiny, monkeypatch):
    module = write(tiny.root / "module", {"Kbuild": "", "one.c": "int one;\n"})
    write(tiny.top, {"extra": "CONFIG_KASAN=y\n"})
    source = write(tiny.top / "mine", FILES | {"mm/filemap.c": "int mine;\n"})
    monkeypatch.chdir(tiny.top)
    old = build_kernel("perf", source.relative_to(tiny.top), [Path("extra")])
    build = recorded(old, tiny.top)
    assert build == old.build
    monkeypatch.chdir(module)
    tiny.steps()

    append(module / "one.c", "int edited;\n")
    new = rebuild_modules(build)
    assert (new.bzimage, tiny.steps()) == (old.bzimage, ["one.c"])
    assert new.build.modules_hash != build.modules_hash

    append(source / "mm/filemap.c", "int more;\n")
    with pytest.raises(PagecommonsError, match=r"kernel itself has changed.*`\./invoke boot`"):
        rebuild_modules(build)
    (tiny.top / "extra").unlink()
    with pytest.raises(InputError, match="extra: No such file"):
        rebuild_modules(build)
    assert tiny.steps() == []


@pytest.mark.parametrize(("stock", "message"), [(True, "stock kernel"), (False, "older harness")])
def test_guests_that_cannot_take_modules(tiny, stock, message):
    guest = SimpleNamespace(
        watch=lambda: None,
        health=SimpleNamespace(debugged=False),
        record=SimpleNamespace(build=build_kernel("stock").build if stock else None),
    )
    with pytest.raises(PagecommonsError, match=message):
        reload.reload([guest], [guest])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["reload"], "no guests are running"),
        (["gdb", "--cmd", "bt"], "no guests are running"),
        (["gdb", "--cmd", " "], "--cmd needs a gdb command"),
    ],
)
def test_a_mistake_gets_one_line_and_builds_nothing(tiny, words, message):
    argv = [sys.executable, "-m", "pagecommons", *words]
    result = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert message in result.stderr
    assert not list(tiny.cache.glob("kernel*/*"))


def test_a_frame_is_decoded_with_the_module_of_its_time(tmp_path):
    old, new = tmp_path / "perf-1", tmp_path / "perf-2"
    for line, folder in enumerate((old, new), start=1):
        write(folder, {"mod.c": "\n" * (line - 1) + "void set(void) {}\n"})
        subprocess.run(["gcc", "-g1", "-c", "-o", "mod.ko", "mod.c"], cwd=folder, check=True)
    frame = " set+0x2/0x40 [mod]"
    messages = [frame, swap_notice(old, new), frame, swap_notice(new, old), frame]
    lines = [f"[{9 + n:5}.000000] {text}" for n, text in enumerate(messages)]
    symbols = Symbols(tmp_path / "gone", new)

    decoded = [symbols.decode(line, "\n".join(lines)) for line in lines[::2]]
    assert [line.rpartition("/")[2] for line in decoded] == ["mod.c:1)", "mod.c:2)", "mod.c:1)"]
    assert symbols.current_modules("\n".join(lines)) == old
    assert symbols.current_modules("") == new


GUEST_TESTS = """
import pytest
kernel = pytest.fixture(lambda: None, name="kernel")
debug_kernel = pytest.fixture(lambda: None, name="debug_kernel")
developer = pytest.fixture(lambda: None, name="developer")
def test_quick(kernel, developer): pass
def test_slow(debug_kernel): assert not "well"
@pytest.mark.debug_host
def test_nested(debug_kernel): assert not "well"
@pytest.mark.thorough
def test_lengthy(kernel): pass
"""


@pytest.mark.parametrize(
    ("expression", "built", "status", "summaries"),
    [
        ("quick or slow", ["perf", "debug"], 1, ["1 passed", "1 failed"]),
        ("quick or nested", ["perf", "debug"], 1, ["1 passed", "1 failed"]),
        ("quick", ["perf"], 0, ["1 passed"]),
        ("slow", ["debug"], 1, ["1 failed"]),
        ("absent", [], pytests.NO_TESTS, []),
    ],
)
def test_the_selected_tests_get_their_kernels_and_their_lanes(
    tiny, monkeypatch, capfd, expression, built, status, summaries
):
    write(tiny.root, {"tests/vm/test_it.py": GUEST_TESTS})
    shutil.copy(CONFTEST, tiny.root / "tests")
    flavours, restored = [], []
    monkeypatch.setattr(test_task, "restore_objects", restored.append)
    monkeypatch.setattr(test_task, "build_for_tests", flavours.append)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1})
    environment = {"PAGECOMMONS_TEST_KERNEL": "perf"}

    stages = test_task._prepare(["tests", "-k", expression], environment)
    assert sorted(flavours) == sorted(built)
    assert [len(lanes) for lanes in stages] == ([4, 2] if len(built) > 1 else [1])
    assert restored == (["perf"] if "quick" in expression else [])
    assert pytests.run_in_turn(stages, environment) == status
    output = capfd.readouterr().out
    assert all(output.count(summary) == 1 for summary in summaries)


@pytest.mark.parametrize("cores", [{0}, {0, 1}])
@pytest.mark.parametrize(
    ("options", "lengthy"), [({}, 0), ({"thorough": True}, 1), ({"k": "test_"}, 1)]
)
def test_a_slow_test_runs_only_on_request_and_no_test_runs_twice(
    tiny, monkeypatch, capfd, cores, options, lengthy
):
    tests = {"vm/test_it.py": GUEST_TESTS, "unit/test_small.py": "def test_small(): pass"}
    write(tiny.root / "tests", {name: text.replace("not ", "") for name, text in tests.items()})
    shutil.copy(CONFTEST, tiny.root / "tests")
    for name in ("restore_objects", "build_for_tests", "_lint"):
        monkeypatch.setattr(test_task, name, lambda *_: [])
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: cores)
    monkeypatch.setenv("PYTEST_ADDOPTS", "-vv")

    test_task.test(Context(), kernel="perf", **options)
    output = capfd.readouterr().out
    names = ("small", "quick", "slow", "nested", "lengthy")
    assert [output.count(f"::test_{name} PASSED") for name in names] == [1, 1, 1, 1, lengthy]
