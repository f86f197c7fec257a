"""A trial's metrics, from its workloads' outcomes and its guests' counters."""

import statistics
from collections import Counter
from collections.abc import Mapping

from pagecommons.base.units import MIB
from pagecommons.experiments import watch
from pagecommons.experiments.experiment import Placed, Setup
from pagecommons.experiments.sampler import Series
from pagecommons.machine import HOST
from pagecommons.results.store import Point
from pagecommons.systems import system
from pagecommons.systems.system import Counters, InvalidTrialError
from pagecommons.workloads.workload import Outcome


def of_guest(
    setup: Setup, vm: str, outcomes: Mapping[str, Outcome], series: Series
) -> dict[str, float]:
    """Return the metrics of a guest's workloads, and those of the guest as a whole."""
    found = _of_work(setup, vm, outcomes, series) if setup.served_by(vm) else {}
    if names := setup.guests[vm].watch:
        launches = [load.start_at for load in setup.on(vm)]
        ends = [series.span(vm, load.name)[1] for load in setup.on(vm)]
        seen = watch.metrics(series.points, vm, (min(launches), max(ends)) if ends else None)
        found.update({name: seen[name] for name in names if name in seen})
    return found


def _of_work(
    setup: Setup, vm: str, outcomes: Mapping[str, Outcome], series: Series
) -> dict[str, float]:
    found = {}
    for load in setup.on(vm):
        own = _of_workload(load, outcomes[load.name], series)
        found.update({load.prefix + name: value for name, value in own.items()})
    ops, change = sum(outcomes[load.name].ops for load in setup.served_by(vm)), series.change(vm)
    found.update(_of_disk(change, "", ops))
    if vm == HOST:
        found.update(_of_host(setup, outcomes, series))
    # Systems that are off too: their zeros are the evidence that they were.
    for kind in system.available().values():
        found.update(kind.metrics(change, ops))
    if elapsed := series.values(vm, "sampler.elapsed_us"):
        found["sampler_cpu_pct"] = 100 * series.values(vm, "sampler.cpu_us")[-1] / elapsed[-1]
    declared = setup.metrics(vm)
    return {name: value for name, value in found.items() if name in declared}


def _of_host(setup: Setup, outcomes: Mapping[str, Outcome], series: Series) -> dict[str, float]:
    asked: Counter[str] = Counter()
    for vm in {load.vm for load in setup.workloads}:
        asked.update(series.change(vm))
    each = [_of_workload(load, outcomes[load.name], series) for load in setup.workloads]
    ops, change = sum(outcome.ops for outcome in outcomes.values()), series.change(HOST)
    found = {
        "ops_per_s": sum(own["ops_per_s"] for own in each),
        "guest_reads_per_op": asked["requests.reads"] / ops,
    }
    if setup.host_ssd:
        found["ssd_reads_per_op"] = change["ssd.reads"] / ops
        found["ssd_written_bytes_per_op"] = change["ssd.written_bytes"] / ops
    if wanted := asked["requests.read_bytes"]:
        found["host_miss_pct"] = 100 * change["disk.read_bytes"] / wanted
    return found


def progress(load: Placed, outcome: Outcome, series: Series) -> list[Point]:
    """Return a workload's count of operations, on the series' clock."""
    began, ended = series.span(load.vm, load.name)
    return [
        Point(round(began + seconds, 2), load.vm, f"workload.{load.name}.ops", ops)
        for seconds, ops in [(0, 0), *(outcome.progress or [(ended - began, outcome.ops)])]
    ]


def _of_workload(load: Placed, outcome: Outcome, series: Series) -> dict[str, float]:
    change = series.change(load.vm, load.name)
    part = f".{load.name}" if load.volume else ""
    found = {**outcome.metrics, **_of_disk(change, part, outcome.ops)}
    if load.steady_after:
        found["overall_ops_per_s"] = found["ops_per_s"]
        found["ops_per_s"] = _steady_rate(load, outcome)
    if load.has_cgroup:
        group, span = f"cgroup.{load.name}", series.span(load.vm, load.name)
        used = series.values(load.vm, f"{group}.memory.current", span)
        found["memory_mib"] = statistics.fmean(used) / MIB
        if load.may_swap:
            swapped = series.values(load.vm, f"{group}.memory.swap.current", span)
            found["swap_mib"] = max(swapped) / MIB
            found["swap_ins_per_op"] = change[f"{group}.workingset_refault_anon"] / outcome.ops
        found["refaults_per_op"] = change[f"{group}.workingset_refault_file"] / outcome.ops
        found["cpu_pct"] = change[f"{group}.usage_usec"] / 1e4 / max(span[1] - span[0], 0.01)
    return found


def _steady_rate(load: Placed, outcome: Outcome) -> float:
    steady = [point for point in outcome.progress if point[0] >= load.steady_after]
    if not steady or steady[0][0] == steady[-1][0]:
        raise InvalidTrialError(
            f"{load.name} reported too little progress after steady_after, "
            f"{load.steady_after:g} s, to give a rate: run it for longer"
        )
    (began, before), (ended, after) = steady[0], steady[-1]
    return (after - before) / (ended - began)


def _of_disk(change: Counters, part: str, ops: int) -> dict[str, float]:
    found = {
        f"disk_{counter}_per_op": change[f"disk{part}.{counter}"] / ops
        for counter in ("reads", "read_bytes", "writes")
    }
    if (asked := change.get(f"requests{part}.reads")) is not None:
        found["guest_reads_per_op"] = asked / ops
    return found
