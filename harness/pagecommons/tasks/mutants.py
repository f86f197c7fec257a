"""The `mutants` task."""

from __future__ import annotations

import sys
from functools import partial
from typing import TYPE_CHECKING, Any, TextIO

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import project, ui
from pagecommons.base.errors import choose
from pagecommons.proof import mutants as proof
from pagecommons.tasks.common import build_for_tests, precheck

if TYPE_CHECKING:
    from pagecommons.proof.mutants_pytest import PytestSuite


@precheck("mutants")
def _check(guard: str | None = None, **_: Any) -> None:
    if guard is not None:
        proof.parse_names(guard)


@task(auto_shortflags=False, help={"guard": "only these guards, separated by commas"})
def mutants(c: Context, guard: str | None = None) -> None:
    """Disable each of the debug kernel's guards in turn, and show which test catches it."""
    from pagecommons.proof.mutants_pytest import with_suite

    build_for_tests("debug")
    chosen = proof.parse_names(guard) if guard else []
    # While the tests run, sys.stdout is not ours.
    with_suite(project.root() / "tests/vm", partial(_hunt, chosen, sys.stdout))


def _hunt(chosen: list[str], out: TextIO, suite: PytestSuite) -> None:
    with ui.step("Booting the debug kernel"):
        guards = suite.guards()
    proof.check_marks(suite.marks, guards)
    if unmarked := proof.unmarked(suite.marks, guards):
        ui.warn(f"no test is marked to catch {', '.join(unmarked)}")
    wanted = [choose("guard", name, guards) for name in chosen] or guards
    verdicts: list[proof.Verdict] = []
    try:
        for guard in wanted:
            with ui.step(f"Testing without {guard}"):
                verdicts.append(proof.hunt(suite, guard))
            for note in verdicts[-1].notes:
                ui.warn(f"{guard}: {note}")
    finally:
        print(proof.table(verdicts, len(wanted) - len(verdicts)), file=out, flush=True)
    proof.check_survivors(verdicts)
