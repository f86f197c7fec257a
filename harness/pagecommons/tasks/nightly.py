"""The `nightly` task."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from invoke.context import Context
from invoke.exceptions import Exit
from invoke.tasks import task

from pagecommons.base import ui
from pagecommons.base.errors import InputError
from pagecommons.tasks.common import command_line, precheck

if TYPE_CHECKING:
    from pagecommons.nightly.plan import Plan

T = TypeVar("T")


@task(
    auto_shortflags=False,
    iterable=["experiment"],
    help={
        "history": "the folder that keeps the nights and the baseline",
        "keep": "remove all but this many nights (default: keep all)",
        "budget": "end within this many hours, and leave the other cases to later nights",
        "scale": "smoke (a little of everything), quick (the default) or paper",
        "accel": "auto (the default), kvm or tcg",
        "repeat": "how many times to run each variant (default: 5)",
        "only": "some of the stages tests, soak, mutants and experiments, separated by commas",
        "experiment": "only this experiment or file, as NAME or NAME:CASE; may be repeated",
    },
)
def nightly(
    c: Context,
    history: str | None = None,
    keep: str | None = None,
    budget: str | None = None,
    scale: str = "quick",
    accel: str = "auto",
    repeat: str = "5",
    only: str | None = None,
    experiment: list[str] | None = None,
) -> None:
    """Run the tests, the soak, the mutants and the experiments, and compare with the baseline.

    Exits with 1 for a broken runner, 2 for a test failure, 3 for a regression, 4 for no verdict.
    """
    from pagecommons.nightly import runner, summary
    from pagecommons.nightly.history import LATEST, TREND, locked
    from pagecommons.nightly.night import EXIT_CODES

    if command_line.source or command_line.configs:
        raise InputError("a night builds its own kernels, and cannot use --source or --config")
    folder = history_option(history)
    asked = _plan(keep, budget, scale, accel, repeat, only, experiment)
    with locked(folder, create=True) as opened:
        night = runner.run(asked, opened)
    ui.say(f"The reports are in {folder / LATEST}, and the trend is {folder / TREND}\n")
    print(summary.render(night), end="", flush=True)
    if code := EXIT_CODES[night.verdict]:
        raise Exit(code=code)


@precheck("nightly")
def _check(history: str | None, **options: Any) -> None:
    from pagecommons.nightly.history import check

    check(history_option(history))
    _plan(**options)


def history_option(value: str | None) -> Path:
    """Return the folder that --history names."""
    if not value:
        raise InputError("say which folder keeps the nights, as in --history ~/nights")
    return Path(value)


def number_option(option: str, value: str, kind: Callable[[str], T]) -> T:
    """Return an option's value as an int or a float."""
    try:
        return kind(value)
    except ValueError:
        whole = "whole " if kind is int else ""
        raise InputError(f"{option} needs a {whole}number, not {value!r}") from None


def _plan(
    keep: str | None,
    budget: str | None,
    scale: str,
    accel: str,
    repeat: str,
    only: str | None,
    experiment: list[str] | None,
) -> "Plan":
    from pagecommons.nightly import plan
    from pagecommons.nightly.night import STAGES

    options = plan.Options(
        scale=scale,
        accel=accel,
        repeats=number_option("--repeat", repeat, int),
        stages=STAGES if only is None else [name.strip() for name in only.split(",")],
        experiments=experiment or (),
        budget_hours=None if budget is None else number_option("--budget", budget, float),
        keep=None if keep is None else number_option("--keep", keep, int),
    )
    return plan.make(options)
