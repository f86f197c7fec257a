"""Disk images with a workload's data, which are prepared once and kept in the cache."""

import inspect
import shutil
from pathlib import Path

from pagecommons.base import cache, process, ui
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import format_size
from pagecommons.experiments.experiment import Placed
from pagecommons.experiments.testbed import Testbed
from pagecommons.image import mirrors
from pagecommons.machine import GuestSpec, disk
from pagecommons.machine.disk import DiskSpec
from pagecommons.results.store import RunFolder
from pagecommons.workloads.workload import Stage, Workload

KIND = "datasets"

_IMAGE = "data.raw"


def key(workload: Placed, seed: int) -> str:
    """Return the data set's name in the cache.  An edit to the workload's module changes it."""
    settings = workload.settings
    source = Path(inspect.getfile(type(settings)))
    # A server's files suit the version that wrote them, and a Debian release has one version.
    release = [mirrors.suite()] if settings.needed_packages else []
    return cache.key(source, settings.data_key, str(workload.disk_size), str(seed), *release)


def prepare(workload: Placed, seed: int, testbed: Testbed, run: RunFolder) -> Path | None:
    """Return the image, if the workload has one, writing it if the cache lacks it."""
    if not workload.settings.data_size:
        return None
    name = key(workload, seed)
    if workload.settings.DATA_FOLLOWS_IMAGE:
        name = cache.key(name, testbed.image.hash)

    def write(folder: Path) -> None:
        title = f"Writing {format_size(workload.settings.data_size)} of data for {workload.kind}"
        with ui.step(title):
            _supply(workload, seed, folder / _IMAGE)
            if type(workload.settings).prepare is not Workload.prepare:
                _finish(workload, seed, folder / _IMAGE, testbed, run.setup_folder(f"data-{name}"))

    return cache.entry(KIND, name, write) / _IMAGE


def _supply(workload: Placed, seed: int, image: Path) -> None:
    files = image.with_name("files")
    try:
        files.mkdir()
        workload.settings.supply(files, seed)
        disk.format_image(image, workload.disk_size, files)
    except OSError as error:
        raise PagecommonsError(f"cannot write the data for {workload.name}: {error}") from error
    finally:
        # Copies of the user's folders may be read-only.
        process.run(["chmod", "-R", "u+rwX", files], check=False)
    shutil.rmtree(files)


def _finish(workload: Placed, seed: int, image: Path, testbed: Testbed, logs: Path) -> None:
    spec = GuestSpec("guest", workload.settings.PREPARE_MEMORY, disk=DiskSpec(image=image))
    with testbed.start([spec], logs) as cluster:
        image.unlink()
        stage = Stage(cluster["guest"], seed, logs, workload.name)
        stage.set_up()
        workload.settings.prepare(stage)
        stage.guest.run(["umount", stage.folder], timeout=None)
        # Only the blocks in use: every trial would copy those of deleted files too.
        process.run(["e2image", "-r", "-a", stage.guest.disk.image, image])
