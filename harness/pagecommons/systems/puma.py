"""PUMA: guests lend each other their idle memory as cache, over TCP."""

from __future__ import annotations

import time
from collections.abc import Iterable
from itertools import permutations
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from pagecommons.base.errors import PagecommonsError, choose
from pagecommons.base.settings import Duration, Size, one_of
from pagecommons.base.units import MIB
from pagecommons.systems import cleancache
from pagecommons.systems.system import Counters, InvalidTrialError, System, read_counters

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest

STRATEGIES = ("non-inclusive", "exclusive")
PORT = 7862

CONFIGFS = "/sys/kernel/config/puma"

_CONNECT_TIMEOUT_S = 30
_JOIN_TIMEOUT_S = 300
_POLL_S = 0.1


def connect(cluster: Cluster, strategy: str = "non-inclusive") -> None:
    """Have each guest lend to the others and borrow from them."""
    for guest in cluster.values():
        join(guest, [peer for peer in cluster.values() if peer is not guest], strategy)
    for guest, peer in permutations(cluster.values(), 2):
        _await_connection(guest, peer)
    for guest in cluster.values():
        cleancache.switch(guest, True)


def join(guest: Guest, peers: Iterable[Guest], strategy: str = "non-inclusive") -> None:
    """Load PUMA in one guest, lend its memory, and start to look for `peers`."""
    choose("PUMA strategy", strategy, STRATEGIES)
    steps = [
        "modprobe puma",
        f"echo {strategy} >{CONFIGFS}/strategy",
        f"echo {guest.address}:{PORT} >{CONFIGFS}/listen",
    ]
    for peer in peers:
        folder = f"{CONFIGFS}/peers/{peer.name}"
        steps += [f"mkdir {folder}", f"echo {peer.address}:{PORT} >{folder}/address"]
    guest.run(" && ".join(steps), timeout=_JOIN_TIMEOUT_S)


def leave(guest: Guest) -> None:
    """Undo `join`."""
    guest.run(f"rmdir {CONFIGFS}/peers/* && rmmod puma", timeout=_JOIN_TIMEOUT_S)


def counters(guest: Guest) -> dict[str, int]:
    """Return the guest's counters, as a borrower and as a lender."""
    return read_counters(guest, Puma.COUNTERS)


def _await_connection(guest: Guest, peer: Guest) -> None:
    deadline = time.monotonic() + _CONNECT_TIMEOUT_S
    while (state := guest.read(f"{CONFIGFS}/peers/{peer.name}/state").strip()) != "connected":
        if time.monotonic() > deadline:
            raise PagecommonsError(
                f"PUMA on {guest.name} did not reach {peer.name} at {peer.address}:{PORT} "
                f"in {_CONNECT_TIMEOUT_S} s: its state is {state!r}"
            )
        time.sleep(_POLL_S)


class Puma(System):
    """Settings of every guest.  One that is left out keeps the module's default."""

    COUNTERS: ClassVar[str] = f"{CONFIGFS}/stats"
    MIN_GUESTS: ClassVar[int] = 2

    strategy: Annotated[str, one_of("strategy", STRATEGIES)] = "non-inclusive"
    get_timeout: Annotated[Duration, Field(ge=0.001)] | None = None
    lend_limit: Annotated[Size, Field(ge=MIB)] | None = None

    def apply(self, cluster: Cluster) -> None:
        connect(cluster, self.strategy)
        self._tune(cluster)

    def change(self, cluster: Cluster) -> None:
        if "strategy" in self.model_fields_set:
            for guest in cluster.values():
                guest.write(f"{CONFIGFS}/strategy", self.strategy)
        self._tune(cluster)

    def _tune(self, cluster: Cluster) -> None:
        for guest in cluster.values():
            if self.get_timeout is not None:
                guest.write(f"{CONFIGFS}/get_timeout_ms", str(round(self.get_timeout * 1000)))
            if self.lend_limit is not None:
                guest.write(f"{CONFIGFS}/lend_limit_mib", str(self.lend_limit // MIB))

    def check(self, change: Counters) -> None:
        if not change.get("cleancache.hits"):
            raise InvalidTrialError("PUMA is on, but no page came back from a lender")
