"""Stored runs of any experiment, with invented figures in place of guests."""

import random
from unittest import mock

from pagecommons.base.units import MIB
from pagecommons.experiments import loader
from pagecommons.results import statistics, store
from pagecommons.results.store import Point, Sample
from support.runs import RECORD


def noisy(trial, vm, metric):
    """A figure that depends on the variant, and by 2% on the repeat."""
    size = random.Random(f"{trial.setup.case} {trial.setup.variant} {vm} {metric}").uniform(1, 99)
    return size * random.Random(f"{size} {trial.repeat}").uniform(0.98, 1.02)


def _points(setup):
    """Workloads make 50 operations a second, and each guest's cache grows by 3 MiB in one."""
    for time in range(11):
        for vm in setup.guests:
            yield Point(time, vm, "vmstat.nr_active_file", 256 * time)
            yield Point(time, vm, "vmstat.nr_inactive_file", 512 * time)
        for load in setup.workloads:
            yield Point(time, load.vm, f"workload.{load.name}.ops", 50 * time)
            if load.has_cgroup:
                yield Point(time, load.vm, f"cgroup.{load.name}.memory.current", time * MIB)
    for index, event in enumerate(setup.events, start=1):
        yield Point(3 * index, setup.workload.vm, f"event.{event.name}", 1)


@mock.patch("os.fsync", mock.Mock())
def simulate(path, name, figure=noisy, variants=None, case=None, repeats=2, scale="quick", **keys):
    """Make a complete run in `path`, and return that.  `keys` override those of run.json."""
    experiment = loader.load(loader.find(str(name)), scale).select(variants, case, repeats)
    folder, trials, samples = store.create_at(path), [], []
    for trial in experiment.trials():
        setup = trial.setup
        which = {"case": setup.case, "variant": setup.variant, "repeat": trial.repeat}
        logs = folder.trial_folder(**which)
        store.write_series(logs, _points(setup))
        trials.append(which | {"folder": str(logs.relative_to(folder.path)), "status": "complete"})
        samples += [
            Sample(experiment.name, *which.values(), vm, key, figure(trial, vm, key), metric.unit)
            for vm in setup.measured
            for key, metric in setup.metrics(vm).items()
        ]
    folder.add_samples(samples)
    record, estimates = RECORD | experiment.record(), statistics.summarise(samples)
    for key in ("targets", "valid_if"):
        record[key] = [statistics.judge(target, estimates) for target in record[key]]
    folder.update(**record | {"trials": trials} | keys)
    return path
