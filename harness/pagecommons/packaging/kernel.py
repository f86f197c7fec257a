"""The kernel's package: what `make bindeb-pkg` gives, with our modules added."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from pagecommons.base import cache, process, ui
from pagecommons.kernel import edit, kbuild, kconfig, modules, series
from pagecommons.kernel import source as sources
from pagecommons.kernel.git import Tree
from pagecommons.packaging import deb
from pagecommons.packaging.config import Options

# The rest of module/ is for tests.
MODULES = ("puma", "doubledecker_guest", "doubledecker_host")
# Begins the package's name, and the kernel's release ends it.
PREFIX = "linux-image-"

# Raise this when the same inputs are to give another package.
_RECIPE = "1"
_FIELDS = {
    # A distribution's disk drivers are modules.
    "Depends": "kmod, initramfs-tools | linux-initramfs-tool",
    "Recommends": "pagecommons-tools",
    "Description": """Linux kernel that shares page cache between virtual machines
 This is Linux with the pagecommons patches: cleancache, memory lending, Cacol,
 the basecache mount option, unmapped page control and the cooperative balloon.
 It has the modules of PUMA and DoubleDecker. All are off until switched on.""",
}


class _Workspace(kbuild.Workspace):
    """Gives every make the same variables, so that none redoes the work of another."""

    def __init__(self, folder: Path, version: str, revision: str) -> None:
        super().__init__(folder)
        self.shown_as[self.module] = modules.folder()
        self._variables = {
            # Kbuild keeps the path of its own source out of __FILE__, but not that of module/.
            "KCFLAGS": f"-fmacro-prefix-map={self.module}/=",
            "INSTALL_MOD_STRIP": "1",
            "KBUILD_BUILD_VERSION": revision,
            "KDEB_PKGVERSION": f"{version}-{revision}",
            "KDEB_SOURCENAME": "linux-pagecommons",
            "KDEB_CHANGELOG_DIST": "unstable",
            "KDEB_COMPRESS": "none",
            "DEBFULLNAME": deb.MAINTAINER,
            "DEBEMAIL": deb.ADDRESS,
            # The image alone.  A linux-libc-dev would replace the distribution's.
            "DPKG_FLAGS": "--no-check-builddeps --rules-target=binary-image",
        }

    def make(self, *arguments: str) -> list[str]:
        return super().make(*arguments, *map("=".join, self._variables.items()))

    def configure(self, tree: Tree, options: Options) -> None:
        self.log.write_text("")
        files = self.check_out(tree)("ls-files", "-z", "*Kconfig*").split("\0")
        config = self.objects / ".config"
        config.write_text(options.render())
        self.make("olddefconfig")
        kconfig.verify(options.ours, config.read_text(), (self.source / f for f in files if f))


def build(options: Options, revision: str = "1", source: Path | None = None) -> Path:
    """Return the package, having built whatever the cache lacks."""
    kbuild.check_cache_path()
    if editing := edit.current():
        ui.warn(f"packaging the exported series, and not the edit tree {editing.folder}")
    found = sources.find(sources.origin_of(source))
    tree = series.patched(found, series.load())
    files = modules.sources()
    name = f"package-{cache.key(found.origin)}"

    def make(entry: Path) -> None:
        folder = cache.entry("kernel-workspaces", name, lambda folder: None)
        workspace = _Workspace(folder, found.version, revision)
        with cache.lock(f"workspace-{name}"):
            with ui.step("Preparing the packaged kernel"):
                workspace.configure(tree, options)
            for stale in folder.glob("*.deb"):
                stale.unlink()
            workspace.compile("the packaged kernel", "bindeb-pkg")
            _finish(workspace, deb.only(folder), files, entry)

    inputs = (tree.id, options.render(), modules.hash_of(files), kbuild.toolchain(), revision)
    # Options that were only inherited have not been verified.
    key = cache.key(_RECIPE, *inputs, kconfig.render(options.ours), deb.TEMPLATES / "copyright")
    return deb.only(cache.entry(deb.CACHE_KIND, f"kernel-{key}", make))


def release_of(package: Path) -> str:
    """Return what `uname -r` prints under a packaged kernel."""
    return deb.field(package, "Package").removeprefix(PREFIX)


def _finish(workspace: _Workspace, plain: Path, files: Mapping[str, bytes], entry: Path) -> None:
    release = release_of(plain)
    # Laid out as a built kernel's entry, which is what modules.build adds to.
    kernel, tree = entry / "kernel", entry / "tree"
    kernel.mkdir()
    (kernel / "kernel.release").write_text(release)
    deb.unpack(plain, kernel / "modules")
    plain.unlink()
    modules.build(workspace, files, kernel, tree)
    with ui.step("Packing the kernel"):
        _keep_shipped(tree / "lib/modules" / release / modules.INSTALLED_IN)
        process.run(["depmod", "--basedir", tree, release])
        notices = tree / "usr/share/doc" / f"{PREFIX}{release}"
        shutil.copyfile(deb.TEMPLATES / "copyright", notices / "copyright.pagecommons")
        deb.pack(tree, _FIELDS, entry)
    for scratch in (kernel, tree):
        shutil.rmtree(scratch)


def _keep_shipped(folder: Path) -> None:
    # Backwards, so that a folder comes after its files.
    for path in sorted(folder.rglob("*"), reverse=True):
        if path.is_file() and path.name.partition(".")[0] not in MODULES:
            path.unlink()
        elif path.is_dir() and not any(path.iterdir()):
            path.rmdir()
    present = {path.name.partition(".")[0] for path in folder.rglob("*.ko*")}
    if missing := [name for name in MODULES if name not in present]:
        raise kbuild.BuildError(f"module/ did not give the modules {', '.join(missing)}")
