"""Carries out a plan: opens its runs, new or stored, and has them filled here or by workers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pagecommons.base import project, ui
from pagecommons.experiments import against, provenance, resume, runner, spread
from pagecommons.experiments.plan import Plan
from pagecommons.experiments.testbed import Kernels, Testbed
from pagecommons.results import store
from pagecommons.results.store import RunFolder

# Until the first worker answers.
_UNKNOWN = {"accelerator": "unknown", "qemu": "unknown", "workers": {}}


def run_here(plan: Plan, testbed: Testbed, builds: Sequence[Kernels], stack: ExitStack) -> Path:
    """Run on this machine, print the table and return the folder, which `stack` keeps locked."""
    testbeds = [replace(testbed, kernel=each.kernel, named=each.named) for each in builds]
    found = [runner.conditions(plan.experiment, each) for each in testbeds]
    with _opened(plan, builds, found, stack) as folders:
        runner.carry_on(plan.experiment, list(map(runner.Side, testbeds, folders, _labels(plan))))
    return folders[0].path


def run_on_workers(plan: Plan, client: Any, builds: Sequence[Kernels], stack: ExitStack) -> Path:
    """As `run_here`, on the workers of a Dask client."""
    rest = {} if plan.stored else _UNKNOWN | ({"trace": True} if plan.trace else {})
    found = [provenance.of_build(each) | rest for each in builds]
    with _opened(plan, builds, found, stack) as folders:
        sides = list(map(spread.Side, builds, folders, _labels(plan)))
        spread.run(client, plan.experiment, sides, plan.accel or "auto")
    return folders[0].path


def _labels(plan: Plan) -> list[str]:
    return ["the working tree", plan.revision.name] if plan.revision else [""]


@contextmanager
def _opened(
    plan: Plan, builds: Sequence[Kernels], found: Sequence[Mapping[str, Any]], stack: ExitStack
) -> Iterator[list[RunFolder]]:
    if plan.stored:
        # All are checked before any is touched.
        changes = list(map(resume.check, plan.stored, found))
        folders = [
            resume.reopen(run, plan.experiment, lines)
            for run, lines in zip(plan.stored, changes, strict=True)
        ]
    else:
        name = plan.experiment.name
        new = store.create_at(plan.out) if plan.out else store.create_under(project.results(), name)
        stack.enter_context(store.held(new.path))
        folders = [new, *([against.create(new, plan.revision)] if plan.revision else [])]
        for folder, conditions in zip(folders, found, strict=True):
            runner.begin(plan.experiment, folder, conditions)
    first = folders[0]
    if plan.revision and builds[0].hashes == builds[1].hashes:
        ui.warn(f"{plan.revision.name} builds the same kernel and modules: only noise can differ")
    ui.say(f"Results go to {first.path}")
    try:
        yield folders
    except KeyboardInterrupt:
        words = f" --scheduler {plan.scheduler}" if plan.scheduler else ""
        ui.say(f"`./invoke bench --resume {first.path}{words}` will finish this run")
        raise
    finally:
        if first.summary and store.read_samples(first.path):
            ui.say(f"Results are in {first.path}\n")
            print(first.summary, end="", flush=True)
