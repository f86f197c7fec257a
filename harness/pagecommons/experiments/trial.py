"""One trial: boot, switch on, warm, measure."""

from dataclasses import replace
from pathlib import Path

from pagecommons.experiments import validity
from pagecommons.experiments.experiment import Setup, Trial
from pagecommons.experiments.sampler import BEGIN, sampling
from pagecommons.experiments.testbed import Testbed
from pagecommons.machine import Cluster
from pagecommons.systems import system
from pagecommons.systems.system import Counters
from pagecommons.workloads.workload import Outcome, Stage

_SETUP_TIMEOUT_S = 600


def run_trial(
    trial: Trial, testbed: Testbed, data_set: Path | None, logs: Path
) -> dict[str, float]:
    """Return the trial's metrics.  A fault on any console, up to the very end, raises instead."""
    setup, workload = trial.setup, trial.setup.workload.settings
    with testbed.on(setup.kernel).start(setup.specs(data_set), logs) as cluster:
        guest = cluster[setup.workload.vm]
        stage = Stage(guest, trial.seed, logs, setup.workload.name)
        peers = [replace(stage, guest=other) for other in cluster.values() if other is not guest]
        stage = replace(stage, peers=peers)
        _configure(cluster, setup)
        validity.check_exceeds_cache(workload, guest.read("/proc/meminfo"))
        if not workload.starts_cold:
            workload.warm(stage)
        validity.check_cold(workload, guest.disk.counters())
        for name, settings in setup.guests.items():
            cluster[name].disk.set_model(settings.disk)
        with sampling(cluster, logs, between=not workload.UNDISTURBED) as series:
            output = workload.run(replace(stage, begin=BEGIN))
        outcome = workload.parse(output)
    change = series.change(setup.workload.vm)
    for enabled in setup.systems.values():
        enabled.check(change)
    return _metrics(outcome, change)


def _configure(cluster: Cluster, setup: Setup) -> None:
    for enabled in setup.systems.values():
        enabled.apply(cluster)
    for name, settings in setup.guests.items():
        for command in settings.setup:
            cluster[name].run(command, timeout=_SETUP_TIMEOUT_S)


def _metrics(outcome: Outcome, change: Counters) -> dict[str, float]:
    metrics = {
        **outcome.metrics,
        "disk_reads_per_op": change["disk.reads"] / outcome.ops,
        "disk_read_bytes_per_op": change["disk.read_bytes"] / outcome.ops,
    }
    # Systems that are off too: their zeros are the evidence that they were.
    for kind in system.available().values():
        metrics.update(kind.metrics(change, outcome.ops))
    return metrics
