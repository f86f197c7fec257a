"""What a night is asked to do, as a list of commands."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pagecommons.base.errors import InputError, choose
from pagecommons.experiments import loader
from pagecommons.experiments.experiment import Experiment
from pagecommons.experiments.schema import MAX_REPEATS, SCALES
from pagecommons.kernel import FLAVOURS
from pagecommons.machine import ACCELERATORS
from pagecommons.nightly.night import STAGES

HOUR_S = 3600.0
# The names of what a step writes, in its folder.
JUNIT = "junit.xml"
OUT = "run"

SMOKE_GUARDS = ("invalidate", "put_digest", "bar")

# On each file system.
_SOAK_MINUTES = {"smoke": 1.0, "quick": 10.0, "paper": 30.0}
_SHORTEST_SOAK_MINUTES = 1.0
# The rest goes on booting, and on finishing the last fault and round.
_SOAKING_SHARE = 0.5
# A step that takes this long has hung.
_LIMIT_S = 6 * HOUR_S
_PAPER_LIMIT_S = 96 * HOUR_S


@dataclass(frozen=True)
class Options:
    """The command line."""

    scale: str = "quick"
    accel: str = "auto"
    repeats: int = 5
    stages: Sequence[str] = STAGES
    experiments: Sequence[str] = ()
    budget_hours: float | None = None
    keep: int | None = None

    def __post_init__(self) -> None:
        choose("scale", self.scale, SCALES)
        choose("accelerator", self.accel, ACCELERATORS)
        for stage in self.stages:
            choose("stage", stage, STAGES)
        if not 2 <= self.repeats <= MAX_REPEATS:
            raise InputError(
                f"--repeat must be from 2, the fewest that compare, to {MAX_REPEATS}, "
                f"not {self.repeats}"
            )
        if self.budget_hours is not None and not 0 < self.budget_hours < math.inf:
            raise InputError(f"--budget must be above 0, and finite, not {self.budget_hours:g}")
        if self.keep is not None and self.keep < 1:
            raise InputError(f"--keep must be at least 1, not {self.keep}")
        if self.experiments and "experiments" not in self.stages:
            raise InputError("--experiment has no effect unless --only includes experiments")


@dataclass(frozen=True)
class Step:
    """One command.  A case's name is EXPERIMENT:CASE."""

    stage: str
    name: str
    words: Sequence[str]
    kernels: Sequence[str] = ()
    environment: Mapping[str, str] = field(default_factory=dict)
    limit_s: float = _LIMIT_S
    minutes: float = 0.0
    """A soak's, on each of its `file_systems`."""
    file_systems: Sequence[str] = ()

    def command(self, folder: Path, seconds: float = math.inf) -> list[str]:
        """Return the words that make it write to `folder`.  A soak shrinks to fit `seconds`."""
        words = list(self.words)
        if self.minutes:
            fitting = _SOAKING_SHARE * seconds / 60 / len(self.file_systems)
            minutes = min(self.minutes, max(fitting, _SHORTEST_SOAK_MINUTES))
            words += ["--filesystem", ",".join(self.file_systems), "--minutes", f"{minutes:.3g}"]
        if self.stage in ("tests", "mutants"):
            words += ["--junit", str(folder / JUNIT)]
        elif self.stage != "build":
            words += ["--out", str(folder / OUT)]
        return words


# What can still be tested when a kernel does not build.
UNIT_TESTS = Step("tests", "unit", ("test", "--unit"))


@dataclass(frozen=True)
class Plan:
    """A night's steps, the builds first, and in words what a whole night has besides."""

    options: Options
    steps: Sequence[Step]
    omitted: Sequence[str]


def make(options: Options) -> Plan:
    """Return the plan, having checked every name in the options."""
    makers = {"tests": _tests, "soak": _soaks, "mutants": _mutants, "experiments": _cases}
    steps = [step for s in STAGES if s in options.stages for step in makers[s](options)]
    needed = [flavour for flavour in FLAVOURS if any(flavour in step.kernels for step in steps)]
    builds = [Step("build", flavour, ("build", "--kernel", flavour)) for flavour in needed]
    return Plan(options, [*builds, *steps], list(_omitted(options)))


def _omitted(options: Options) -> Iterator[str]:
    smaller = {
        "tests": "the tests marked thorough",
        "soak": "the soaks on XFS, of a pool and of DoubleDecker",
        "mutants": f"every mutant but {', '.join(SMOKE_GUARDS)}",
    }
    for stage in STAGES:
        if stage not in options.stages:
            yield f"the {stage} (--only)"
        elif options.scale == "smoke" and stage in smaller:
            yield f"{smaller[stage]} (--scale smoke)"
    if options.experiments:
        yield f"every experiment but {', '.join(options.experiments)} (--experiment)"


def _in_tests(options: Options) -> dict[str, str]:
    return {} if options.accel == "auto" else {"PAGECOMMONS_TEST_ACCEL": options.accel}


def _tests(options: Options) -> Iterator[Step]:
    name, extra = ("usual", ()) if options.scale == "smoke" else ("thorough", ("--thorough",))
    yield Step("tests", name, ("test", *extra), ("perf", "debug"), _in_tests(options))


def _soaks(options: Options) -> Iterator[Step]:
    smoke = options.scale == "smoke"
    for topology in ("pair",) if smoke else ("pair", "pool", "host"):
        inner = ("perf",) if topology == "host" else ()
        words = ["soak", "--topology", topology, "--accel", options.accel]
        yield Step(
            "soak",
            topology,
            [*words, *(("--guest-kernel", *inner) if inner else ())],
            ("debug", *inner),
            minutes=_SOAK_MINUTES[options.scale],
            file_systems=("ext4",) if smoke else ("ext4", "xfs"),
        )


def _mutants(options: Options) -> Iterator[Step]:
    some = ("--guard", ",".join(SMOKE_GUARDS)) if options.scale == "smoke" else ()
    name = "some" if some else "all"
    yield Step("mutants", name, ("mutants", *some), ("debug",), _in_tests(options))


def _cases(options: Options) -> Iterator[Step]:
    steps: dict[str, Step] = {}
    paths: dict[str, Path] = {}
    for text in options.experiments or loader.built_in():
        name, case = _split(text)
        try:
            experiment = loader.load(loader.find(name), options.scale)
        except InputError:
            if options.experiments:
                raise
            # One that was broken today fails in a step of its own, and the others still run.
            steps[name] = Step("experiments", name, _bench(name, options))
            continue
        if ":" in experiment.name:
            raise InputError(f"{experiment.path}: rename it, since a colon starts a case's name")
        path = experiment.path.resolve()
        if paths.setdefault(experiment.name, path) != path:
            raise InputError(f"two experiments are called {experiment.name}; rename one's file")
        for each in experiment.cases if case is None else [case]:
            step = _case(name, experiment.select(None, each, None), options)
            steps[step.name] = step
    yield from steps.values()


def _split(text: str) -> tuple[str, str | None]:
    """Return the parts of NAME or NAME:CASE, either of which may hold colons of its own."""
    ends = [len(text), *(position for position, letter in enumerate(text) if letter == ":")]
    known = (end for end in ends if text[:end] in loader.built_in() or os.path.lexists(text[:end]))
    end = next(known, min(ends))
    return text[:end], text[end + 1 :] if end < len(text) else None


def _bench(name: str, options: Options) -> list[str]:
    sizes = ("--scale", options.scale, "--repeat", str(options.repeats))
    return ["bench", f"--experiment={name}", *sizes]


def _case(name: str, chosen: Experiment, options: Options) -> Step:
    (case,) = chosen.cases
    accel = "tcg" if chosen.counts_instructions else options.accel
    return Step(
        "experiments",
        f"{chosen.name}:{case}",
        [*_bench(name, options), f"--case={case}", "--accel", accel],
        [*(flavour or "perf" for flavour in chosen.kernels), *chosen.inner_kernels],
        limit_s=_PAPER_LIMIT_S if options.scale == "paper" else _LIMIT_S,
    )
