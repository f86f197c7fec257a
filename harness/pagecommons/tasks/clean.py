"""The `clean` task."""

import shutil
import sys
from pathlib import Path

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import cache, prune, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import format_size
from pagecommons.kernel import source
from pagecommons.tasks.common import command_line


@task(
    auto_shortflags=False,
    help={
        "days": "remove what has not been used for this many days (default: 1)",
        "all": "remove the latest kernels, sources and images too",
    },
)
def clean(c: Context, days: int = 1, all: bool = False) -> None:
    """Prune the cache.  The edit tree and results are not in it, and stay."""
    from pagecommons.machine import folders, standing

    if days < 0:
        raise InputError("--days cannot be negative")
    with cache.alone():
        if standing.running_here() or standing.running_elsewhere():
            raise PagecommonsError("guests are running; `./invoke halt --all` ends them")
        needed = {Path(sys.prefix), None if all else source.locked()}
        candidates = prune.entries() if all else prune.stale(days)
        doomed = [path for path in candidates if path not in needed]
        free = shutil.disk_usage(cache.directory()).free
        with ui.step(f"Pruning {cache.directory()}"):
            folders.sweep()
            prune.remove(doomed)
        command_line.kernel = None
        freed = max(shutil.disk_usage(cache.directory()).free - free, 0)
    ui.say(f"Removed {len(doomed)} entries, about {format_size(freed)}.")
