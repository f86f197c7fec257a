"""The `build` task."""

from pathlib import Path
from typing import Any

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import ui
from pagecommons.kernel import build_kernel, edit, kbuild, kconfig
from pagecommons.kernel import source as sources
from pagecommons.tasks.common import command_line, later_option, path_option, precheck


@precheck("build")
def _check(source: str | None = None, config: list[str] | None = None, **_: Any) -> None:
    kbuild.check_cache_path()
    path_option("--source", source)
    kconfig.load(map(Path, config or ()))


@task(
    auto_shortflags=False,
    iterable=["config"],
    help={
        "kernel": "perf (default), debug (KASAN, lockdep, fault injection) or stock (unpatched)",
        "source": "a kernel tarball or tree to use, which may carry the series already",
        "config": "a further configuration fragment; may be repeated",
        "update": "take a newer kernel source and newer guest packages, if there are any",
    },
)
def build(
    c: Context,
    kernel: str | None = None,
    source: str | None = None,
    config: list[str] | None = None,
    update: bool = False,
) -> None:
    """Build the kernel, its modules and the guests' root image."""
    from pagecommons.image import build_image

    # First, because it may fail for want of a mirror, and a kernel takes far longer.
    image = build_image(update=update)
    if update and source is None:
        sources.update()
        if tree := edit.current():
            ui.warn(f"{tree.folder} keeps its source until the next `./invoke patches.edit`")
    command_line.source = path_option("--source", source)
    command_line.configs = [Path(name) for name in config or ()]
    built = command_line.kernel = build_kernel(
        kernel or later_option("kernel") or "perf", command_line.source, command_line.configs
    )
    ui.say(
        f"Ready: {built.flavour} kernel {built.release} ({built.kernel_hash}), image {image.hash}"
    )
