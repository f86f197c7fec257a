"""One case on a Dask worker: the task, and the process that it starts to run the trials.

The trials get a process of their own because guests need a main thread, and so that they end
with the worker, however that ends.
"""

import json
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pagecommons.base import cache, process, project
from pagecommons.base.errors import PagecommonsError
from pagecommons.experiments import recorded, runner
from pagecommons.experiments.testbed import Testbed
from pagecommons.image import build_image
from pagecommons.kernel import parcel
from pagecommons.machine import choose_accelerator, folders
from pagecommons.results import store

LOG = "worker.log"

_JOB = "job.json"
_OUT = "out"
_POLL_S = 1.0
# A worker may have several threads, and cases side by side would slow each other.
_one_case = threading.Lock()


def version() -> str:
    """Return a hash of the code that decides what a trial does."""
    files = sorted(path for path in project.PACKAGE.rglob("*") if path.suffix in (".py", ".j2"))
    own = [path for path in files if not path.is_relative_to(project.BUNDLE)]
    return cache.key(*own, project.root() / "vm-images")


def run_case(job: Mapping[str, Any], parcels: Mapping[str, bytes]) -> tuple[str, bytes]:
    """Return the worker's name, and a zip of its log and of a run for each side, numbered from 0.

    `job` has `version`, `experiment`, `accel`, `trace`, and for each of the `sides` the names
    among `parcels` of its `kernel` and its `named` ones.
    """
    import distributed

    worker: Any = distributed.get_worker()
    if job["version"] != version():
        raise PagecommonsError(
            f"worker {worker.name} has another version of the harness, in {project.PACKAGE}"
        )
    task = worker.state.tasks[worker.get_current_task()]
    with _one_case, folders.temporary() as folder:
        (folder / _OUT).mkdir()
        (folder / _JOB).write_text(json.dumps(job))
        for name, data in parcels.items():
            (folder / name).write_bytes(data)
        command = process.tethered([sys.executable, "-P", "-m", __name__, folder])
        with (
            (folder / _OUT / LOG).open("w") as log,
            subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as child,
        ):
            while child.poll() is None:
                # Dask cannot stop a thread: it only marks a task that nobody waits for.
                if task.state == "cancelled":
                    child.kill()
                time.sleep(_POLL_S)
        archive = shutil.make_archive(str(folder / _OUT), "zip", folder / _OUT)
        return str(worker.name), Path(archive).read_bytes()


def _run(folder: Path) -> None:
    job = json.loads((folder / _JOB).read_text())
    experiment = recorded.experiment(job["experiment"])
    runner.check_host(experiment)
    image = build_image(packages=experiment.packages)
    kernels = [parcel.unpack(folder / side["kernel"]) for side in job["sides"]]
    wanted = "tcg" if experiment.counts_instructions else job["accel"]
    accelerator = choose_accelerator(wanted, kernels[0], experiment.nested)
    sides = []
    for number, (side, kernel) in enumerate(zip(job["sides"], kernels, strict=True)):
        named = {flavour: parcel.unpack(folder / name) for flavour, name in side["named"].items()}
        testbed = Testbed(kernel, image, accelerator, named, job["trace"])
        run = store.create_at(folder / _OUT / str(number))
        sides.append(runner.Side(testbed, run, side["label"]))
    runner.run_sides(experiment, sides)


if __name__ == "__main__":
    try:
        with cache.in_use():
            _run(Path(sys.argv[1]))
    except (PagecommonsError, OSError) as error:
        sys.exit(f"error: {error}")
