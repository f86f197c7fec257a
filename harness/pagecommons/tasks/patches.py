"""The `patches.*` tasks."""

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import ui
from pagecommons.kernel import checkpatch, checks
from pagecommons.kernel.edit import close_tree, open_tree
from pagecommons.kernel.export import export as export_tree
from pagecommons.tasks.common import path_option

_SOURCE = {"source": "a kernel tarball or tree to use instead of the default source"}


@task(auto_shortflags=False, help=_SOURCE)
def edit(c: Context, source: str | None = None) -> None:
    """Open a Git tree with a commit a patch, which `build` then compiles; print its path."""
    print(open_tree(path_option("--source", source)))


@task(auto_shortflags=False, help={"force": "overwrite files that changed behind the edit tree"})
def export(c: Context, force: bool = False) -> None:
    """Write the edit tree's commits back to kernel-patches/."""
    ui.say("\n".join(export_tree(force)) or "kernel-patches/ is up to date")


@task(
    auto_shortflags=False,
    help={
        **_SOURCE,
        "each": "also compile the files that each patch touches, after that patch",
        "warnings": "also run sparse and W=1 on our lines of the kernel, and on module/",
        "symbols": "also link a tiny kernel with each of our Kconfig symbols alone, and with none",
        "all": "the same as --each --warnings --symbols",
    },
)
def check(
    c: Context,
    source: str | None = None,
    each: bool = False,
    warnings: bool = False,
    symbols: bool = False,
    all: bool = False,
) -> None:
    """Apply the series, and run checkpatch on it and on the project's C files."""
    path = path_option("--source", source)
    ui.say(checkpatch.check(path))
    asked = {"warnings": warnings, "each": each, "symbols": symbols}
    if names := [name for name, wanted in asked.items() if wanted or all]:
        checks.run(names, path)


@task
def close(c: Context) -> None:
    """Delete the edit tree, if all of its work is exported."""
    close_tree()
