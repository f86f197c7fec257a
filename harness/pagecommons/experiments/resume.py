"""Makes an unfinished run ready to go on, without mixing in another kernel's figures."""

import itertools
from collections.abc import Mapping
from typing import Any

from pagecommons.base.errors import InputError
from pagecommons.experiments import runner
from pagecommons.experiments.experiment import Experiment
from pagecommons.results import differences, store
from pagecommons.results.store import Run, RunFolder

# These may change between the parts of a run, which then carries a warning.
_HARMLESS = (
    *("harness.commit", "harness.version"),
    *("host.name", "host.os", "host.kernel", "host.memory"),
)


def runs(run: Run) -> list[Run]:
    """Return a run, and then the one that it was made `--against`, if any."""
    if run.record.get("base_of"):
        raise InputError(f"{run.path} is one side of a comparison; resume the folder that holds it")
    against = run.record.get("against")
    return [run, *([store.load(run.path / against["folder"])] if against else [])]


def check(run: Run, now: Mapping[str, Any]) -> list[str]:
    """Refuse to go on under other conditions; return the changes that only call for a warning.

    `now` has some of the keys of run.json, as they would be written today.
    """
    before, after = (differences.conditions(each) for each in (run.record, {**run.record, **now}))
    # A key that an earlier version did not record may well be unchanged.
    lines = differences.changed(before, {key: after.get(key) for key in before})
    if harmful := [line for line in lines if line.partition(":")[0] not in _HARMLESS]:
        advice = "Put that back as it was, or start a new run."
        raise InputError("\n    ".join([f"cannot resume {run.path}:", *harmful]) + f"\n{advice}")
    return lines


def reopen(run: Run, experiment: Experiment, changes: list[str]) -> RunFolder:
    """Set aside each trial that did not finish, or each such case of a run on workers."""
    record, whole_cases = run.record, "workers" in run.record
    done = {_which(each) for each in record["trials"] if each["status"] == "complete"}
    if whole_cases:
        done = {each for each in done if each[0] in finished_cases(record)}
    folder = RunFolder.reopen(run, [s for s in run.samples if _which(s._asdict()) in done])
    abandoned = [_set_aside(folder, each) for each in record["trials"] if _which(each) not in done]
    workers = {case: record["workers"][case] for case in finished_cases(record)}
    fresh = experiment.record()
    folder.update(
        **{key: fresh[key] for key in ("targets", "valid_if")},
        metrics=record["metrics"] | fresh["metrics"],
        status="running",
        finished=None,
        error=None,
        resumed=[*record.get("resumed", ()), store.now()],
        warnings=runner.warnings_before_the_end(record),
        trials=[each for each in record["trials"] if _which(each) in done],
        **({"workers": workers} if whole_cases else {}),
        abandoned=[*record.get("abandoned", ()), *abandoned],
    )
    for line in changes:
        runner.warn(folder, f"the run was resumed after a change in {line}")
    for each in abandoned:
        # Running a trial until it passes would hide a fault.
        if each["status"] in ("failed", "invalid"):
            what = "failed" if each["status"] == "failed" else "was invalid"
            runner.warn(folder, f"a trial {what} and was run again; see {each['folder']}")
    return folder


def finished_cases(record: Mapping[str, Any]) -> set[str]:
    """Return the cases that a worker ran to their end."""
    workers = record.get("workers", {})
    return {case for case, worker in workers.items() if worker.get("status") == "complete"}


def _which(trial: Mapping[str, Any]) -> tuple[str, str, int]:
    return trial["case"], trial["variant"], trial["repeat"]


def _set_aside(folder: RunFolder, trial: Mapping[str, Any]) -> dict[str, Any]:
    logs = folder.trial_folder(*_which(trial))
    names = (logs.with_name(f"{logs.name}.abandoned-{number}") for number in itertools.count(1))
    kept = logs.rename(next(path for path in names if not path.exists()))
    status = "interrupted" if trial["status"] == "running" else trial["status"]
    return {**trial, "folder": str(kept.relative_to(folder.path)), "status": status}
