"""The `test` task."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import process, project, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import checkpatch
from pagecommons.tasks.common import command_line, precheck

_PYTHON_FILES = ("harness", "tests", "tasks.py")
_LINTERS = {
    "ruff check": ("ruff", "check", *_PYTHON_FILES),
    "ruff format": ("ruff", "format", "--check", *_PYTHON_FILES),
    "mypy": ("mypy",),
    "import-linter": ("lint-imports",),
}
_PYTEST = (sys.executable, "-P", "-m", "pytest")
_NO_TESTS = 5
_TEARDOWN_S = 30


@precheck("test")
def _check(repeat: int = 1, **_: Any) -> None:
    if repeat < 1:
        raise InputError("--repeat must be at least 1")


@task(
    auto_shortflags=False,
    help={
        "unit": "leave out the tests that need guests",
        "k": "run only the tests that match this pytest expression, and no linters",
        "kernel": "the guests' kernel: perf (default), debug or stock",
        "repeat": "run the tests this many times, or until they fail",
    },
)
def test(
    c: Context, unit: bool = False, k: str = "", kernel: str | None = None, repeat: int = 1
) -> None:
    """Run the linters, the type check, the unit tests and the tests in guests."""
    failed = [] if k else _lint()
    flavour = kernel or (command_line.kernel.flavour if command_line.kernel else "perf")
    selection = ["-k", k] if k else []
    if not unit and (not k or _selects_guests(selection)):
        _build(flavour)
    for number in range(1, repeat + 1):
        if repeat > 1:
            ui.say(f"Round {number} of {repeat}")
        if status := _pytest(["tests/unit" if unit else "tests", *selection], flavour):
            failed.append("pytest, which found no such test" if status == _NO_TESTS else "pytest")
            break
    if failed:
        raise PagecommonsError(f"failed: {', '.join(failed)}")


def _lint() -> list[str]:
    """Run every linter, whatever the others say, and return the names of those that object."""
    checks: dict[str, Callable[[], object]] = {n: partial(_run_linter, n) for n in _LINTERS}
    failed = []
    for name, check in {**checks, "checkpatch": checkpatch.check}.items():
        try:
            check()
        except PagecommonsError as error:
            ui.say(str(error))
            failed.append(name)
    return failed


def _run_linter(name: str) -> None:
    program, *arguments = _LINTERS[name]
    with ui.step(f"Running {name}"):
        argv = [str(Path(sys.executable).with_name(program)), *arguments]
        result = process.run(argv, cwd=project.root(), check=False)
    if result.returncode:
        raise PagecommonsError((result.stdout + result.stderr).rstrip())


def _selects_guests(selection: list[str]) -> bool:
    argv = [*_PYTEST, "--collect-only", "tests/vm", *selection]
    return not process.run(argv, cwd=project.root(), check=False).returncode


def _build(flavour: str) -> None:
    """Build here what the fixtures would, since pytest would hide the progress."""
    from pagecommons.image import build_image
    from pagecommons.kernel import build_kernel

    build_image()
    built = build_kernel(flavour)
    chosen = command_line.kernel
    if chosen and chosen.flavour == flavour and chosen.kernel_hash != built.kernel_hash:
        raise InputError("the tests cannot use a kernel that was built with --source or --config")


def _pytest(arguments: list[str], flavour: str) -> int:
    with subprocess.Popen(
        process.tethered([*_PYTEST, *arguments]),
        cwd=project.root(),
        env={**os.environ, "PAGECOMMONS_TEST_KERNEL": flavour},
        stdin=subprocess.DEVNULL,
        # So that it hears of Ctrl-C once, from here, and its fixtures end undisturbed.
        start_new_session=True,
    ) as child:
        try:
            return child.wait()
        except KeyboardInterrupt:
            child.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                child.wait(_TEARDOWN_S)
            raise
        finally:
            child.kill()
