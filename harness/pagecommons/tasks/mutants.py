"""The `mutants` task."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import project, ui
from pagecommons.base.errors import InputError, choose
from pagecommons.proof import mutants as proof
from pagecommons.tasks.common import command_line, precheck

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

    _build()
    chosen = proof.parse_names(guard) if guard else []
    verdicts: list[proof.Verdict] = []
    try:
        with_suite(project.root() / "tests/vm", lambda suite: _hunt(suite, chosen, verdicts))
    finally:
        if verdicts:
            print(proof.table(verdicts))
    proof.check_survivors(verdicts)


def _build() -> None:
    """Build here what the fixtures would, so that a failure is not taken for a test's."""
    from pagecommons.image import build_image
    from pagecommons.kernel import build_kernel

    build_image()
    built, chosen = build_kernel("debug"), command_line.kernel
    if chosen and chosen.flavour == "debug" and chosen.kernel_hash != built.kernel_hash:
        raise InputError("mutants cannot use a kernel that was built with --source or --config")


def _hunt(suite: PytestSuite, chosen: list[str], verdicts: list[proof.Verdict]) -> None:
    with ui.step("Booting the debug kernel"):
        guards = suite.guards()
    proof.check_marks(suite.marks, guards)
    if unmarked := proof.unmarked(suite.marks, guards):
        ui.warn(f"no test is marked to catch {', '.join(unmarked)}")
    for guard in [choose("guard", name, guards) for name in chosen] or guards:
        with ui.step(f"Testing without {guard}"):
            verdicts.append(proof.hunt(suite, guard))
        for note in verdicts[-1].notes:
            ui.warn(f"{guard}: {note}")
