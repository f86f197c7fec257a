"""The `baseline.accept` task."""

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import ui
from pagecommons.tasks.nightly import history_option, number_option


@task(
    auto_shortflags=False,
    iterable=["experiment"],
    help={
        "history": "the folder that `nightly` was given",
        "night": "the night's number (default: the latest)",
        "experiment": "only this experiment, as NAME or NAME:CASE; may be repeated",
    },
)
def accept(
    c: Context,
    history: str | None = None,
    night: str | None = None,
    experiment: list[str] | None = None,
) -> None:
    """Make a night's runs the baseline that later nights are compared with."""
    from pagecommons.nightly import acceptance
    from pagecommons.nightly.history import locked

    number = None if night is None else number_option("--night", night, int)
    with locked(history_option(history)) as opened:
        chosen, entries = acceptance.accept(opened, number, experiment or ())
    for entry in entries:
        print(f"{entry.name} at scale {chosen.scale}: the baseline is now night {chosen.number}")
    for entry in chosen.troubles:
        if entry.stage == "experiments" and not entry.run and not experiment:
            ui.warn(f"{entry.name} is not accepted: {entry.message}")
