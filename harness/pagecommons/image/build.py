"""Puts the parts of an image together."""

import hashlib
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from pagecommons.base import cache, process, project
from pagecommons.base.units import KIB, MIB
from pagecommons.image import rootfs, tools

HOST_PACKAGES = ("qemu-system-x86", "qemu-utils")

_SPARE_BYTES = 256 * MIB
_PUMA_OPTIONS = "lib/modprobe.d/puma.conf"


@dataclass(frozen=True)
class Image:
    """What a guest boots, apart from its kernel.  Every path is in an immutable cache entry."""

    root: Path
    """A raw ext4 image."""
    hash: str
    """Of the root file system's recipe and the versions of its packages."""
    packages: Path
    """Those versions, a package a line."""
    tools: Path
    """The tree that guests see as /usr/local."""
    tools_hash: str
    """Of the sources of init and the guest tools."""
    keys: Path
    """The SSH keys `client_key` and `host_key`, each with its `.pub`."""
    initrd: Path | None = None
    """For a kernel that needs modules to reach the root.  Not for a guest inside a host."""


def build_image(update: bool = False, packages: Iterable[str] = ()) -> Image:
    """Return the image, building what has changed.  `update` takes Debian's newest packages.

    Each set of further `packages` has a root file system of its own.
    """
    # The tools come first: a mistake in one should not wait for a download.
    local = tools.build(project.root() / "vm-images")
    root = rootfs.build(update, packages)
    return Image(
        root=root / "root.img",
        hash=(root / "hash").read_text(),
        packages=root / "packages.txt",
        tools=local,
        tools_hash=local.name,
        keys=cache.entry("keys", "ssh", _make_keys),
    )


def host_image(image: Image) -> Image:
    """Return the image of a host whose guests boot `image`: it has QEMU, and not their packages."""
    root = rootfs.build(False, HOST_PACKAGES)
    hashed = (root / "hash").read_text()
    return replace(image, root=root / "root.img", hash=hashed, packages=root / "packages.txt")


def local_disk(image: Image, modules: Path) -> Path:
    """Return the disk that guests mount on /usr/local.  `modules` holds lib/modules/."""

    def make(folder: Path) -> None:
        folder.chmod(0o700)  # The disk holds the host key.
        tree = folder / "tree"
        shutil.copytree(image.tools, tree)
        shutil.copytree(modules / "lib/modules", tree / "lib/modules", symlinks=True)
        for name in ("host_key", "client_key.pub"):
            shutil.copy(image.keys / name, tree / "etc")
        _give_puma_a_key(tree, image.keys)
        size = sum(path.lstat().st_size for path in tree.rglob("*")) * 5 // 4 + _SPARE_BYTES
        layout = ["-t", "ext4", "-b", "4096", "-O", "^has_journal", "-E", "lazy_itable_init=0"]
        process.run(
            ["mke2fs", "-q", *layout, "-d", "tree", "local.img", f"{size // KIB}K"], cwd=folder
        )
        shutil.rmtree(tree)

    name = cache.key(image.tools_hash, image.keys, modules, _PUMA_OPTIONS)
    return cache.entry("local-disks", name, make) / "local.img"


def _give_puma_a_key(tree: Path, keys: Path) -> None:
    """Have `modprobe puma` pass a key that all guests share, and that is as secret as SSH's."""
    key = hashlib.sha256(b"puma" + (keys / "host_key").read_bytes()).hexdigest()
    options = tree / _PUMA_OPTIONS
    options.parent.mkdir(exist_ok=True)
    options.touch(0o600)
    options.write_text(f"options puma key={key}\n")


def _make_keys(folder: Path) -> None:
    for name in ("client_key", "host_key"):
        process.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", name], cwd=folder
        )
