"""A real Dask scheduler and its workers, as processes on the loopback address."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from pagecommons.base import process, project

_DASK = [sys.executable, "-P", "-m", "dask"]
_LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@dataclass
class Cluster:
    address: str
    workers: dict  # the processes, by name


def wait_for(find, seconds=900):
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


@contextmanager
def start(folder, **environment):
    """Yield a scheduler with the workers "a" and "b", which nothing restarts."""
    paths = os.pathsep.join(map(str, [project.PACKAGE.parent, project.root() / "tests"]))
    environment = {**os.environ, "PYTHONPATH": paths, **environment}
    with ExitStack() as stack:

        def run(name, *words):
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            command = process.tethered([*_DASK, *words, *_LOCAL])
            child = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            stack.enter_context(child)
            stack.callback(child.kill)
            return child

        file = folder / "scheduler.json"
        run("scheduler", "scheduler", "--port", "0", "--scheduler-file", file)
        options = ["--scheduler-file", file, "--no-nanny", "--local-directory", folder]
        workers = {name: run(name, "worker", *options, "--name", name) for name in "ab"}
        for name in workers:
            wait_for(lambda name=name: "Registered to" in (folder / f"{name}.log").read_text(), 120)
        yield Cluster(json.loads(file.read_text())["address"], workers)


def job(marker, fails=False):
    """Return this worker's name.  The first to find no `marker` writes its name there and hangs."""
    from distributed import get_worker

    name = get_worker().name
    if fails:
        raise OSError("no room")
    if marker and not marker.exists():
        marker.write_text(name)
        time.sleep(900)
    return name
