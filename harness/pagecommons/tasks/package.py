"""The `package` task."""

import os
from pathlib import Path
from typing import Any

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import cache, project, textfile, ui
from pagecommons.base.errors import InputError, choose
from pagecommons.kernel import kbuild, kconfig
from pagecommons.tasks.common import kernel_for, path_option, precheck


@precheck("package")
def _check(**options: Any) -> None:
    from pagecommons.machine import ACCELERATORS
    from pagecommons.packaging import config, deb

    kbuild.check_cache_path()
    deb.check_revision(options["revision"])
    choose("accelerator", options["accel"], ACCELERATORS)
    path_option("--source", options["source"])
    kconfig.load(map(Path, options["config"] or ()))
    # The default one may not have been installed yet.
    if base := path_option("--base", options["base"]):
        config.load(base)
    _folder(options["out"])


@task(
    auto_shortflags=False,
    iterable=["config"],
    help={
        "base": "a whole configuration to start from (default: that of Debian's cloud kernel)",
        "config": "a further configuration fragment; may be repeated",
        "source": "a kernel tarball or tree to use, which may carry the series already",
        "revision": "ends the packages' versions; raise it for an upgrade (default: 1)",
        "out": "the packages' folder (default: dist/)",
        "check": "then install them in a guest, boot that system, and try each part",
        "accel": "for --check: auto (the default), kvm or tcg",
    },
)
def package(
    c: Context,
    base: str | None = None,
    config: list[str] | None = None,
    source: str | None = None,
    revision: str = "1",
    out: str | None = None,
    check: bool = False,
    accel: str = "auto",
) -> None:
    """Build Debian packages of the kernel, with our modules, and of the operators' tools."""
    from pagecommons.image import build_image
    from pagecommons.machine import choose_accelerator
    from pagecommons.packaging import check as checking
    from pagecommons.packaging import config as configuration
    from pagecommons.packaging import kernel, tools

    options = configuration.load(path_option("--base", base), list(map(Path, config or ())))
    # What may fail quickly comes before the kernel.
    image = build_image(packages=checking.GUEST_PACKAGES) if check else None
    programs = tools.build(revision)
    linux = kernel.build(options, revision, path_option("--source", source))
    for built in (linux, programs):
        print(_deliver(built, _folder(out)), flush=True)
    if image:
        helper = kernel_for(c, "perf")
        accelerator = choose_accelerator(accel, helper)
        logs = cache.directory("logs", "package")
        ui.say(f"The guests' consoles go to {logs}")
        with cache.lock("package-check"):
            for seen in checking.run(linux, programs, helper, image, accelerator, logs):
                ui.say(f"ok: {seen}")


def _folder(out: str | None) -> Path:
    """Return the packages' folder, which is there and writable, or can be made."""
    if out == "":
        raise InputError("--out needs a folder's name")
    folder = Path(out) if out else project.results().with_name("dist")
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.access(f"{nearest}/", os.W_OK | os.X_OK):
        raise InputError(f"--out {folder}: {nearest} is not a folder that you can write in")
    return folder


def _deliver(package: Path, folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        textfile.replace(folder / package.name, package.read_bytes())
    except OSError as error:
        raise InputError(f"cannot copy {package} to {folder}: {error.strerror}") from error
    return folder / package.name
