"""Runs a trial's workloads side by side, each from its time, and its events at theirs."""

import queue
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from pagecommons.base.errors import PagecommonsError
from pagecommons.experiments.experiment import Event, Placed, Setup
from pagecommons.experiments.sampler import Sampler, Series, mark_command
from pagecommons.machine import Cluster, Guest
from pagecommons.results.store import Point
from pagecommons.systems.system import CGROUPS, InvalidTrialError
from pagecommons.workloads.workload import Stage

_COMMAND_TIMEOUT_S = 600


def _together(jobs: Sequence[Callable[[], object]]) -> None:
    """Run functions at once, and raise the first failure without waiting for the others.

    Those end by themselves, with their guests.
    """
    results: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def attempt(job: Callable[[], object]) -> None:
        try:
            job()
            results.put(None)
        except Exception as error:
            results.put(error)

    for job in jobs:
        threading.Thread(target=attempt, args=(job,), daemon=True).start()
    for _ in jobs:
        if error := results.get():
            raise error


@contextmanager
def about(load: Placed, setup: Setup) -> Iterator[None]:
    """Say which workload an error is about, if there are several."""
    try:
        yield
    except PagecommonsError as error:
        if setup.other_workloads:
            error.add_note(f"This is about workload {load.name!r}.")
        raise


def warm(setup: Setup, stages: Mapping[str, Stage]) -> None:
    """Warm the workloads at once, so that they share the caches as they will when measured."""

    def take(step: Callable[[Stage], None], load: Placed) -> None:
        with about(load, setup):
            step(stages[load.name])

    loads = [load for load in setup.workloads if not load.settings.starts_cold]
    _together([partial(take, load.settings.load, load) for load in loads])
    _together([partial(take, load.settings.warm, load) for load in loads])


def set_limit(guest: Guest, workload: str, limit: int) -> None:
    """Limit a workload's memory.  This returns once the excess has been reclaimed."""
    guest.run(f"echo {limit} >{CGROUPS}/{workload}/memory.max", timeout=_COMMAND_TIMEOUT_S)


def play(
    setup: Setup,
    cluster: Cluster,
    stages: Mapping[str, Stage],
    samplers: Mapping[str, Sampler],
    series: Series,
) -> dict[str, str]:
    """Return each workload's output, once the last has ended."""
    outputs: dict[str, str] = {}
    over = threading.Event()

    def run(load: Placed) -> None:
        if over.wait(load.start_at - series.now()):
            return
        begin, end = mark_command(load.name, "begin"), mark_command(load.name, "end")
        samplers[load.vm].mark(load.name, "begin")
        with about(load, setup):
            output = load.settings.run(replace(stages[load.name], begin=begin, end=end))
        samplers[load.vm].mark(load.name, "end")
        outputs[load.name] = output
        if len(outputs) == len(setup.workloads):
            over.set()

    def run_events() -> None:
        for event in setup.events:
            if over.wait(event.at - series.now()):
                raise InvalidTrialError(
                    f"the workloads ended after {series.now():.1f} s, "
                    f"before event {event.name!r} at {event.at:g} s"
                )
            series.points.append(Point(series.now(), setup.workload.vm, f"event.{event.name}", 1))
            _apply(event, setup, cluster)

    try:
        _together([*(partial(run, load) for load in setup.workloads), run_events])
    finally:
        over.set()
    return outputs


def _apply(event: Event, setup: Setup, cluster: Cluster) -> None:
    for settings in event.systems.values():
        settings.change(cluster)
    for load in setup.workloads:
        if (change := event.workloads.get(load.name)) and change.memory_limit:
            set_limit(cluster[load.vm], load.name, change.memory_limit)
    for name, guest in event.guests.items():
        if guest.disk:
            cluster[name].disk.set_model(guest.disk)
        if guest.host_cache and (nest := cluster[name].nest):
            nest.set_host_cache(guest.host_cache)
        for command in guest.run:
            cluster[name].run(command, timeout=_COMMAND_TIMEOUT_S)
