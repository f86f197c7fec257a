"""The `bench` task."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import project, ui
from pagecommons.base.errors import InputError, choose
from pagecommons.kernel import Kernel, build_kernel
from pagecommons.tasks.common import command_line, kernel_for, path_option, precheck

if TYPE_CHECKING:
    from pagecommons.experiments.experiment import Experiment
    from pagecommons.experiments.testbed import Testbed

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
) -> None:
    """Run an experiment in fresh guests, keep its results and print their table."""
    if list:
        _print_list()
        return

    from pagecommons.experiments import runner
    from pagecommons.results import store

    chosen = _choose(experiment, scale, variant, case, repeat, filebench)
    if filebench and not any(load.kind == "filebench" for load in chosen.workloads):
        ui.warn("--filebench has no effect: no workload to be run is of kind filebench")
    testbed = _testbed(c, chosen, kernel, accel)
    if out is None:
        folder = store.create_under(project.root() / "results", chosen.name)
    else:
        folder = store.create_at(Path(out))
    ui.say(f"Results go to {folder.path}")
    try:
        runner.run(chosen, testbed, folder)
    finally:
        if folder.summary and store.read_samples(folder.path):
            ui.say(f"Results are in {folder.path}\n")
            print(folder.summary, end="", flush=True)
    runner.check_targets(folder.record)


@precheck("bench")
def _check(**options: Any) -> None:
    if options["list"]:
        return

    from pagecommons.experiments import runner
    from pagecommons.machine import ACCELERATORS
    from pagecommons.results import store

    chosen = _choose(
        *(options[key] for key in ("experiment", "scale", "variant", "case", "repeat", "filebench"))
    )
    if options["accel"] is not None:
        choose("accelerator", options["accel"], ACCELERATORS)
    if options["out"] == "":
        raise InputError("--out needs a folder's name")
    if options["out"] is not None:
        store.check_free(Path(options["out"]))
    runner.check_kernel(chosen, options["kernel"])
    runner.check_accelerator(chosen, options["accel"])
    runner.check_host(chosen)


def _testbed(c: Context, chosen: "Experiment", flavour: str | None, accel: str | None) -> "Testbed":
    from pagecommons.experiments import runner
    from pagecommons.experiments.testbed import Testbed
    from pagecommons.image import build_image
    from pagecommons.machine import choose_accelerator

    image = build_image(packages=chosen.packages) if chosen.packages else build_image()
    default = kernel_for(c, flavour) if None in chosen.kernels else None
    if default:
        runner.check_kernel(chosen, default.flavour)
    named = {name: _named_kernel(name) for name in chosen.kernels if name}
    # The kernel under test is the run's own: stock is there to be compared with.
    main = default or min(named.values(), key=lambda kernel: kernel.flavour == "stock")
    named |= {name: _named_kernel(name) for name in chosen.inner_kernels if name not in named}
    if chosen.counts_instructions:
        ui.say("Accelerator: tcg (emulation), because the experiment counts instructions")
        return Testbed(main, image, "tcg", named)
    chained = c.config.get("accelerator") if accel in (None, "auto") else None
    if chosen.nested and chained == "kvm":
        chained = None  # It may have been chosen for guests that need no nesting.
    accelerator = chained or choose_accelerator(accel or "auto", main, chosen.nested)
    return Testbed(main, image, accelerator, named)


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
