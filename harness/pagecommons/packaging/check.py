"""Installs the packages in a guest, boots what was installed, and uses each system once."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pagecommons.base import ui
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import MIB
from pagecommons.image import Image
from pagecommons.kernel import Kernel
from pagecommons.machine import Cluster, DiskSpec, Guest, GuestSpec, folders, start, topology_specs
from pagecommons.machine.disk import Volume, volume_device
from pagecommons.packaging import deb, trial
from pagecommons.packaging.kernel import release_of

# What the guests' image needs, for the packages' dependencies to be met.
GUEST_PACKAGES = ("initramfs-tools",)

_TARGET = "/data"
_INSTALL_TIMEOUT_S = 1800
# Disks come before the initramfs looks for the root; the network, before our init starts sshd.
_DRIVERS = ("virtio_pci", "virtio_blk", "virtio_net", "virtio_rng", "ext4")
_PREPARE = f"""
set -e
cd {_TARGET}
# In the harness's guests, this is a link to the modules that it built.
rm usr/lib/modules
mkdir usr/lib/modules
# Manual pages and copyright files are left out of those guests.
sed -i /^path-exclude/d etc/dpkg/dpkg.cfg.d/*
# The default, every disk and network driver, takes far longer under emulation.
echo MODULES=list >etc/initramfs-tools/conf.d/modules
printf '%s\\n' {" ".join(_DRIVERS)} >>etc/initramfs-tools/modules
for name in proc sys dev tmp; do mount --bind /$name $name; done
"""
_SYSTEM_PATH = "PATH=/usr/sbin:/usr/bin"
# The least that XFS takes, and some.
_XFS_BYTES = 320 * MIB


def run(
    kernel: Path, tools: Path, helper: Kernel, image: Image, accelerator: str, logs: Path
) -> Iterator[str]:
    """Yield what was seen to work, or raise.  The guest that runs dpkg boots `helper`."""
    release = release_of(kernel)
    names = [deb.field(package, "Package") for package in (kernel, tools)]
    with folders.temporary() as folder:
        # Its data disk is a second copy of the root, since writes to the first are thrown away.
        installer = GuestSpec("installer", disk=DiskSpec(image=image.root))
        with (
            ui.step("Installing the packages in a guest"),
            start([installer], helper, image, accelerator, logs) as cluster,
        ):
            _install(cluster[installer.name], [kernel, tools], release, folder)
        yield f"dpkg installed {' and '.join(names)}, and the guest made an initramfs"

        booted = replace(
            helper,
            flavour="packaged",
            release=release,
            bzimage=folder / "vmlinuz",
            # The package has no debugging information, so stacks stay as the kernel prints them.
            vmlinux=folder / "vmlinuz",
            modules=folder / "none",
            build=None,
        )
        (booted.modules / "lib/modules").mkdir(parents=True)
        installed = replace(image, root=folder / "root.img", initrd=folder / "initrd.img")
        # The initramfs has udev, which would rename the interfaces.
        disk = DiskSpec(volumes=(Volume(_XFS_BYTES),))
        specs = topology_specs("pair", append="net.ifnames=0", disk=disk)
        with start(specs, booted, installed, accelerator, logs) as cluster:
            yield _identify(cluster, release)
            yield from trial.run(cluster, xfs_device=volume_device(1))
            yield _purge(cluster["borrower"], names, release)
        yield "neither kernel reported a fault"


def _install(guest: Guest, packages: list[Path], release: str, folder: Path) -> None:
    """Leave the installed system's disk, kernel and initramfs in `folder`."""
    guest.run(_PREPARE)
    for package in packages:
        guest.push(package, "/tmp")
    dpkg = ["dpkg", "--install", *(f"/tmp/{package.name}" for package in packages)]
    guest.run(["chroot", _TARGET, "env", _SYSTEM_PATH, *dpkg], timeout=_INSTALL_TIMEOUT_S)
    for name in ("vmlinuz", "initrd.img"):
        guest.pull(f"{_TARGET}/boot/{name}-{release}", folder / name)
    guest.run(f"cd {_TARGET} && umount proc sys dev tmp")
    guest.save_disk(folder / "root.img")


def _identify(cluster: Cluster, release: str) -> str:
    for guest in cluster.values():
        if (running := guest.run("uname -r").stdout.strip()) != release:
            raise PagecommonsError(f"{guest.name} runs {running}, not {release}")
    return f"two guests booted {release} with that initramfs"


def _purge(guest: Guest, names: list[str], release: str) -> str:
    guest.run(["env", _SYSTEM_PATH, "dpkg", "--purge", *names], timeout=_INSTALL_TIMEOUT_S)
    # dpkg removes /lib/modules itself once that is empty.
    search = ["find", "/boot", "/lib/", "-maxdepth", "2", "-name", f"*{release}"]
    if left := guest.run(search).stdout:
        raise PagecommonsError(f"dpkg --purge left {' '.join(left.split())}")
    return "dpkg --purge left nothing in /boot or /lib/modules"
