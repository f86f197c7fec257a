"""The package of the operators' tools, which debhelper builds from the files in debian/."""

import os
import shutil
import tomllib
from email.utils import formatdate
from pathlib import Path

from pagecommons.base import cache, process, project, ui
from pagecommons.kernel import kbuild
from pagecommons.packaging import deb

NAME = "pagecommons-tools"
PROGRAMS = ("pumactl", "ddctl", "cacolctl")
INSTALLED_IN = "/usr/sbin"

# The unit and the manual pages name the places that the tools have in the harness's guests.
_MOVED = {"/usr/local/bin/": f"{INSTALLED_IN}/", "/usr/local/": "/usr/"}


def build(revision: str = "1") -> Path:
    """Return the package, having built it if the cache lacks it."""
    about = tomllib.loads((project.root() / "pyproject.toml").read_text())["project"]
    version = f"{about['version']}-{revision}"
    code = project.root() / "vm-images/tools"

    def make(entry: Path) -> None:
        tree = entry / "source"
        _lay_out(code, tree, version)
        path = f"{os.environ.get('PATH', os.defpath)}:{process.SYSTEM_PATH}"
        with ui.step("Packaging the tools"):
            process.run(
                ["dpkg-buildpackage", "--no-check-builddeps", "--rules-target=binary"],
                cwd=tree,
                env={"PATH": path, "LC_ALL": "C", "PROGRAMS": " ".join(PROGRAMS)},
                inherit=False,
            )
        shutil.rmtree(tree)

    key = cache.key(version, code, deb.TEMPLATES, Path(__file__), kbuild.toolchain())
    return deb.only(cache.entry(deb.CACHE_KIND, f"tools-{key}", make))


def _lay_out(code: Path, tree: Path, version: str) -> None:
    files = [*code.glob("*.h"), *(file for name in PROGRAMS for file in code.glob(f"{name}/*"))]
    texts = {str(file.relative_to(code)): file for file in files if file.is_file()}
    texts |= {f"debian/{file.name}": file for file in deb.TEMPLATES.iterdir()}
    texts[f"debian/{NAME}.puma.service"] = code / "pumactl/puma.service"
    for name, file in texts.items():
        data = file.read_bytes()
        for old, new in _MOVED.items():
            data = data.replace(old.encode(), new.encode())
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(data)
    (tree / "debian/rules").chmod(0o755)
    (tree / "debian/changelog").write_text(
        f"pagecommons ({version}) unstable; urgency=low\n\n  * Local build.\n\n"
        f" -- {deb.MAINTAINER} <{deb.ADDRESS}>  {formatdate(localtime=True)}\n"
    )
