"""The `soak` task."""

import random
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import project, ui
from pagecommons.base.errors import InputError, choose
from pagecommons.tasks.common import kernel_for, precheck
from pagecommons.tasks.guests import NODES_HELP, parse_nodes

if TYPE_CHECKING:
    from pagecommons.proof.soak import Soak
    from pagecommons.proof.soak_plan import Plan


@task(
    auto_shortflags=False,
    help={
        "minutes": "how long to soak each file system; may have a fraction",
        "every_fault": "go on past --minutes until every kind of fault has come",
        "filesystem": "ext4, ext4-1k, xfs, xfs-1k or xfs-16k, with commas (default: ext4,xfs)",
        "topology": "pair (the default); pool, whose lenders come and go; host, for DoubleDecker",
        "nodes": NODES_HELP,
        "kernel": "debug (the default) or perf",
        "guest_kernel": "for the guests inside a host (default: as --kernel)",
        "accel": "auto (the default), kvm or tcg",
        "seed": "chooses the faults and the operations (default: a new one)",
        "out": "the soak's folder (default: a new one under results/)",
    },
)
def soak(
    c: Context,
    minutes: str | None = None,
    filesystem: str = "ext4,xfs",
    kernel: str = "debug",
    accel: str = "auto",
    seed: str | None = None,
    out: str | None = None,
    topology: str = "pair",
    nodes: str | None = None,
    every_fault: bool = False,
    guest_kernel: str | None = None,
) -> None:
    """Check every byte read through PUMA or DoubleDecker, under load and faults."""
    from pagecommons.experiments import provenance
    from pagecommons.experiments.testbed import Testbed
    from pagecommons.image import build_image
    from pagecommons.kernel import build_kernel
    from pagecommons.machine import choose_accelerator
    from pagecommons.proof import soak as soaking
    from pagecommons.proof.host_rig import SETTINGS
    from pagecommons.proof.soak_report import Report
    from pagecommons.results import store

    plan = _plan(minutes, filesystem, seed, topology, nodes)
    plan = replace(plan, every_fault=every_fault, guest_kernel=guest_kernel)
    image = build_image()
    built = kernel_for(c, kernel)
    nested = plan.topology == "host"
    named = {name: build_kernel(name) for name in [guest_kernel] if name and name != kernel}
    testbed = Testbed(built, image, choose_accelerator(accel, built, nested), named)
    folder = Path(out) if out else store.new_folder(project.results(), "soak")
    limits = {"get_timeout_ms": soaking.GET_TIMEOUT_MS, "latency_us": soaking.LATENCY_US}
    setting = {"doubledecker": SETTINGS, **provenance.of_host(testbed)} if nested else limits
    report = Report(folder, plan, {**setting, **provenance.collect(testbed)})
    ui.say(f"The seed is {plan.seed}. Results go to {report.path}")
    try:
        soaking.run(plan, testbed.start, report, _kind(plan))
    finally:
        ui.say(f"Results are in {report.path}\n")
        print(report.summary(), end="", flush=True)


@precheck("soak")
def _check(**options: Any) -> None:
    from pagecommons.machine import ACCELERATORS, check_resources
    from pagecommons.proof import soak_report
    from pagecommons.proof.soak_plan import KERNELS

    plan = _plan(*(options[key] for key in ("minutes", "filesystem", "seed", "topology", "nodes")))
    plan = replace(plan, guest_kernel=options["guest_kernel"])
    choose("accelerator", options["accel"], ACCELERATORS)
    if options["kernel"] not in KERNELS:
        raise InputError(f"a soak needs --kernel debug or perf, not {options['kernel']!r}")
    if options["out"] == "":
        raise InputError("--out needs a folder's name")
    if options["out"] is not None:
        soak_report.check_free(Path(options["out"]), plan.file_systems)
    check_resources(_kind(plan).specs(plan))


def _kind(plan: "Plan") -> "type[Soak[Any, Any]]":
    from pagecommons.proof.soak import PumaSoak
    from pagecommons.proof.soak_host import HostSoak

    return HostSoak if plan.topology == "host" else PumaSoak


def _plan(
    minutes: str | None, file_systems: str, seed: str | None, topology: str, nodes: str | None
) -> "Plan":
    from pagecommons.proof.soak_plan import SEEDS, Plan

    if minutes is None:
        raise InputError("say how long to soak each file system, as in --minutes 30")
    try:
        length = float(minutes)
    except ValueError:
        raise InputError(f"--minutes needs a number, not {minutes!r}") from None
    try:
        number = random.choice(SEEDS) if seed is None else int(seed)
    except ValueError:
        raise InputError(f"--seed needs a whole number, not {seed!r}") from None
    names = tuple(name.strip() for name in file_systems.split(","))
    return Plan(length, names, number, topology, parse_nodes(nodes))
