"""The `test` task."""

import os
import re
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import process, project, pytests, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.junit import Case, check_writable, recording
from pagecommons.kernel import checkpatch, restore_objects
from pagecommons.tasks.common import build_for_tests, command_line, precheck

_PYTHON_FILES = ("harness", "tests", "tasks.py")
_LINTERS = {
    "ruff check": ("ruff", "check", *_PYTHON_FILES),
    "ruff format": ("ruff", "format", "--check", *_PYTHON_FILES),
    "mypy": ("mypy",),
    "import-linter": ("lint-imports",),
}
# Each stage's lanes run at once.
_STAGES = (
    # Four of about the same length keep two cores busy to the end.
    (
        "unit or testbed",
        "not unit and not testbed and not debug_kernel",
        "debug_kernel and not hostile_guest and not dd_cluster and not debug_host",
        "hostile_guest",
    ),
    # With less than a core, a debug host or inner guest does little but handle timer ticks.
    ("dd_cluster", "debug_host"),
)
# tests/conftest.py prints these.
_KERNELS = re.compile(r"^kernels needed: (.*)$", re.MULTILINE)
_OBJECTS = re.compile(r"^objects needed: (.*)$", re.MULTILINE)

T = TypeVar("T")


@precheck("test")
def _check(repeat: int = 1, junit: str | None = None, **_: Any) -> None:
    if repeat < 1:
        raise InputError("--repeat must be at least 1")
    if junit is not None:
        check_writable(junit)


@task(
    auto_shortflags=False,
    help={
        "unit": "leave out the tests that need guests",
        "thorough": "add the slow tests that CI has no time for",
        "k": "run only the tests that match this pytest expression, slow or not, and no linters",
        "kernel": "the guests' kernel: perf (default), debug or stock",
        "repeat": "run the tests this many times, or until they fail",
        "junit": "write each test's and linter's result to this file, as JUnit XML",
    },
)
def test(
    c: Context,
    unit: bool = False,
    k: str = "",
    kernel: str | None = None,
    repeat: int = 1,
    thorough: bool = False,
    junit: str | None = None,
) -> None:
    """Run the linters, the type check, the unit tests and the tests in guests."""
    flavour = kernel or (command_line.kernel.flavour if command_line.kernel else "perf")
    environment = {"PAGECOMMONS_TEST_KERNEL": flavour}
    selection = ["tests/unit" if unit else "tests", *(["-k", k] if k else [])]
    with recording(junit, "test") as cases:
        # A build from nothing starts with steps that leave cores idle.
        linting = _in_background(list[str] if k else partial(_lint, cases))
        stages = [[selection]] if unit else _prepare(selection, environment, thorough or bool(k))
        failed = linting.result()
        for number in range(1, repeat + 1):
            if repeat > 1:
                ui.say(f"Round {number} of {repeat}")
            if status := pytests.run_in_turn(stages, environment, cases if junit else None):
                none = status == pytests.NO_TESTS
                failed.append("pytest, which found no such test" if none else "pytest")
                break
        if failed:
            raise PagecommonsError(f"failed: {', '.join(failed)}")


def _in_background(work: Callable[[], T]) -> Future[T]:
    """Unlike an executor's, this thread does not hold up a command that is interrupted."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _lint(cases: list[Case]) -> list[str]:
    """Run every linter, whatever the others say, and return the names of those that object."""
    checks: dict[str, Callable[[], object]] = {n: partial(_run_linter, n) for n in _LINTERS}
    failed = []
    for name, check in {**checks, "checkpatch": checkpatch.check}.items():
        try:
            check()
        except PagecommonsError as error:
            ui.say(str(error))
            failed.append(name)
            cases.append(Case("linters", name, "failure", f"{name} objects", str(error)))
        else:
            cases.append(Case("linters", name))
    return failed


def _run_linter(name: str) -> None:
    program, *arguments = _LINTERS[name]
    with ui.step(f"Running {name}"):
        argv = [str(Path(sys.executable).with_name(program)), *arguments]
        result = process.run(argv, cwd=project.root(), check=False)
    if result.returncode:
        raise PagecommonsError((result.stdout + result.stderr).rstrip())


def _prepare(
    selection: list[str], environment: dict[str, str], thorough: bool = True
) -> list[list[list[str]]]:
    """Build what the selected tests need, and return the arguments of each stage's pytests."""

    def marked(*marks: str) -> list[str]:
        wanted = marks if thorough else (*marks, "not thorough")
        return [*selection, "-m", " and ".join(f"({mark})" for mark in wanted)]

    collected = pytests.collect(marked(), environment)
    flavours, objects = (" ".join(line.findall(collected)).split() for line in (_KERNELS, _OBJECTS))
    # Side by side, since each has long steps that use one core.
    builds = [_in_background(partial(build_for_tests, flavour)) for flavour in flavours]
    for build in builds:
        build.result()
    for flavour in objects:
        restore_objects(flavour)
    # An emulated guest keeps about one core busy.
    if len(flavours) > 1 and len(os.sched_getaffinity(0)) > 1:
        return [[marked(marks) for marks in lanes] for lanes in _STAGES]
    return [[marked()]]
