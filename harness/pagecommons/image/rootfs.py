"""The root file system, which holds Debian's packages and is seldom rebuilt."""

import os
import re
import tempfile
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from pagecommons.base import cache, process, project, textfile, ui
from pagecommons.base.errors import InputError
from pagecommons.image import mirrors

_PACKAGE = re.compile(r"[a-z0-9][a-z0-9+.-]+")
_UNWANTED = ("/usr/share/doc/*", "/usr/share/info/*", "/usr/share/locale/*", "/usr/share/man/*")
# From Debian 13 on, sshd needs this or all of systemd, which cannot be installed under fakechroot.
_SYSUSERS = "systemd-standalone-sysusers"
# PostgreSQL's packages would create a database, which no guest uses, as another user.
_NO_CLUSTER = (
    'd="$1/etc/postgresql-common/createcluster.d" && mkdir -p "$d" && '
    'echo "create_main_cluster = false" >"$d/none.conf"'
)


def is_package(name: str) -> bool:
    """Tell whether Debian could have a package of that name."""
    return _PACKAGE.fullmatch(name) is not None


def read_packages(path: Path) -> list[str]:
    """Return the names in a package list, sorted, so that comments and order rebuild nothing."""
    names = set()
    for number, line in enumerate(textfile.read(path).split("\n"), start=1):
        if name := line.partition("#")[0].strip():
            if not is_package(name):
                raise InputError(f"{path}:{number}: {name!r} is not the name of one package")
            names.add(name)
    return sorted(names)


def build(update: bool, extra: Iterable[str] = ()) -> Path:
    """Return a cache entry with root.img, and its packages' versions in packages.txt."""
    suite = mirrors.suite()
    packages = sorted({*read_packages(project.root() / "vm-images/packages.txt"), *extra})
    if suite != "bookworm":
        packages.append(_SYSUSERS)
    recipe = project.root() / "vm-images/make-root"
    # The mirrors' contents are no part of the key.  This stamp stands for them.
    pin = cache.directory() / "guest-packages.lock"
    stamp = str(time.time_ns()) if update else pin.read_text() if pin.exists() else ""
    name = cache.key(suite, *packages, recipe, stamp)
    entry = cache.entry("rootfs", name, partial(_make, suite, packages, recipe))
    if update:
        textfile.replace(pin, stamp)
    return entry


def fakeroot() -> list[str]:
    """Return the words that run a command under fakeroot."""
    # The script ends its daemon in an exit trap, which dash skips when a signal ends it.
    return ["bash", *process.resolve(["fakeroot"])]


def _make(suite: str, packages: list[str], recipe: Path, folder: Path) -> None:
    log = cache.directory("logs") / "rootfs.log"
    log.write_text("")
    with ui.step(f"Building the guests' root file system from Debian {suite}"):
        _bootstrap(suite, packages, folder, log)
        path = f"{os.environ.get('PATH', os.defpath)}:{process.SYSTEM_PATH}"
        process.run([*fakeroot(), "sh", recipe], cwd=folder, env={"PATH": path}, log=log)
    (folder / "hash").write_text(cache.key(folder / "packages.txt", recipe))


def _bootstrap(suite: str, packages: list[str], folder: Path, log: Path) -> None:
    # Not in /tmp, which may be small or noexec, and where a killed command's files would stay.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        # In a private file and not in arguments, because a proxy's address may hold a password.
        options = Path(scratch) / "apt.conf"
        options.touch(0o600)
        options.write_text("".join(f"{line}\n" for line in mirrors.transport_options()))
        process.run(
            [
                *("fakechroot", *fakeroot(), *process.resolve(["mmdebstrap"])),
                # The one mode that needs neither root nor subordinate user ids.
                "--mode=fakechroot",
                "--variant=essential",
                f"--include={','.join(packages)}",
                f"--aptopt={options}",
                *(f"--dpkgopt=path-exclude={pattern}" for pattern in _UNWANTED),
                *([f"--setup-hook={_NO_CLUSTER}"] if "postgresql" in " ".join(packages) else []),
                suite,
                "root.tar",
                "-",
            ],
            cwd=folder,
            env={"TMPDIR": scratch},
            stdin="".join(f"{line}\n" for line in mirrors.sources(suite)),
            log=log,
        )
