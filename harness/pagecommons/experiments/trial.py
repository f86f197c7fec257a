"""One trial: boot, switch on, warm, measure, verify."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from pagecommons.base.errors import PagecommonsError
from pagecommons.experiments import metrics, timeline, tracing, validity
from pagecommons.experiments.experiment import DataSets, Placed, Setup, Trial
from pagecommons.experiments.sampler import Series, Window, samplers
from pagecommons.experiments.testbed import Testbed
from pagecommons.machine import Cluster
from pagecommons.machine.disk import MOUNT_OPTIONS, volume_device
from pagecommons.results import store
from pagecommons.systems.system import CGROUPS
from pagecommons.workloads.workload import Outcome, Stage, WorkloadError

_SETUP_TIMEOUT_S = 600


def run_trial(trial: Trial, testbed: Testbed, data_set: DataSets, logs: Path) -> dict[str, float]:
    """Return the trial's metrics.  A fault on any console, up to the very end, raises instead.

    The metrics of any guest but the first workload's are named GUEST/METRIC.
    """
    setup, series = trial.setup, Series()
    with (
        testbed.on(setup.kernel).start(setup.specs(data_set), logs) as cluster,
        ExitStack() as servers,
    ):
        stages = {load.name: _stage(load, cluster, trial.seed, logs) for load in setup.workloads}
        _configure(cluster, setup)
        _check(cluster, setup)
        for enabled in setup.systems.values():
            servers.enter_context(enabled.running(cluster, logs))
        for load in setup.workloads:
            with timeline.about(load, setup):
                servers.enter_context(_serving(load, stages[load.name]))
        timeline.warm(setup, stages)
        counted: dict[str, int] = {}
        try:
            with tracing.saved(cluster, logs) if testbed.trace else nullcontext(()) as recorders:
                outcomes, surveyed = _measure(cluster, setup, stages, series, counted, recorders)
        finally:
            store.write_series(logs, series.points)

    change = Counter(counted)
    for vm in setup.measured:
        change.update(series.change(vm))
    for enabled in setup.systems.values():
        enabled.check(change)
    found = {
        name if vm == setup.workload.vm else f"{vm}/{name}": value
        for vm in setup.measured
        for name, value in (metrics.of_guest(setup, vm, outcomes, series) | surveyed[vm]).items()
    }
    ops = sum(outcomes[load.name].ops for load in setup.on(setup.workload.vm))
    for enabled in setup.systems.values():
        if not enabled.COUNTERS:
            found |= enabled.metrics(counted, ops)
    return found


def _stage(load: Placed, cluster: Cluster, seed: int, logs: Path) -> Stage:
    """Give a workload its file system, its cgroup and its limit."""
    guest = cluster[load.vm]
    stage = Stage(guest, seed, logs, load.name)
    peers = [replace(stage, guest=other) for other in cluster.values() if other is not guest]
    cgroup = f"{CGROUPS}/{load.name}" if load.has_cgroup else None
    stage = replace(stage, peers=peers, cgroup=cgroup, port=stage.port + load.volume)
    if load.volume:
        stage = replace(stage, folder=f"{stage.folder}/{load.name}")
        options = f"X-mount.mkdir,{MOUNT_OPTIONS}"
        guest.run(["mount", "-t", "ext4", "-o", options, volume_device(load.volume), stage.folder])
    stage.set_up()
    if load.memory_limit:
        timeline.set_limit(guest, load.name, load.memory_limit)
    return stage


def _configure(cluster: Cluster, setup: Setup) -> None:
    for enabled in setup.systems.values():
        enabled.apply(cluster)
    for name, settings in setup.guests.items():
        if settings.swap:
            device = volume_device(setup.swap_volume(name))
            cluster[name].run(f"mkswap -q {device} && swapon {device}", timeout=_SETUP_TIMEOUT_S)
        for command in settings.setup:
            cluster[name].run(command, timeout=_SETUP_TIMEOUT_S)


def _check(cluster: Cluster, setup: Setup) -> None:
    for vm in filter(setup.on, setup.measured):
        loads, meminfo = setup.on(vm), cluster[vm].read("/proc/meminfo")
        # Not the host's disk, which also counts what its file system and its readahead took.
        used = nest.requests if (nest := cluster[vm].nest) else cluster[vm].disk.counters
        limits = {load.name: _lowest_limit(load, setup) for load in loads}
        wants = {load.name: load.settings.working_set for load in loads}
        wants = {name: min(size, limits[name] or size) for name, size in wants.items()}
        for load in loads:
            beside = sum(wants.values()) - wants[load.name]
            with timeline.about(load, setup):
                validity.check_exceeds_cache(load.settings, meminfo, limits[load.name], beside)
                validity.check_cold(load.settings, used(load.volume))


def _lowest_limit(load: Placed, setup: Setup) -> int | None:
    later = (e.workloads[load.name].memory_limit for e in setup.events if load.name in e.workloads)
    return min(filter(None, (load.memory_limit, *later)), default=None)


def _measure(
    cluster: Cluster,
    setup: Setup,
    stages: Mapping[str, Stage],
    series: Series,
    counted: dict[str, int],
    recorders: Sequence[tracing.Recorder],
) -> tuple[dict[str, Outcome], dict[str, dict[str, float]]]:
    """Return each workload's outcome, and what the systems' surveys found in each guest."""
    windows = [
        Window(load.vm, load.name, load.volume, load.has_cgroup, load.name in setup.pool_names)
        for load in setup.workloads
    ]
    with ExitStack() as systems:
        for enabled in setup.systems.values():
            systems.enter_context(enabled.measuring(cluster, counted))
        for name, settings in setup.guests.items():
            if not cluster[name].nest:
                cluster[name].disk.set_model(settings.disk)
        between = not setup.workload.settings.UNDISTURBED
        with (
            samplers(cluster, series, windows, between, setup.watched) as each,
            tracing.recording(recorders),
        ):
            outputs = timeline.play(setup, cluster, stages, each, series)
        for guest in cluster.values():
            guest.disk.set_model("native")
        surveyed = _survey(cluster, setup, stages)
    outcomes = {}
    for load in setup.workloads:
        with timeline.about(load, setup):
            outcomes[load.name] = load.settings.parse(outputs[load.name])
            series.points += metrics.progress(load, outcomes[load.name], series)
            load.settings.verify(stages[load.name], outputs[load.name])
    for name, enabled in setup.systems.items():
        changes = [(e.at, e.systems[name]) for e in setup.events if name in e.systems]
        for vm, values in enabled.conclude(cluster, series, changes).items():
            surveyed[vm].update(values)
    return outcomes, surveyed


def _survey(
    cluster: Cluster, setup: Setup, stages: Mapping[str, Stage]
) -> dict[str, dict[str, float]]:
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for enabled in setup.systems.values():
        for vm, values in enabled.survey(cluster, stages).items():
            found[vm].update(values)
    return found


@contextmanager
def _serving(load: Placed, stage: Stage) -> Iterator[None]:
    load.settings.start(stage)
    try:
        yield
    except WorkloadError as error:
        # A client that fails seldom knows why its server has gone.
        try:
            load.settings.stop(stage)
        except PagecommonsError as cause:
            error.add_note(str(cause))
        raise
    load.settings.stop(stage)
