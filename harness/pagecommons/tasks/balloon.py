"""The `balloon` task."""

from pathlib import Path
from typing import Any

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.tasks.common import path_option, precheck


@precheck("balloon")
def _check(config: str | None = None, once: bool = False, release: bool = False, **_: Any) -> None:
    from pagecommons.balloon.config import load

    if once and release:
        raise InputError("give --once or --release, not both")
    if path := path_option("--config", config):
        load(path)


@task(
    auto_shortflags=False,
    help={
        "config": "the manager's file (default: the one that `boot --balloon` wrote)",
        "dry_run": "log decisions, but resize no guest",
        "once": "end after one round",
        "release": "give each guest all its RAM, and end",
    },
)
def balloon(
    c: Context,
    config: str | None = None,
    dry_run: bool = False,
    once: bool = False,
    release: bool = False,
) -> None:
    """Run the balloon manager, until Ctrl-C."""
    from pagecommons.balloon.command import operate
    from pagecommons.balloon.config import load

    path = path_option("--config", config) or _written_by_boot()
    operate(load(path), dry_run=dry_run, once=once, release=release)


def _written_by_boot() -> Path:
    from pagecommons.machine import standing
    from pagecommons.tasks.guests import balloon_file

    standing.wait_for_boot()
    for guest in standing.guests().values():
        if guest.spec.balloon:
            return balloon_file(guest)
    raise PagecommonsError(
        "no guest has a balloon; run `./invoke boot --balloon`, or give --config FILE"
    )
