"""Runs an experiment's trials, and keeps the run's folder up to date."""

import shutil
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pagecommons import machine
from pagecommons.base import cache, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import format_size
from pagecommons.experiments import calibration, dataset, pace, provenance
from pagecommons.experiments.experiment import Experiment, Setup, Trial
from pagecommons.experiments.testbed import Testbed
from pagecommons.experiments.trial import run_trial
from pagecommons.results import statistics, store, table
from pagecommons.results.store import RunFolder, Sample
from pagecommons.systems.system import InvalidTrialError

LOGS_ARE_IN = "Its consoles and output are in"

_INTERRUPTED = ("interrupted", None)


@dataclass(frozen=True)
class Side:
    """A testbed, and the run that gets its figures.  `bench --against` has two."""

    testbed: Testbed
    folder: RunFolder
    label: str = ""


def check_host(experiment: Experiment) -> None:
    """Refuse an experiment that needs more memory or disk than the host has."""
    for setup in experiment.setups:
        machine.check_resources(setup.specs())
    data_sets = cache.directory(dataset.KIND)
    sizes = {
        dataset.key(load, experiment.seed): load.settings.data_size
        for load in experiment.workloads
        if load.settings.data_size
    }
    # The images that the cache lacks, and one trial's copy.
    needed = sum(size for key, size in sizes.items() if not (data_sets / key).is_dir())
    if experiment.nested:
        needed *= 2  # Each is kept inside a volume for the host too.
    needed += max(sum(load.disk_size for load in setup.workloads) for setup in experiment.setups)
    if needed > (free := shutil.disk_usage(data_sets).free):
        raise InputError(
            f"{experiment.name} needs {format_size(needed)} of disk for its data at scale "
            f"{experiment.scale}, and {data_sets.parent} has {format_size(free)} free"
        )


def check_kernel(experiment: Experiment, flavour: str | None) -> None:
    """Refuse a choice of kernel that no variant would run on, or that one cannot run on."""
    if flavour and None not in experiment.kernels and flavour not in experiment.kernels:
        named = " and ".join(filter(None, experiment.kernels))
        raise InputError(
            f"--kernel {flavour} would have no effect: each variant to be run names its own "
            f"kernel ({named}). Leave the option out, or change a copy of {experiment.path}."
        )
    for setup in experiment.setups:
        for name, enabled in setup.systems.items():
            if (setup.kernel or flavour) == "stock" and enabled.needs_patches:
                raise InputError(
                    f"variant {setup.variant!r} needs {name}, which the stock kernel lacks; "
                    "choose another --kernel, or other variants with --variant"
                )


def check_accelerator(experiment: Experiment, wanted: str | None) -> None:
    """Refuse KVM for an experiment that counts instructions."""
    if wanted == "kvm" and experiment.counts_instructions:
        raise InputError(
            f"{experiment.name} counts instructions, which takes emulation: leave out --accel kvm"
        )


def run(experiment: Experiment, testbed: Testbed, folder: RunFolder) -> None:
    """Run every trial, or up to the first that fails.  run.json then says how the run ended."""
    run_sides(experiment, [Side(testbed, folder)])


def run_sides(experiment: Experiment, sides: Sequence[Side]) -> None:
    """As `run`, with each trial on every side before the next trial."""
    for side in sides:
        begin(experiment, side.folder, conditions(experiment, side.testbed))
    carry_on(experiment, sides)


def conditions(experiment: Experiment, testbed: Testbed) -> dict[str, Any]:
    """Return the keys of run.json that say what the trials run on."""
    packages = experiment.packages
    return {
        **provenance.collect(testbed),
        **(provenance.of_host(testbed) if experiment.nested else {}),
        "packages": provenance.versions(testbed.image, packages) if packages else {},
    }


def begin(experiment: Experiment, folder: RunFolder, found: Mapping[str, Any]) -> None:
    """Write the run.json of a run that has no trial yet, with the conditions that were found."""
    folder.update(
        status="running",
        started=store.now(),
        finished=None,
        error=None,
        **found,
        **experiment.record(),
        disks=[],
        warnings=[],
        trials=[],
    )
    _compare_sources(folder)
    _compare_data(experiment, folder)
    if found.get("trace"):
        warn(folder, "the guests were traced, which costs time and memory")


def carry_on(experiment: Experiment, sides: Sequence[Side]) -> None:
    """Run the trials that the sides' runs lack, and finish those runs."""
    first = sides[0]
    with finishing([side.folder for side in sides]):
        _calibrate(experiment, first.testbed, first.folder)
        for side in sides[1:]:
            side.folder.update(disks=first.folder.record["disks"])
        turns = list(_turns(experiment, sides))
        for position, (trial, side) in enumerate(turns, start=1):
            if _has(side.folder, trial):
                continue
            data_sets = {
                load.name: dataset.prepare(load, experiment.seed, first.testbed, first.folder)
                for load in trial.setup.workloads
            }
            with ui.step(f"Trial {position} of {len(turns)}: {_title(trial, side)}"):
                _attempt(experiment, trial, side, data_sets)


@contextmanager
def finishing(folders: Sequence[RunFolder]) -> Iterator[None]:
    """Record in these runs how the block ends, and write their tables."""
    status, message = "complete", None
    try:
        yield
    except BaseException as error:
        status, message = ("failed", str(error)) if isinstance(error, Exception) else _INTERRUPTED
        raise
    finally:
        for folder in folders:
            _finish(folder, status, message)


def _turns(experiment: Experiment, sides: Sequence[Side]) -> Iterator[tuple[Trial, Side]]:
    """Yield the trials in order.  The sides of a variant take turns at going first."""
    for trial in experiment.trials():
        first = (trial.repeat + experiment.variants.index(trial.setup.variant)) % len(sides)
        yield from ((trial, side) for side in (*sides[first:], *sides[:first]))


def _has(folder: RunFolder, trial: Trial) -> bool:
    which = (trial.setup.case, trial.setup.variant, trial.repeat)
    entries = folder.record["trials"]
    return any((each["case"], each["variant"], each["repeat"]) == which for each in entries)


def _title(trial: Trial, side: Side) -> str:
    return f"{trial}, {side.label}" if side.label else str(trial)


def check_targets(record: dict[str, Any]) -> None:
    """Fail if a run missed a condition or a target that binds."""
    failed = [c for c in record.get("valid_if", ()) if c["binds"] and c["verdict"] == "missed"]
    if failed:
        raise PagecommonsError("; ".join(map(table.describe_failure, failed)))
    missed = [t for t in record["targets"] if t["binds"] and t["verdict"] == "missed"]
    if missed:
        raise PagecommonsError(f"missed: {'; '.join(map(table.describe_target, missed))}")


def warn(folder: RunFolder, warning: str) -> None:
    """Say what casts doubt on a run, and keep it there, once."""
    if warning not in folder.record["warnings"]:
        ui.warn(warning)
        folder.update(warnings=[*folder.record["warnings"], warning])


def warnings_before_the_end(record: Mapping[str, Any]) -> list[str]:
    """Return a run's warnings, except those that came of judging its `valid_if`."""
    missed = (each for each in record.get("valid_if", ()) if each.get("verdict") == "missed")
    judged = set(map(table.describe_failure, missed))
    return [warning for warning in record["warnings"] if warning not in judged]


def _compare_sources(folder: RunFolder) -> None:
    versions = {kernel["source_version"] for kernel in folder.record.get("kernels", {}).values()}
    if len(versions) > 1:
        listed = " and ".join(sorted(versions))
        warn(folder, f"the kernels are of Linux {listed}, so they differ by more than the series")


def _compare_data(experiment: Experiment, folder: RunFolder) -> None:
    sizes = defaultdict(set)
    for setup in experiment.setups:
        for load in setup.workloads:
            sizes[setup.case, load.name].add(load.settings.working_set)
    for (case, name), found in sizes.items():
        if len(found) > 1:
            listed = " and ".join(map(format_size, sorted(found)))
            warn(folder, f"in case {case}, the variants give {name} different data: {listed}")


def _disks(setup: Setup) -> Iterator[tuple[str, bool]]:
    """Yield each model that a workload will meet, and whether the host's cache is bypassed."""
    for vm in [machine.HOST] if setup.nested else filter(setup.on, setup.measured):
        changes = (event.guests[vm].disk for event in setup.events if vm in event.guests)
        for model in filter(None, (setup.guests[vm].disk, *changes)):
            yield model, setup.guests[vm].disk_direct
    if setup.host_ssd:
        yield "ssd", False


def _calibrate(experiment: Experiment, testbed: Testbed, folder: RunFolder) -> None:
    # A disk's speed has no part in a count of instructions.
    timed = [setup for setup in experiment.setups if not setup.counts_instructions]
    for model, direct in dict.fromkeys(disk for setup in timed for disk in _disks(setup)):
        if any(
            (each["model"], each["direct"]) == (model, direct) for each in folder.record["disks"]
        ):
            continue
        logs = folder.setup_folder(f"disk-{model}{'-direct' if direct else ''}")
        with ui.step(f"Calibrating the {model} disk"):
            found = calibration.calibrate(model, direct, testbed, logs)
        folder.update(disks=[*folder.record["disks"], asdict(found)])
        for warning in found.warnings():
            warn(folder, warning)


def _attempt(
    experiment: Experiment, trial: Trial, side: Side, data_sets: Mapping[str, Path | None]
) -> None:
    setup, folder = trial.setup, side.folder
    keys = {name: image and image.parent.name for name, image in data_sets.items()}
    logs = folder.trial_folder(setup.case, setup.variant, trial.repeat)
    entry: dict[str, Any] = {
        "case": setup.case,
        "variant": setup.variant,
        "repeat": trial.repeat,
        "seed": trial.seed,
        "kernel": setup.kernel or folder.record["kernel"]["flavour"],
        "data_set": keys[setup.workload.name],
        "data_sets": keys,
        "folder": str(logs.relative_to(folder.path)),
        "status": "running",
        "seconds": None,
    }
    folder.update(trials=[*folder.record["trials"], entry])
    started = time.monotonic()
    try:
        # Only while no guest runs, or a slow kernel would pass for a slow host.
        before = None if setup.counts_instructions else pace.measure()
        metrics = run_trial(trial, side.testbed, data_sets, logs)
        if before is not None:
            entry["pace_ms"] = [before, pace.measure()]
        samples = [_sample(experiment, trial, *metric) for metric in metrics.items()]
        _check_conditions(folder.record["valid_if"], setup, samples)
        folder.add_samples(samples)
        entry["status"] = "complete"
    except PagecommonsError as error:
        invalid = isinstance(error, InvalidTrialError)
        entry.update(status="invalid" if invalid else "failed", error=str(error))
        raise PagecommonsError(
            "\n".join(
                [
                    f"{_title(trial, side)} {'is invalid' if invalid else 'failed'}: {error}",
                    *getattr(error, "__notes__", []),
                    f"{LOGS_ARE_IN} {logs}",
                ]
            )
        ) from error
    finally:
        entry["seconds"] = round(time.monotonic() - started, 1)
    folder.update()


def _check_conditions(
    conditions: list[dict[str, Any]], setup: Setup, samples: list[Sample]
) -> None:
    for condition in conditions:
        its_own = (condition["case"], condition["variant"]) == (setup.case, setup.variant)
        if its_own and condition["each_trial"] and condition["binds"]:
            judged = statistics.judge_condition(condition, samples)
            if judged["verdict"] != "met":
                raise InvalidTrialError(table.describe_failure(judged))


def _sample(experiment: Experiment, trial: Trial, key: str, value: float) -> Sample:
    setup = trial.setup
    vm, _, name = key.rpartition("/")
    which = (experiment.name, setup.case, setup.variant, trial.repeat, vm or setup.workload.vm)
    return Sample(*which, name, value, setup.metrics(vm)[name].unit)


def _finish(folder: RunFolder, status: str, error: str | None) -> None:
    for entry in folder.record["trials"]:
        if entry["status"] == "running":
            entry["status"] = status
    samples = store.read_samples(folder.path)
    estimates = statistics.summarise(samples)
    targets = [statistics.judge(target, estimates) for target in folder.record["targets"]]
    conditions = [statistics.judge_condition(each, samples) for each in folder.record["valid_if"]]
    for failed in (each for each in conditions if each["verdict"] == "missed"):
        warn(folder, table.describe_failure(failed))
        for target in targets:
            if failed["case"] in (target["case"], target["relative_to_case"]):
                target["verdict"] = "void"
    folder.update(
        status=status, error=error, finished=store.now(), targets=targets, valid_if=conditions
    )
    folder.write_summary(table.render(folder.record, samples))
