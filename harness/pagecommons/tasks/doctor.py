"""The `doctor` task."""

import platform
import shutil
from collections.abc import Callable

from invoke.context import Context
from invoke.exceptions import Exit
from invoke.tasks import task

from pagecommons.base import cache, host, project
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import GIB, format_size
from pagecommons.kernel import edit, kbuild, series, source

_LITTLE_SPACE = 10 * GIB


@task
def doctor(c: Context) -> None:
    """Say whether this host can build and boot, and what it lacks."""
    checks: dict[str, Callable[[], str]] = {
        "host": _host,
        "packages": _packages,
        "mirrors": _mirrors,
        "compiler": lambda: kbuild.toolchain().partition("\n")[0],
        "QEMU": _qemu,
        "KVM": _kvm,
        "nesting": _nesting,
        "cache": _cache,
        "source": _source,
        "series": lambda: f"{len(series.load())} patches, in {series.folder()}",
        "edit tree": _edit_tree,
    }
    healthy = True
    for name, check in checks.items():
        try:
            print(f"ok       {name}: {check()}")
        except (PagecommonsError, OSError) as error:
            print(f"PROBLEM  {name}: {project.reword(str(error))}")
            healthy = False
    if not healthy:
        raise Exit(code=1)


def _host() -> str:
    from pagecommons.machine.resources import available_memory

    if platform.machine() != "x86_64":
        raise PagecommonsError(f"{platform.machine()}, but the kernel is built natively for x86_64")
    return f"Python {platform.python_version()}, {format_size(available_memory())} of free memory"


def _packages() -> str:
    missing = [package for package in host.missing() if not package.optional]
    if common := [package for package in missing if not package.tasks]:
        raise PagecommonsError(host.advice(common))
    if not missing:
        return "all installed"
    tasks = ", ".join(sorted({name for package in missing for name in package.tasks}))
    return f"all installed, except those for {tasks}; {host.advice(missing)}"


def _mirrors() -> str:
    from pagecommons.image import mirrors

    suite = mirrors.suite()
    mirrors.sources(suite)
    return f"apt knows where to get Debian {suite}, for the guests"


def _qemu() -> str:
    from pagecommons.machine import qemu_version

    return qemu_version()


def _kvm() -> str:
    from pagecommons.machine.accelerator import device_problem

    if problem := device_problem():
        return f"guests will be emulated, because {problem}"
    return "the device opens; `boot` tries whether it runs a guest"


def _nesting() -> str:
    from pagecommons.machine.accelerator import device_problem, nesting_problem

    if problem := device_problem() or nesting_problem():
        return f"topology host will be emulated, because {problem}"
    return "on; topology host runs under KVM if other guests do, and is emulated otherwise"


def _cache() -> str:
    from pagecommons.machine import disk

    folder = cache.directory()
    kbuild.check_cache_path()
    if disk.in_memory(folder):
        raise PagecommonsError(
            f"{folder} is in memory; set PAGECOMMONS_CACHE to a folder on a disk"
        )
    free = shutil.disk_usage(folder).free
    note = f"; a first build and run may need {format_size(_LITTLE_SPACE)}"
    return f"{folder}, {format_size(free)} free{note if free < _LITTLE_SPACE else ''}"


def _source() -> str:
    if source.locked():
        return f"Linux {source.find().version}, until `build --update`"
    place = source.DEBIAN_TARBALL if source.DEBIAN_TARBALL.exists() else "kernel.org"
    return f"the first build takes it from {place}"


def _edit_tree() -> str:
    tree = edit.current()
    if tree is None:
        return "none"
    if tree.outdated():
        return f"{tree.folder}, behind kernel-patches/"
    return f"{tree.folder}, {'with work to export' if tree.unexported() else 'all exported'}"
