"""Chooses between KVM and emulation.  /dev/kvm may open and yet run nothing, so KVM is tried."""

import os
import platform
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from pagecommons.base import cache, process, ui
from pagecommons.base.errors import PagecommonsError, choose
from pagecommons.kernel import Kernel
from pagecommons.machine import clock, folders, qemu
from pagecommons.machine.spec import DEFAULT_MEMORY

ACCELERATORS = ("auto", "kvm", "tcg")

DEVICE = Path("/dev/kvm")
MODULES = Path("/sys/module")
# How long a trial boot may print nothing.
SILENCE_S = {"kvm": 5.0, "tcg": 30.0}
_LIMIT_S = 120.0
# The trial has no disk, so this is as far as a healthy kernel gets.
_SUCCESS = "Unable to mount root fs"


def choose_accelerator(wanted: str, kernel: Kernel, nested: bool = False) -> str:
    """Return "kvm" or "tcg" for one of ACCELERATORS, and tell the user which.

    With `nested`, the guest must be able to run guests of its own.
    """
    choose("accelerator", wanted, ACCELERATORS)
    if wanted == "tcg":
        ui.say("Accelerator: tcg (emulation), as asked")
        return "tcg"
    problem = device_problem() or (nesting_problem() if nested else "")
    problem = problem or _boot_problem(kernel, retry=wanted == "kvm")
    if not problem:
        ui.say("Accelerator: kvm")
        return "kvm"
    if wanted == "kvm":
        raise PagecommonsError(f"KVM cannot be used: {problem}. `--accel tcg` emulates instead.")
    ui.say(f"Accelerator: tcg (emulation), because {problem}")
    return "tcg"


def device_problem() -> str:
    """Return why KVM's device cannot be opened, or nothing if it can."""
    try:
        os.close(os.open(DEVICE, os.O_RDWR))
    except FileNotFoundError:
        return f"{DEVICE} does not exist"
    except PermissionError:
        return f"this user may not open {DEVICE} (members of the group kvm usually may)"
    except OSError as error:
        return f"{DEVICE} does not open: {error.strerror}"
    return ""


def nesting_problem() -> str:
    """Return why a guest under KVM could not use KVM itself, or nothing if it could."""
    for module in ("kvm_intel", "kvm_amd"):
        with suppress(OSError):
            if (MODULES / module / "parameters/nested").read_text().strip() in ("Y", "1"):
                return ""
            return f"nested virtualisation is off (load {module} with nested=1)"
    return "there is no nested virtualisation (neither kvm_intel nor kvm_amd is loaded)"


def _boot_problem(kernel: Kernel, retry: bool) -> str:
    """Return why a guest does not boot under KVM, from memory if possible."""
    program = Path(process.resolve([qemu.PROGRAM])[0])
    host = cache.key(platform.release(), platform.version(), f"{program} {program.stat().st_mtime}")
    # A success is cheap to repeat, so it lasts only until the host reboots.
    works = cache.directory("probes") / f"kvm-works-{cache.key(host, clock.boot_id())}"
    fails = cache.directory("probes") / f"kvm-fails-{host}"
    with cache.lock("kvm-probe"):
        if works.exists():
            return ""
        if fails.exists() and not retry:
            return f"{fails.read_text()} (remembered; `--accel kvm` tries again)"
        with ui.step("Trying a short boot under KVM"):
            problem = _try_boot("kvm", kernel)
            if not problem:
                fails.unlink(missing_ok=True)
                works.touch()
            elif not _try_boot("tcg", kernel):
                # Only now is it sure that KVM is at fault, and not the kernel under test.
                fails.write_text(problem)
        return problem


def _try_boot(accelerator: str, kernel: Kernel) -> str:
    argv = qemu.bare_machine(accelerator, kernel.bzimage, DEFAULT_MEMORY, 1)
    argv += ["-append", " ".join([*qemu.FAIL_FAST, "no_timer_check"]), "-serial", "file:console"]
    with folders.temporary() as folder, (folder / "log").open("w") as log:
        console = folder / "console"
        console.touch()
        with subprocess.Popen(
            process.tethered(argv), cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        ) as child:
            try:
                _wait(child, console, SILENCE_S[accelerator])
                status = child.poll()
            finally:
                child.kill()
        printed = console.read_text(errors="replace")
        said = (folder / "log").read_text(errors="replace").strip()
    if _SUCCESS in printed:
        return ""
    if status:
        return f"QEMU cannot start with it: {said.splitlines()[0] if said else f'status {status}'}"
    if not printed:
        return f"{DEVICE} opens, but a guest printed nothing in {SILENCE_S[accelerator]:g} s"
    return f"{DEVICE} opens, but a guest's boot stopped at {printed.splitlines()[-1].strip()!r}"


def _wait(child: subprocess.Popen[bytes], console: Path, silence: float) -> None:
    began = heard = time.monotonic()
    size = 0
    while child.poll() is None:
        now = time.monotonic()
        if size != (size := console.stat().st_size):
            heard = now
        if now - heard > silence or now - began > _LIMIT_S:
            return
        time.sleep(0.05)
