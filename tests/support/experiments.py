"""Runs experiments in the test's own process."""

from dataclasses import replace
from functools import cache
from unittest import mock

from pagecommons.experiments import loader, runner
from pagecommons.image import build_image
from pagecommons.results import store


@cache
def workloads_image():
    """One image for every test of a workload, since each set of packages takes minutes."""
    return build_image(packages=loader.load(loader.find("workloads"), "smoke").packages)


def run_experiment(experiment, testbed, folder):
    """Return the run's folder, and its values by guest and metric.  No disk is calibrated.

    `experiment` may be the text of a file.
    """
    if isinstance(experiment, str):
        (folder / "mine.toml").write_text(experiment)
        experiment = loader.load(folder / "mine.toml", "quick")
    if experiment.packages:
        testbed = replace(testbed, image=workloads_image())
    run = store.create_at(folder / "run")
    with mock.patch.object(runner, "_calibrate"):
        runner.run(experiment, testbed, run)
    return run.path, {(s.vm, s.metric): s.value for s in store.read_samples(run.path)}
