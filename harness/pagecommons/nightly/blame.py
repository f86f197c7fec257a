"""Tells a runner that cannot do the work from code that does it wrong."""

import re
import shutil
import signal
import tempfile
from collections.abc import Sequence
from pathlib import Path

from pagecommons.base import cache, host, junit
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import MIB, format_size
from pagecommons.kernel import build_kernel
from pagecommons.machine import accelerator

# With less, a disk is as good as full.
_LEAST_SPACE = 512 * MIB
# In the first line of a message.  Later lines may quote a guest, whose full disk is not ours.
_SIGNS = re.compile(
    "|".join(
        (
            r"is not installed; `",
            # A boot that begins and then stops is more likely the kernel's doing.
            r"KVM cannot be used: (?!.*a guest's boot stopped)",
            r"the guests need .* of memory|the guests' disks need |of disk for its data",
            r"cannot write results to |Set PAGECOMMONS_CACHE",
            r"^(OSError: )?\[Errno (5|12|24|28|30|122)\] ",
            r"cannot download |apt knows no repository|can only be built on a Debian release",
            r"/mmdebstrap .* failed with status",
        )
    )
)
# Anywhere in the message of a build, which runs no guest.
_BUILD_SIGNS = re.compile("No space left on device|Disk quota exceeded|Killed signal terminated")


def problems(history: Path, accel: str, testing: bool) -> list[str]:
    """Return what is wrong with this machine, as far as can be seen without running anything."""
    found = []
    tasks = {"test"} if testing else set()
    needed = [p for p in host.missing() if not p.optional and (not p.tasks or p.tasks & tasks)]
    if needed:
        found.append(f"packages are missing; {host.advice(needed)}")
    if accel == "kvm" and (problem := accelerator.device_problem()):
        found.append(f"KVM cannot be used: {problem}")
    for folder in (history, cache.directory(), Path(tempfile.gettempdir())):
        if (free := shutil.disk_usage(folder).free) < _LEAST_SPACE:
            found.append(f"the disk of {folder} is full: {format_size(free)} free")
    return found


def kvm_problems(flavour: str) -> list[str]:
    """Return why KVM runs no guest, given a kernel that is built.  Its device may open even so."""
    try:
        accelerator.choose_accelerator("kvm", build_kernel(flavour))
    except PagecommonsError as error:
        return [str(error)] if _shows(str(error)) else []
    return []


def is_the_runners(stage: str, status: int, message: str, cases: Sequence[junit.Case]) -> bool:
    """Tell whether a failed command, or the set-up of each test that failed, blames the machine."""
    # Nothing of ours kills a step that is within its time.  The kernel does, for want of memory.
    if status == 128 + signal.SIGKILL or _shows(message):
        return True
    if stage == "build":
        return bool(_BUILD_SIGNS.search(message))
    failed = [case for case in cases if case.failed]
    return bool(failed) and all(case.result == "error" and _shows(case.message) for case in failed)


def _shows(message: str) -> bool:
    return bool(_SIGNS.search(message.partition("\n")[0]))
