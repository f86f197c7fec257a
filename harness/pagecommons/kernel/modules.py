"""Builds module/ against a kernel, in a copy, so that the checkout stays clean."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path

from pagecommons.base import cache, process, project, textfile
from pagecommons.base.errors import InputError
from pagecommons.kernel.kbuild import Workspace, release_of

# The folder of our modules in lib/modules/RELEASE.
INSTALLED_IN = "updates"

# Editors' leavings, and the products of a make that was run by hand.
_NOT_SOURCE = ("*~", "#*#", "*.o", "*.ko", "*.mod", "*.mod.c", "modules.order", "Module.symvers")


def folder(root: Path | None = None) -> Path:
    """Return the Kbuild tree of the modules: the project's, or that under another `root`."""
    return (root or project.root()) / "module"


def sources(root: Path | None = None) -> dict[str, bytes]:
    """Return the files of module/, read once so that what is hashed is what is compiled."""
    if not (folder(root) / "Kbuild").is_file():
        return {}
    files = {}
    for path in sorted(folder(root).rglob("*")):
        name = path.relative_to(folder(root))
        hidden = any(part.startswith(".") for part in name.parts)
        if path.is_file() and not hidden and not any(map(name.match, _NOT_SOURCE)):
            files[str(name)] = path.read_bytes()
    return files


def hash_of(files: Mapping[str, bytes]) -> str:
    """Return the hash of the modules' sources."""
    return cache.key(*(item for pair in files.items() for item in pair))


def build(workspace: Workspace, files: Mapping[str, bytes], kernel: Path, entry: Path) -> None:
    """Fill `entry` with the modules of an installed kernel and with our own."""
    if not workspace.enabled("MODULES"):
        raise InputError("module/ needs CONFIG_MODULES=y, which a fragment has switched off")
    mirror(files, workspace.module)
    workspace.compile("module/", f"M={workspace.module}", "modules")
    shutil.copytree(kernel / "modules", entry, dirs_exist_ok=True)
    places = (f"INSTALL_MOD_PATH={entry}", f"INSTALL_MOD_DIR={INSTALLED_IN}")
    workspace.make(f"M={workspace.module}", *places, "modules_install")
    # Kbuild only warns if depmod is missing.
    process.run(["depmod", "--basedir", entry, release_of(kernel)])


def mirror(files: Mapping[str, bytes], copy: Path) -> None:
    """Make `copy` hold these sources, rewriting only those that differ."""
    manifest = copy / ".sources"
    if manifest.exists() and not set(json.loads(manifest.read_text())) <= set(files):
        # The object of a deleted source would still satisfy make.
        shutil.rmtree(copy)
    copy.mkdir(exist_ok=True)
    textfile.replace(manifest, json.dumps(list(files)))
    for name, data in files.items():
        path = copy / name
        if not path.is_file() or path.read_bytes() != data:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
