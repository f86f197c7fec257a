"""Installs the project outside its checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv

from pagecommons.base import project

# What would lead an installed copy back to this checkout.
_OURS = ("PYTHONPATH", "PAGECOMMONS_HARNESS", "PAGECOMMONS_INSTALLER", project.CHECKOUT)


def environment(**variables):
    return {name: value for name, value in os.environ.items() if name not in _OURS} | variables


def build_wheel(folder):
    """Return a wheel that was made from the source distribution, as `python -m build` does."""
    build = [sys.executable, "-m", "hatchling", "build", "--directory", folder, "--target"]
    subprocess.run([*build, "sdist"], cwd=project.root(), check=True)
    (sdist,) = folder.glob("*.tar.gz")
    subprocess.run(["tar", "-xf", sdist], cwd=folder, check=True)
    source = folder / sdist.name.removesuffix(".tar.gz")
    subprocess.run([*build, "wheel"], cwd=source, check=True)
    shutil.rmtree(source)
    return next(folder.glob("*.whl"))


class Installation:
    """A virtual environment that borrows its libraries from ours, and so needs no network."""

    def __init__(self, folder, requirement):
        venv.create(folder, symlinks=True)
        self.bin = folder / "bin"
        (site,) = folder.glob("lib/python3*/site-packages")
        (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
        pip = [self.bin / "python", "-m", "pip", "install", "--quiet", "--no-compile", *offline]
        subprocess.run([*pip, requirement], env=environment(), check=True)
        self.package = site / "pagecommons"
        self.files = self.package / "files"
