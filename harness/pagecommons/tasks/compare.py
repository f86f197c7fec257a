"""The `compare` task."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from invoke.context import Context
from invoke.exceptions import Exit
from invoke.tasks import task

from pagecommons.base.errors import InputError
from pagecommons.tasks.common import precheck

if TYPE_CHECKING:
    from pagecommons.results.comparison import Comparison

# Not 1, which is any error's, so that `git bisect run` and CI can tell them apart.
WORSE = 3


@task(
    auto_shortflags=False,
    help={
        "base": "the folder of the run to compare with",
        "new": "the folder of the run to judge",
        "json": "print the comparison as JSON",
    },
)
def compare(
    c: Context, base: str | None = None, new: str | None = None, json: bool = False
) -> None:
    """Say for each metric of two stored runs whether it is better, worse or not distinguishable."""
    from pagecommons.results import comparison, comparison_table, store

    before, after = (store.load(Path(str(folder))) for folder in (base, new))
    found = comparison.compare(before, after)
    text = _as_json(found) if json else comparison_table.render(found, str(base), str(new))
    print(text, end="", flush=True)
    if found.worse:
        raise Exit(code=WORSE)


@precheck("compare")
def _check(**options: Any) -> None:
    # The folders themselves may be made by an earlier task of the command.
    if not options["base"] or not options["new"]:
        raise InputError("compare needs the folders of two runs: --base DIR --new DIR")


def _as_json(found: "Comparison") -> str:
    return json.dumps(found.record(), indent=2) + "\n"
