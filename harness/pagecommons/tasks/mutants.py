"""The `mutants` task."""

from __future__ import annotations

import sys
from functools import partial
from typing import TYPE_CHECKING, Any, TextIO

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import project, ui
from pagecommons.base.errors import choose
from pagecommons.base.junit import Case, check_writable, recording
from pagecommons.proof import mutants as proof
from pagecommons.tasks.common import build_for_tests, precheck

if TYPE_CHECKING:
    from pagecommons.proof.mutants_pytest import PytestSuite


@precheck("mutants")
def _check(guard: str | None = None, junit: str | None = None, **_: Any) -> None:
    if guard is not None:
        proof.parse_names(guard)
    if junit is not None:
        check_writable(junit)


@task(
    auto_shortflags=False,
    help={
        "guard": "only these guards, separated by commas",
        "junit": "write each mutant's fate to this file, as JUnit XML",
    },
)
def mutants(c: Context, guard: str | None = None, junit: str | None = None) -> None:
    """Disable each of the debug kernel's guards in turn, and show which test catches it."""
    from pagecommons.proof.mutants_pytest import with_suite

    with recording(junit, "mutants") as cases:
        build_for_tests("debug")
        chosen = proof.parse_names(guard) if guard else []
        # While the tests run, sys.stdout is not ours.
        with_suite(project.root() / "tests/vm", partial(_hunt, chosen, sys.stdout, cases))


def _hunt(chosen: list[str], out: TextIO, cases: list[Case], suite: PytestSuite) -> None:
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
            cases.append(_case(verdicts[-1]))
            for note in verdicts[-1].notes:
                ui.warn(f"{guard}: {note}")
    finally:
        print(proof.table(verdicts, len(wanted) - len(verdicts)), file=out, flush=True)
    proof.check_survivors(verdicts)


def _case(verdict: proof.Verdict) -> Case:
    if verdict.test is None:
        notes = "\n".join(verdict.notes)
        return Case("mutants", verdict.guard, "failure", "no test fails without this guard", notes)
    return Case("mutants", verdict.guard, details=f"{verdict.how.value} in {verdict.test}")
