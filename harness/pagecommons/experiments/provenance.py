"""What a reader needs in order to repeat a run, or to know why two runs differ."""

import os
import platform
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pagecommons import machine
from pagecommons.base import process, project
from pagecommons.experiments.testbed import Kernels, Testbed
from pagecommons.image import Image, host_image
from pagecommons.kernel import Kernel
from pagecommons.machine import disk


def collect(testbed: Testbed) -> dict[str, Any]:
    """Return the keys of run.json that describe the software and the host."""
    image = testbed.image
    return {
        **of_build(Kernels(testbed.kernel, testbed.named)),
        "image": {"hash": image.hash, "tools_hash": image.tools_hash},
        "accelerator": testbed.accelerator,
        "qemu": machine.qemu_version(),
        "host": _host(),
        **({"trace": True} if testbed.trace else {}),
    }


def of_build(kernels: Kernels) -> dict[str, Any]:
    """Return those that are the same on whichever machine the guests run."""
    return {
        "harness": {**_commit(), "disk_model_hash": disk.plugin_hash()},
        "kernel": _kernel(kernels.kernel),
        "kernels": {flavour: _kernel(each) for flavour, each in kernels.by_flavour.items()},
    }


def of_host(testbed: Testbed) -> dict[str, Any]:
    """Return the key of run.json that describes what runs the inner guests."""
    image, package = host_image(testbed.image), "qemu-system-x86"
    return {"nesting": {"image_hash": image.hash, "qemu": versions(image, [package])[package]}}


def versions(image: Image, packages: Collection[str]) -> dict[str, str]:
    """Return the versions of some of an image's packages."""
    rows = (line.split() for line in image.packages.read_text().splitlines())
    return {name: version for full, version in rows if (name := full.split(":")[0]) in packages}


def _kernel(kernel: Kernel) -> dict[str, str]:
    return {
        "flavour": kernel.flavour,
        "release": kernel.release,
        "source_version": kernel.source_version,
        "series_hash": kernel.series_hash,
        "config_hash": kernel.config_hash,
        "kernel_hash": kernel.kernel_hash,
        "modules_hash": kernel.modules_hash,
    }


def _commit() -> dict[str, Any]:
    top = project.root()
    if process.find("git") and (top / ".git").exists():
        git = ["git", "--no-optional-locks"]
        head = process.run([*git, "rev-parse", "HEAD"], cwd=top, check=False)
        if not head.returncode:
            changes = process.run([*git, "status", "--porcelain"], cwd=top, check=False)
            return {"commit": head.stdout.strip(), "dirty": bool(changes.stdout)}
    installed = {key: value for key, value in project.release().items() if value}
    return {"commit": None, "dirty": None, **installed}


def _host() -> dict[str, Any]:
    cpu = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    try:
        distribution = platform.freedesktop_os_release()["PRETTY_NAME"]
    except OSError:
        distribution = None
    return {
        "name": platform.node(),
        "os": distribution,
        "kernel": platform.release(),
        "cpu": cpu[1] if cpu else platform.machine(),
        "cpus": len(os.sched_getaffinity(0)),
        "memory": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        "load": os.getloadavg()[0],
    }
