"""Further faults, for a pool: a lender leaves it, or one of PUMA's policies sets the lender aside.

Where a policy has to react, the block begins once the borrower shows that it has.
"""

import secrets
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

from pagecommons.base.units import MIB
from pagecommons.machine import Guest
from pagecommons.proof.faults import (
    KEY,
    PATIENCE_S,
    Fault,
    Pair,
    afterwards,
    changed,
    impaired,
    overridden,
)
from pagecommons.systems import puma

_BALLAST = "/tmp/ballast"
_OWN_DATA = "/data/busy"
# What a busy lender has left for its cache, and what it tries to keep there.
_LEFT_MIB, _READ_MIB = 32, 64
# A slow link's delay, as a multiple of the latency at which the borrower pauses.
_SLOWNESS = 1.5


def removed(pair: Pair) -> AbstractContextManager[None]:
    """The borrower removes the lender from its peers, and afterwards adds it again."""
    peer = f"{puma.CONFIGFS}/peers/{pair.lender.name}"
    add = f"mkdir {peer} && echo {pair.lender.address}:{puma.PORT} >{peer}/address"
    return changed(pair.borrower, f"rmdir {peer}", add)


@contextmanager
def busy(pair: Pair) -> Iterator[None]:
    """The lender needs its memory, and thrashes in what is left until a detector notices."""
    size = f"$(awk '/^MemAvailable/ {{ print $2 - {_LEFT_MIB * 1024} }}' /proc/meminfo)K"
    pair.lender.run(
        f"truncate -s {_READ_MIB}M {_OWN_DATA} && mount -o remount,size=100% /tmp && "
        f"fallocate -l {size} {_BALLAST}",
        timeout=PATIENCE_S,
    )
    # At random.  A scan would miss even with the lent memory back, so no detector minds it.
    read = f"fileop read buffered {_OWN_DATA} $((RANDOM % {_READ_MIB} << 20)) {MIB} >/dev/null"
    reader = pair.lender.submit(f"while [ -e {_BALLAST} ]; do {read}; done")

    def rest() -> None:
        pair.lender.run(f"rm {_BALLAST}", timeout=PATIENCE_S)
        reader.wait(PATIENCE_S)
        pair.lender.run(f"rm {_OWN_DATA}", timeout=PATIENCE_S)

    with afterwards(rest):
        _await_reason(pair, "lender-refaults", "lender-pressure")
        yield


@contextmanager
def paused(pair: Pair) -> Iterator[None]:
    """The lender is told to take no more pages."""
    with overridden(pair.lender, "lend_paused", 1):
        _await_reason(pair, "lender-manual")
        yield


def limited(pair: Pair) -> AbstractContextManager[None]:
    """The lender lowers its limit for each borrower to nearly nothing."""
    return overridden(pair.lender, "borrower_limit_mib", 1)


@contextmanager
def slow(pair: Pair) -> Iterator[None]:
    """The lender's answers take longer than latency control allows."""
    thresholds = pair.borrower.run(f"cat {puma.CONFIGFS}/latency_*_us", timeout=PATIENCE_S).stdout
    delay_us = round(_SLOWNESS * max(map(int, thresholds.split())))
    with impaired(pair.lender, pair.borrower, f"delay {delay_us}us"):
        _await_reason(pair, "latency")
        yield


@contextmanager
def rekeyed(pair: Pair) -> Iterator[None]:
    """The lender gets a new key, which shuts it out.  Afterwards the others get it, one by one."""
    key = secrets.token_hex(32)

    def give(guest: Guest) -> None:
        guest.run(f"echo {key} >{KEY}", timeout=PATIENCE_S)

    def spread() -> None:
        for guest in (pair.borrower, *pair.others):
            give(guest)

    give(pair.lender)
    with afterwards(spread):
        _await_reason(pair, "wrong-key")
        yield


POOL_FAULTS: Mapping[str, Fault] = {
    "removed": removed,
    "busy": busy,
    "paused": paused,
    "limited": limited,
    "slow": slow,
    "rekeyed": rekeyed,
}

# The faults of either kind in which the lender serves nothing, so that the others must.
ABSENCES = frozenset(
    {"killed", "rebooted", "frozen", "unloaded", "cut", "stalled-answer", "stalled-put"}
    | {"removed", "slow", "rekeyed"}
)


def _await_reason(pair: Pair, *reasons: str) -> None:
    pair.await_status(
        lambda status: status.reason in reasons, f"did not report {' or '.join(reasons)}"
    )
