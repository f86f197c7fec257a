"""Counts the hits that are not the scratch file system's.

cleancache's counters are for the whole guest, whose programs are evicted and read again too.
"""

from pagecommons.machine import Guest
from pagecommons.proof import filesystems

_INSTANCE = "/sys/kernel/tracing/instances/other-hits"
_EVENT = f"{_INSTANCE}/events/cleancache/cleancache_get"
# The filter takes the outcome and the device as the kernel numbers them.
_START = " && ".join(
    [
        f"mkdir {_INSTANCE} && echo 4 >{_INSTANCE}/buffer_size_kb",
        rf"""hit=$(sed -n 's/.*{{ \([0-9]*\), "hit" }}.*/\1/p' {_EVENT}/format)""",
        f"device=$(($(stat -c '%Hr << 20 | %Lr' {filesystems.DEVICE})))",
        f'echo "outcome == $hit && dev != $device" >{_EVENT}/filter',
        f"echo 1 >{_EVENT}/enable",
    ]
)


def start(guest: Guest, timeout: float) -> None:
    """Start counting."""
    guest.run(_START, timeout=timeout)


def count(guest: Guest, timeout: float) -> int:
    """Return the pages so far.  The other file systems are ext4, so an event is one page."""
    command = f"grep -hE '^(entries|overrun):' {_INSTANCE}/per_cpu/*/stats"
    return sum(map(int, guest.run(command, timeout=timeout).stdout.split()[1::2]))
