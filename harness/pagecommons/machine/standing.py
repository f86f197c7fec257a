"""The guests that `boot` leaves running for later commands.

Each checkout or installation has its own set, so that two of them that share a cache leave each
other's guests alone.  PAGECOMMONS_GUESTS names another set.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from pagecommons.base import cache, project, ui
from pagecommons.image import Image
from pagecommons.kernel import Kernel
from pagecommons.machine import folders, processes, record
from pagecommons.machine.cluster import Cluster, booted
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest
from pagecommons.machine.resources import check_resources
from pagecommons.machine.spec import GuestSpec, check_name

_PREFIX = "guests-"
# Written last: until then a `boot` is at work, or has failed.
_UP = "up"


def _folder() -> Path:
    name = os.environ.get("PAGECOMMONS_GUESTS") or cache.key(str(project.home()))
    return cache.directory("run") / f"{_PREFIX}{check_name('PAGECOMMONS_GUESTS', name)}"


def _homes(folder: Path) -> list[Path]:
    return sorted(path.parent for path in folder.glob(f"*/{record.FILE}"))


def guests() -> dict[str, Guest]:
    """Return this set's guests, running or not.  One's crash does not fail another's commands."""
    try:
        return {home.name: Guest(home) for home in _homes(_folder())}
    except (ValueError, KeyError, TypeError) as error:
        raise GuestError(
            f"the state in {_folder()} cannot be read ({error!r}); `./invoke halt` clears it"
        ) from error


def wait_for_boot() -> None:
    """Wait if another command is booting or halting this set."""
    if not (_folder() / _UP).exists():
        with held():
            pass


def held() -> AbstractContextManager[None]:
    """Keep other commands from booting, halting or reloading this set."""
    return cache.lock(_folder().name)


def running_here() -> list[str]:
    """Return the names of this set's running guests."""
    return [home.name for home in _homes(_folder()) if processes.running(home)]


def running_elsewhere() -> int:
    """Return how many guests run in the cache's other sets."""
    others = (path for path in cache.directory("run").glob(f"{_PREFIX}*") if path != _folder())
    return sum(processes.running(home) for folder in others for home in _homes(folder))


def check_room(specs: Sequence[GuestSpec]) -> None:
    """Raise unless `specs` would fit in place of this set's guests."""
    homes = [home for home in _homes(_folder()) if processes.running(home)]
    records = map(record.Record.load, homes)
    check_resources(specs, freed=sum(each.spec.memory for each in records if not each.host_port))


@contextmanager
def boot(
    specs: Sequence[GuestSpec], kernel: Kernel, image: Image, accelerator: str
) -> Iterator[Cluster]:
    """Replace this set's guests.  The new ones stay up only if the block ends well."""
    folder = _folder()
    with cache.lock(folder.name):
        folders.sweep()
        if ended := _clear(folder):
            ui.say(f"Replacing the running guests ({', '.join(ended)}) and their disks")
        folder.mkdir(0o700)
        with booted(folder, specs, kernel, image, accelerator, None) as (cluster, launches):
            yield cluster
            (folder / _UP).touch()
            for launch in launches:
                launch.release()


def halt(everywhere: bool = False) -> list[str]:
    """End this set's guests, or every set's, and return the names of those that ran."""
    ended = []
    for folder in sorted(cache.directory("run").glob(f"{_PREFIX}*")) if everywhere else [_folder()]:
        with cache.lock(folder.name):
            ended += _clear(folder)
    folders.sweep()
    return ended


def _clear(folder: Path) -> list[str]:
    (folder / _UP).unlink(missing_ok=True)
    running = [home for home in _homes(folder) if processes.running(home)]
    for home in running:
        processes.end(home)
    if folder.exists():
        shutil.rmtree(folder)
    return [home.name for home in running]
