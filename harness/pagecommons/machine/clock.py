"""Keeps an emulated guest's clock right on a busy host.

Such a guest reads the host's time stamp counter.  If QEMU is descheduled while the guest
calibrates it, the guest gets the rate wrong or falls back to a slow emulated timer, and
either spoils every measurement.  So the guest is told the rate.
"""

import platform
from pathlib import Path

from pagecommons.base import cache, process

_SOURCE = Path(__file__).with_name("tsc.c")
_HZ = 250  # CONFIG_HZ


def boot_id() -> str:
    """Return a text that changes whenever the host reboots."""
    return Path("/proc/sys/kernel/random/boot_id").read_text()


def kernel_arguments(late_cpus: bool = False) -> list[str]:
    """Return what an emulated guest needs on its command line.

    `late_cpus` is for one that brings CPUs online after its boot.  Each would calibrate anew.
    """
    if platform.machine() != "x86_64":
        return ["no_timer_check"]
    entry = cache.entry("probes", f"tsc-{cache.key(_SOURCE, boot_id())}", _measure)
    khz = int((entry / "khz").read_text())
    words = ["no_timer_check", "tsc=reliable", f"tsc_early_khz={khz}"]
    return [*words, f"lpj={khz * 1000 // _HZ}"] if late_cpus else words


def _measure(folder: Path) -> None:
    process.run(["gcc", "-O2", "-o", folder / "tsc", _SOURCE])
    (folder / "khz").write_text(process.run([folder / "tsc"]).stdout)
