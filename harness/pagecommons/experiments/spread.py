"""Runs an experiment's cases on Dask workers, and merges what they return into one run."""

import io
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pagecommons.base import process, ui
from pagecommons.base.errors import PagecommonsError
from pagecommons.experiments import resume, runner, scheduler, worker
from pagecommons.experiments.experiment import Experiment
from pagecommons.experiments.testbed import Kernels
from pagecommons.kernel import Kernel, parcel
from pagecommons.results import differences, store
from pagecommons.results.store import Run, RunFolder

# The keys of run.json that are a worker's to fill.
_OF_WORKER = ("image", "packages", "nesting", "accelerator", "qemu", "host")


@dataclass(frozen=True)
class Side:
    """Kernels, and the run that gets their figures."""

    kernels: Kernels
    folder: RunFolder
    label: str = ""


def run(client: Any, experiment: Experiment, sides: Sequence[Side], accel: str) -> None:
    """Run every case that is not finished, even after one has failed."""
    with runner.finishing([side.folder for side in sides]):
        done = set.intersection(*(resume.finished_cases(side.folder.record) for side in sides))
        jobs = _jobs(experiment, [c for c in experiment.cases if c not in done], sides, accel)
        failures = []
        ended: list[str] = []
        with ui.step("Running on the workers", lambda: f"{len(ended)} of {len(jobs)} cases"):
            for case, outcome in scheduler.results(client, worker.run_case, jobs):
                ended.append(case)
                problem = (
                    outcome if isinstance(outcome, Exception) else _take(case, sides, *outcome)
                )
                ui.say(f"Case {case} {'failed' if problem else 'is done'}")
                failures += [f"case {case}: {problem}"] if problem else []
        if failures:
            raise PagecommonsError("\n".join(failures))


def _jobs(
    experiment: Experiment, cases: Sequence[str], sides: Sequence[Side], accel: str
) -> dict[str, tuple[dict[str, Any], dict[str, bytes]]]:
    def name(kernel: Kernel) -> str:
        return f"{kernel.flavour}-{kernel.kernel_hash}-{kernel.modules_hash}.zip"

    kernels = {name(each): each for side in sides for each in side.kernels.by_flavour.values()}
    parcels = {key: parcel.pack(kernel) for key, kernel in kernels.items()}
    common = {
        "version": worker.version(),
        "accel": "tcg" if experiment.counts_instructions else accel,
        "trace": bool(sides[0].folder.record.get("trace")),
        "sides": [
            {
                "label": side.label,
                "kernel": name(side.kernels.kernel),
                "named": {flavour: name(kernel) for flavour, kernel in side.kernels.named.items()},
            }
            for side in sides
        ],
    }
    parts = {
        case: replace(experiment, setups=[each for each in experiment.setups if each.case == case])
        for case in cases
    }
    return {
        case: ({**common, "experiment": part.record()["experiment"]}, parcels)
        for case, part in parts.items()
    }


def _take(case: str, sides: Sequence[Side], name: str, data: bytes) -> str | None:
    """Merge a worker's answer into the runs, and return what went wrong there, if anything."""
    logs = sides[0].folder.setup_folder(f"case-{case}")
    with tempfile.TemporaryDirectory(dir=logs) as scratch:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            archive.extractall(scratch)
        log = Path(scratch, worker.LOG).replace(logs / worker.LOG)
        try:
            parts = [store.load(Path(scratch, str(number))) for number in range(len(sides))]
        except PagecommonsError:
            parts = []
        for side, part in zip(sides, parts, strict=False):
            _merge(case, name, part, side.folder)
    if parts and all(part.record["status"] == "complete" for part in parts):
        return None
    if error := parts and parts[0].record["error"]:
        first = error.partition(runner.LOGS_ARE_IN)[0]
        return f"on worker {name}, {first}Its logs are in {sides[0].folder.path}"
    ending = process.tail(log.read_text(errors="replace"), 5)
    return f"worker {name} could not run it:\n{ending}\nThe full log is {log}"


def _merge(case: str, name: str, part: Run, folder: RunFolder) -> None:
    theirs, ours = part.record, folder.record
    folder.copy_logs(part.path, f"case-{case}")
    folder.add_samples(part.samples)
    conditions = {key: theirs[key] for key in _OF_WORKER if key in theirs}
    answer = {"name": name, "status": theirs["status"], "disks": theirs["disks"], **conditions}
    measured = {(disk["model"], disk["direct"]) for disk in ours["disks"]}
    disks = [disk for disk in theirs["disks"] if (disk["model"], disk["direct"]) not in measured]
    folder.update(
        **({} if ours["workers"] else conditions),
        workers={**ours["workers"], case: answer},
        disks=[*ours["disks"], *disks],
        trials=[*ours["trials"], *theirs["trials"]],
    )
    # A case's conditions may refer to other cases, so they are judged on the whole run.
    for warning in runner.warnings_before_the_end(theirs):
        runner.warn(folder, warning)
    if differences.other_clock({**ours, "workers": {}}, ours, case):
        runner.warn(folder, f"worker {name} is unlike the first: compare times only within a case")
