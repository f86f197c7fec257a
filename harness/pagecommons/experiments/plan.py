"""What a `bench` command line asks for, checked as far as can be without a build."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base.errors import InputError, choose
from pagecommons.experiments import against, recorded, resume, runner, scheduler
from pagecommons.experiments.experiment import Experiment
from pagecommons.kernel import revision as revisions
from pagecommons.kernel.revision import Revision
from pagecommons.machine import ACCELERATORS
from pagecommons.results import store
from pagecommons.results.store import Run


@dataclass(frozen=True)
class Plan:
    """An experiment, and how to run it.  None stands for an option that was not given."""

    experiment: Experiment
    flavour: str | None
    accel: str | None
    scheduler: str | None
    trace: bool
    revision: Revision | None
    out: Path | None = None
    # When resuming: the run, and then its base if it has one.
    stored: Sequence[Run] = ()

    def check(self) -> None:
        """Refuse what could only fail later."""
        if self.accel is not None:
            choose("accelerator", self.accel, ACCELERATORS)
        if self.out is not None:
            store.check_free(self.out)
            if self.revision:
                against.check_free(self.out)
        if self.revision and {self.flavour or "perf", *self._named} == {"stock"}:
            raise InputError("--against would have no effect: the stock kernel has no series")
        runner.check_kernel(self.experiment, self.flavour)
        runner.check_accelerator(self.experiment, self.accel)
        if self.scheduler is None:
            runner.check_host(self.experiment)
        else:
            scheduler.check(self.scheduler)

    @property
    def _named(self) -> list[str]:
        return [*filter(None, self.experiment.kernels), *self.experiment.inner_kernels]


def to_resume(path: Path, accel: str | None, address: str | None) -> Plan:
    """Return the plan that a stored run was following."""
    stored = resume.runs(store.load(path))
    record = stored[0].record
    if "workers" in record and address is None:
        raise InputError(f"{path} was spread over workers: resume it with --scheduler")
    if "workers" not in record and address is not None:
        raise InputError(f"{path} ran on one machine: resume it there, without --scheduler")
    experiment = recorded.experiment(record["experiment"])
    revision = None
    if other := record.get("against"):
        revision = Revision(other["revision"], revisions.find(other["commit"]).commit)
    used = record["accelerator"] if record["accelerator"] in ACCELERATORS else None
    return Plan(
        experiment=experiment,
        flavour=record["kernel"]["flavour"] if None in experiment.kernels else None,
        accel=accel or used,
        scheduler=address,
        trace=bool(record.get("trace")),
        revision=revision,
        stored=stored,
    )
