"""Disk images with a workload's data, which are prepared once and kept in the cache."""

import inspect
from pathlib import Path

from pagecommons.base import cache, ui
from pagecommons.base.units import MIB, format_size
from pagecommons.experiments.experiment import Placed
from pagecommons.experiments.testbed import Testbed
from pagecommons.machine import GuestSpec
from pagecommons.machine.disk import DiskSpec
from pagecommons.results.store import RunFolder
from pagecommons.workloads.workload import Stage

KIND = "datasets"

_IMAGE = "data.raw"
_MEMORY = 256 * MIB


def key(workload: Placed, seed: int) -> str:
    """Return the data set's name in the cache.  An edit to the workload's module changes it."""
    source = Path(inspect.getfile(type(workload.settings)))
    return cache.key(source, workload.settings.data_key, str(workload.disk_size), str(seed))


def prepare(workload: Placed, seed: int, testbed: Testbed, run: RunFolder) -> Path | None:
    """Return the image, if the workload has one, having a guest write it if the cache lacks it."""
    if not workload.settings.data_size:
        return None
    name = key(workload, seed)

    def write(folder: Path) -> None:
        logs = run.setup_folder(f"data-{name}")
        spec = GuestSpec("guest", _MEMORY, disk=DiskSpec(size=workload.disk_size))
        title = f"Writing {format_size(workload.settings.data_size)} of data for {workload.kind}"
        with ui.step(title), testbed.start([spec], logs) as cluster:
            workload.settings.prepare(Stage(cluster["guest"], seed, logs, workload.name))
            cluster["guest"].save_disk(folder / _IMAGE)

    return cache.entry(KIND, name, write) / _IMAGE
