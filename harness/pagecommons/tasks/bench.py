"""The `bench` task."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from invoke.context import Context
from invoke.exceptions import Exit
from invoke.tasks import task

from pagecommons.base import ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import Kernel, build_kernel
from pagecommons.tasks.common import command_line, kernel_for, path_option, precheck
from pagecommons.tasks.compare import WORSE

if TYPE_CHECKING:
    from pagecommons.experiments.experiment import Experiment
    from pagecommons.experiments.plan import Plan
    from pagecommons.experiments.testbed import Kernels, Testbed

_EXPERIMENT = "puma-randread"
_SCALE = "quick"


@task(
    auto_shortflags=False,
    help={
        "experiment": f"a built-in experiment (default: {_EXPERIMENT}) or a TOML file",
        "scale": "smoke (proves the path), quick (the default) or paper (the publication's sizes)",
        "variant": "run only these variants, separated by commas",
        "case": "run only this case",
        "repeat": "how many times to run each variant, instead of the experiment's number",
        "kernel": "perf, debug or stock, for the variants that name none "
        "(default: an earlier task's choice, or perf)",
        "accel": "auto (the default), kvm or tcg",
        "out": "the run's folder (default: a new one under results/)",
        "filebench": "the real Filebench program, to run instead of the built-in engine",
        "list": "name the built-in experiments, and run none",
        "against": "also run the series and modules of this Git revision, and compare the two",
        "resume": "finish the interrupted run in this folder",
        "trace": "save our tracepoints and a profile from each guest",
        "scheduler": "spread the cases over the workers of the Dask scheduler at this address",
    },
)
def bench(
    c: Context,
    experiment: str = _EXPERIMENT,
    scale: str = _SCALE,
    variant: str | None = None,
    case: str | None = None,
    repeat: str | None = None,
    kernel: str | None = None,
    accel: str | None = None,
    out: str | None = None,
    list: bool = False,
    filebench: str | None = None,
    against: str | None = None,
    resume: str | None = None,
    trace: bool = False,
    scheduler: str | None = None,
) -> None:
    """Run an experiment in fresh guests, keep its results and print their table."""
    options = dict(locals())
    if list:
        _print_list()
        return

    from pagecommons.results import store

    with ExitStack() as stack:
        if resume:
            stack.enter_context(store.held(Path(resume)))
        plan = _plan(**options)
        if filebench and not any(load.kind == "filebench" for load in plan.experiment.workloads):
            ui.warn("--filebench has no effect: no workload to be run is of kind filebench")
        if plan.stored and all(run.record["status"] == "complete" for run in plan.stored):
            ui.say(f"{resume} is complete already")
            _conclude(plan, plan.stored[0].path)
        else:
            _conclude(plan, _run(c, plan, stack))


@precheck("bench")
def _check(**options: Any) -> None:
    if options["list"]:
        return
    if options["resume"] is not None:
        defaults = {"experiment": _EXPERIMENT, "scale": _SCALE, "trace": False}
        for name, value in options.items():
            if name not in ("resume", "accel", "scheduler", "list") and value != defaults.get(name):
                raise InputError(f"--resume goes on with the run's own settings: drop --{name}")
    _plan(**options).check()


def _plan(
    kernel: str | None,
    accel: str | None,
    out: str | None,
    against: str | None,
    resume: str | None,
    trace: bool,
    scheduler: str | None,
    **options: Any,
) -> "Plan":
    from pagecommons.experiments import plan
    from pagecommons.experiments.against import REPEATS
    from pagecommons.kernel.revision import find

    if "" in (out, resume):
        raise InputError(f"--{'out' if out == '' else 'resume'} needs a folder's name")
    if resume is not None:
        return plan.to_resume(Path(resume), accel, scheduler)
    experiment = _choose(
        *(options[key] for key in ("experiment", "scale", "variant", "case", "repeat", "filebench"))
    )
    found = None if against is None else find(against)
    if found and options["repeat"] is None:
        experiment = experiment.at_least(REPEATS)
    if found and experiment.repeats < 2:
        raise InputError("--against needs at least two repeats, to tell a change from noise")
    return plan.Plan(experiment, kernel, accel, scheduler, trace, found, Path(out) if out else None)


def _run(c: Context, plan: "Plan", stack: ExitStack) -> Path:
    from pagecommons.experiments import conductor, scheduler

    if plan.scheduler is None:
        testbed = replace(_testbed(c, plan.experiment, plan.flavour, plan.accel), trace=plan.trace)
        builds = _builds(plan, testbed.kernel, testbed.named)
        return conductor.run_here(plan, testbed, builds, stack)
    # First, since a wrong address should not cost a build.
    client = stack.enter_context(scheduler.connect(plan.scheduler))
    builds = _builds(plan, *_kernels(c, plan.experiment, plan.flavour))
    return conductor.run_on_workers(plan, client, builds, stack)


def _conclude(plan: "Plan", path: Path) -> None:
    from pagecommons.experiments import against, runner
    from pagecommons.results import store

    worse = False
    if plan.revision:
        found, text = against.conclude(path)
        print(f"\n{text}", end="", flush=True)
        worse = bool(found.worse)
    runner.check_targets(store.read_record(path))
    if worse:
        raise Exit(code=WORSE)


def _testbed(c: Context, chosen: "Experiment", flavour: str | None, accel: str | None) -> "Testbed":
    from pagecommons.experiments.testbed import Testbed
    from pagecommons.image import build_image
    from pagecommons.machine import choose_accelerator

    image = build_image(packages=chosen.packages) if chosen.packages else build_image()
    main, named = _kernels(c, chosen, flavour)
    if chosen.counts_instructions:
        ui.say("Accelerator: tcg (emulation), because the experiment counts instructions")
        return Testbed(main, image, "tcg", named)
    chained = c.config.get("accelerator") if accel in (None, "auto") else None
    if chosen.nested and chained == "kvm":
        chained = None  # It may have been chosen for guests that need no nesting.
    accelerator = chained or choose_accelerator(accel or "auto", main, chosen.nested)
    return Testbed(main, image, accelerator, named)


def _kernels(
    c: Context, chosen: "Experiment", flavour: str | None
) -> tuple[Kernel, dict[str, Kernel]]:
    """Return the run's own kernel, and those that variants and inner guests name."""
    from pagecommons.experiments import runner

    default = kernel_for(c, flavour) if None in chosen.kernels else None
    if default:
        runner.check_kernel(chosen, default.flavour)
    named = {name: _named_kernel(name) for name in chosen.kernels if name}
    # The kernel under test is the run's own: stock is there to be compared with.
    main = default or min(named.values(), key=lambda kernel: kernel.flavour == "stock")
    named |= {name: _named_kernel(name) for name in chosen.inner_kernels if name not in named}
    return main, named


def _builds(plan: "Plan", main: Kernel, named: Mapping[str, Kernel]) -> "list[Kernels]":
    """Return the kernels of each side: these, and then the same flavours of the revision."""
    from pagecommons.experiments.testbed import Kernels
    from pagecommons.kernel.build import build_other

    ours = Kernels(main, named)
    if not plan.revision:
        return [ours]
    ui.say(f"Building {plan.revision.name} ({plan.revision.commit[:12]})")
    theirs = {}
    for flavour, kernel in ours.by_flavour.items():
        given = (kernel.build.source, kernel.build.configs) if kernel.build else ()
        try:
            theirs[flavour] = build_other(plan.revision.root(), flavour, *given)
        except PagecommonsError as error:
            error.add_note(f"That was in building {plan.revision.name}, for --against.")
            raise
    return [ours, Kernels(theirs[main.flavour], {flavour: theirs[flavour] for flavour in named})]


def _named_kernel(flavour: str) -> Kernel:
    if command_line.kernel and command_line.kernel.flavour == flavour:
        return command_line.kernel
    return build_kernel(flavour, command_line.source, command_line.configs)


def _choose(
    name: str,
    scale: str,
    variant: str | None,
    case: str | None,
    repeat: str | None,
    filebench: str | None,
) -> "Experiment":
    from pagecommons.experiments import loader

    try:
        repeats = None if repeat is None else int(repeat)
    except ValueError:
        raise InputError(f"--repeat needs a whole number, not {repeat!r}") from None
    program = path_option("--filebench", filebench)
    given = {"filebench": {"program": str(program.absolute())}} if program else {}
    return loader.load(loader.find(name), scale, given).select(variant, case, repeats)


def _print_list() -> None:
    from pagecommons.experiments import loader

    for name, path in loader.built_in().items():
        found = loader.load(path, _SCALE)
        print(f"{name}: {found.description}")
        print(f"    cases: {', '.join(found.cases)}; variants: {', '.join(found.variants)}")
