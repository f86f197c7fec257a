"""Turns a source, the series, fragments and module/ into a kernel that guests can boot."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pagecommons.base import cache, ui
from pagecommons.base.errors import InputError, PagecommonsError, choose
from pagecommons.kernel import edit, kbuild, kconfig, modules, series
from pagecommons.kernel import source as sources
from pagecommons.kernel.git import Tree

_FRAGMENTS = {
    "perf": ("base", "pagecommons"),
    "debug": ("base", "pagecommons", "debug"),
    "stock": ("base",),
}
FLAVOURS = tuple(_FRAGMENTS)
# Raise this when the same inputs are to give another kernel, as with new compiler flags.
_RECIPE = "1"


@dataclass(frozen=True)
class Build:
    """What was asked for and what came of it, for a later command that rebuilds the modules."""

    flavour: str
    source: Path | None
    configs: tuple[Path, ...]
    kernel_hash: str
    modules_hash: str
    module_copy: Path
    """Where module/ was compiled: the path in the modules' debugging information."""


@dataclass(frozen=True)
class Kernel:
    """A built kernel.  A later build never changes its image or its modules."""

    flavour: str
    release: str
    source_version: str
    bzimage: Path
    vmlinux: Path
    modules: Path
    source: Path
    series_hash: str
    config_hash: str
    modules_hash: str
    kernel_hash: str
    build: Build | None = field(default=None, compare=False)


@dataclass(frozen=True)
class _Code:
    """What is to be compiled, and where it came from."""

    origin: str
    tree: Tree
    series_hash: str
    edit_tree: Path | None = None


def build_kernel(
    flavour: str = "perf", source: Path | None = None, configs: Sequence[Path] = ()
) -> Kernel:
    """Return a kernel, having built whatever the cache lacks."""
    return _build(flavour, source, configs, None)


def build_other(
    root: Path, flavour: str, source: Path | None = None, configs: Sequence[Path] = ()
) -> Kernel:
    """As `build_kernel`, with the kernel-patches/ and module/ under `root`, and no edit tree."""
    return _build(flavour, source, configs, None, root=root)


def restore_objects(flavour: str) -> None:
    """Compile now what the next change to module/ would have to wait for.

    A kernel stays in the cache when its workspace goes on to another series, or is removed.
    """
    _build(flavour, None, (), None, with_objects=True)


def rebuild_modules(build: Build) -> Kernel:
    """Return the kernel of an earlier build, with module/ as it now stands."""
    try:
        return _build(build.flavour, build.source, build.configs, build.kernel_hash)
    except InputError as error:
        error.add_note("Modules are built from the same --source and --config as their kernel.")
        raise


def _build(
    flavour: str,
    source: Path | None,
    configs: Sequence[Path],
    only_kernel: str | None,
    with_objects: bool = False,
    root: Path | None = None,
) -> Kernel:
    names = _FRAGMENTS[choose("kernel", flavour, FLAVOURS)]
    kbuild.check_cache_path()
    fragments = [series.folder(root) / "configs" / f"{name}.config" for name in names]
    options = kconfig.load([*fragments, *configs])
    code = _stock(source) if flavour == "stock" else _patched(source, root)
    files = {} if flavour == "stock" else modules.sources(root)
    modules_hash = modules.hash_of(files)
    kernel_hash = cache.key(_RECIPE, code.tree.id, kconfig.render(options), kbuild.toolchain())
    if only_kernel not in (None, kernel_hash):
        raise PagecommonsError(
            "the kernel itself has changed (its source, patches, options or compiler), "
            "and new modules would not fit the one that runs; that needs `./invoke boot`"
        )
    workspace = _workspace(flavour, code, root)
    lock = f"workspace-{workspace.name}"

    def compile_kernel() -> None:
        if not workspace.holds(kernel_hash):
            workspace.build(f"the {flavour} kernel", code.tree, options, kernel_hash)

    def make_kernel(entry: Path) -> None:
        with cache.lock(lock):
            compile_kernel()
            workspace.install(entry)

    def make_modules(entry: Path) -> None:
        with cache.lock(lock):
            compile_kernel()
            modules.build(workspace, files, built, entry)

    built = cache.entry("kernels", f"{flavour}-{kernel_hash}", make_kernel)
    installed = built / "modules"
    if files:
        name = f"{flavour}-{cache.key(kernel_hash, modules_hash)}"
        installed = cache.entry("kernel-modules", name, make_modules)
    if with_objects:
        with cache.lock(lock):
            compile_kernel()
    if not workspace.source.is_dir():
        # The kernel has outlived its workspace, or was built from a like source elsewhere.
        with cache.lock(lock), ui.step("Restoring the kernel source"):
            workspace.check_out(code.tree)
    return Kernel(
        flavour=flavour,
        release=kbuild.release_of(built),
        source_version=sources.version_of(code.tree),
        bzimage=built / "bzImage",
        vmlinux=built / "vmlinux",
        modules=installed,
        source=workspace.source,
        series_hash=code.series_hash,
        config_hash=cache.key(built / ".config"),
        modules_hash=modules_hash,
        kernel_hash=kernel_hash,
        build=Build(
            flavour,
            source and source.resolve(),
            tuple(config.absolute() for config in configs),
            kernel_hash,
            modules_hash,
            workspace.module,
        ),
    )


def _workspace(flavour: str, code: _Code, root: Path | None) -> kbuild.Workspace:
    """Return the workspace, which the series and the edit tree of one source share."""
    name = f"{flavour}-{cache.key(code.origin)}"
    workspace = kbuild.Workspace(cache.entry("kernel-workspaces", name, lambda folder: None))
    workspace.shown_as[workspace.module] = modules.folder(root)
    if code.edit_tree:
        workspace.shown_as[workspace.source] = code.edit_tree
    return workspace


def _stock(path: Path | None) -> _Code:
    source = sources.find(sources.origin_of(path))
    if path and series.carries(source.tree, series.load()):
        raise InputError(f"{path} carries the series, so it cannot give a stock kernel")
    return _Code(source.origin, source.tree, series.hash_of([]))


def _patched(path: Path | None, root: Path | None) -> _Code:
    origin = sources.origin_of(path)
    if tree := edit.current():
        if path is not None and origin not in (tree.state.origin, str(tree.folder)):
            ui.warn(
                f"building {path} with the exported series, and not the edit tree {tree.folder}"
            )
        elif root:
            origin = tree.state.origin
        else:
            if notice := tree.notice():
                ui.warn(notice)
            return _Code(tree.state.origin, *tree.snapshot(), edit_tree=tree.folder)
    patches = series.load(root)
    source = sources.find(origin)
    try:
        tree_with_series = series.patched(source, patches)
    except series.PatchError as error:
        if not root:
            error.add_note("`./invoke patches.edit` stops at that patch, for you to mend it.")
        raise
    # A source that carries the series may carry any revision of it.
    carried = bool(patches) and tree_with_series == source.tree
    if carried and root:
        raise InputError(f"{origin} carries the series, so it cannot take another revision of it")
    series_hash = f"tree-{cache.key(source.tree.id)}" if carried else series.hash_of(patches)
    return _Code(origin, tree_with_series, series_hash)
