"""PUMA: guests lend each other their idle memory as cache, over TCP."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import permutations
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import AfterValidator, Field, SerializerFunctionWrapHandler, model_serializer

from pagecommons.base.errors import PagecommonsError, choose
from pagecommons.base.settings import Duration, Size, one_of
from pagecommons.base.units import MIB
from pagecommons.systems import cleancache
from pagecommons.systems.system import Counters, InvalidTrialError, System, read_counters

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest

STRATEGIES = ("non-inclusive", "exclusive")
DETECTORS = ("both", "shadow", "pressure", "none")
PORT = 7862

CONFIGFS = "/sys/kernel/config/puma"

_CONNECT_TIMEOUT_S = 30
_JOIN_TIMEOUT_S = 300
_POLL_S = 0.1
# On a busy host, an emulated guest is slower to answer a ping than a disk is to seek.
_EMULATED_LATENCY_US = "25000 40000"
_EMULATED_DEBUG_LATENCY_US = "200000 400000"


def connect(cluster: Cluster, strategy: str = "non-inclusive") -> None:
    """Have each guest lend to the others and borrow from them."""
    for guest in cluster.values():
        join(guest, [peer for peer in cluster.values() if peer is not guest], strategy)
    _await_connections(cluster)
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
    if guest.record.accelerator == "tcg":
        debug = guest.record.kernel.startswith("debug")
        band = _EMULATED_DEBUG_LATENCY_US if debug else _EMULATED_LATENCY_US
        steps += [f"echo {band} | tee {CONFIGFS}/latency_*_us >/dev/null"]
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


def _await_connections(cluster: Cluster) -> None:
    for guest, peer in permutations(cluster.values(), 2):
        _await_connection(guest, peer)


def _await_connection(guest: Guest, peer: Guest) -> None:
    deadline, folder = time.monotonic() + _CONNECT_TIMEOUT_S, f"{CONFIGFS}/peers/{peer.name}"
    while (state := guest.read(f"{folder}/state").strip()) not in ("connected", "slow"):
        if time.monotonic() > deadline:
            reason = guest.read(f"{folder}/reason").strip()
            raise PagecommonsError(
                f"PUMA on {guest.name} did not reach {peer.name} at {peer.address}:{PORT} "
                f"in {_CONNECT_TIMEOUT_S} s: its state is {state!r} ({reason})"
            )
        time.sleep(_POLL_S)


def _all_slow(guest: Guest) -> bool:
    states = guest.run(f"cat {CONFIGFS}/peers/*/state", check=False).stdout
    return set(states.split()) == {"slow"}


def _rightly_no_hit(change: Counters) -> bool:
    """Tell whether latency control, the filter, or a scan too long for the lender explains it."""
    puts = change.get("cleancache.puts", 0)
    filtered = change.get("cleancache.refused_sequential", 0) > 9 * puts
    pushed_out = 0 < 0.9 * puts <= change.get("puma.lost_pages", 0)
    return bool(change.get("puma.all_slow")) or filtered or pushed_out


def _ordered(band: list[float]) -> list[float]:
    if band[0] > band[1]:
        raise ValueError("the latency at which to resume must not exceed that at which to pause")
    return band


_Band = Annotated[
    list[Annotated[Duration, Field(ge=1e-6, le=30)]],
    Field(min_length=2, max_length=2),
    AfterValidator(_ordered),
]
_Threshold = Annotated[int, Field(ge=1, le=10**9)]
_Percent = Annotated[int, Field(ge=0, le=100)]

# The keys whose files have a unit: its suffix, and how many make one of the key's.
_UNITS = {
    "get_timeout": ("_ms", 1e3),
    "pause": ("_ms", 1e3),
    "latency_short": ("_us", 1e6),
    "latency_long": ("_us", 1e6),
    "lend_limit": ("_mib", 1 / MIB),
    "borrower_limit": ("_mib", 1 / MIB),
}


def _setting(key: str, value: Any) -> str:
    """Return the command that gives the module a key's value."""
    suffix, factor = _UNITS.get(key, ("", 1))
    if not isinstance(value, str):
        whole = int if suffix == "_mib" else round
        numbers = value if isinstance(value, list) else [value]
        value = " ".join(str(whole(number * factor)) for number in numbers)
    return f"echo {value} >{CONFIGFS}/{key}{suffix}"


class Puma(System):
    """Settings of every guest.  One that is left out keeps the module's default."""

    COUNTERS: ClassVar[str] = f"{CONFIGFS}/stats"
    MIN_GUESTS: ClassVar[int] = 2

    strategy: Annotated[str, one_of("strategy", STRATEGIES)] = "non-inclusive"
    get_timeout: Annotated[Duration, Field(ge=0.001)] | None = None
    lend_limit: Annotated[Size, Field(ge=MIB)] | None = None
    borrower_limit: Annotated[Size, Field(ge=MIB)] | None = None
    authenticate: bool | None = None
    seal: bool | None = None
    sequential_filter: bool | None = None
    latency_control: bool | None = None
    latency_short: _Band | None = None
    latency_long: _Band | None = None
    lend_paused: bool | None = None
    detectors: Annotated[str, one_of("detector", DETECTORS)] | None = None
    pause: Annotated[Duration, Field(ge=0.1, le=3600)] | None = None
    refault_threshold: _Threshold | None = None
    activation_threshold: _Threshold | None = None
    takeback_threshold: _Threshold | None = None
    lent_first: bool | None = None
    rebalance_percent: _Percent | None = None
    min_active_percent: _Percent | None = None

    @model_serializer(mode="wrap")
    def _dump(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave unset keys unsaid, so that a run's settings equal those of runs without them."""
        always = ("get_timeout", "lend_limit")
        return {k: value for k, value in dump(self).items() if value is not None or k in always}

    def apply(self, cluster: Cluster) -> None:
        # No disk model slows those, so they are faster than any link.
        for guest in cluster.values():
            cleancache.skip_system_disks(guest)
        connect(cluster, self.strategy)
        self._tune(cluster)

    def change(self, cluster: Cluster) -> None:
        if "strategy" in self.model_fields_set:
            for guest in cluster.values():
                guest.write(f"{CONFIGFS}/strategy", self.strategy)
        self._tune(cluster)

    def _tune(self, cluster: Cluster) -> None:
        given = {key: value for key, value in self if value is not None and key != "strategy"}
        if given:
            for guest in cluster.values():
                guest.run(" && ".join(_setting(key, value) for key, value in given.items()))
        if given.keys() & {"authenticate", "seal"}:  # A change makes new connections.
            _await_connections(cluster)

    @contextmanager
    def measuring(self, cluster: Cluster, counted: dict[str, int]) -> Iterator[None]:
        borrower = next(iter(cluster.values()))
        before = _all_slow(borrower)
        yield
        counted["puma.all_slow"] = int(before and _all_slow(borrower))

    def check(self, change: Counters) -> None:
        if not change.get("cleancache.hits") and not _rightly_no_hit(change):
            raise InvalidTrialError("PUMA is on, but no page came back from a lender")
