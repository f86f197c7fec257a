"""What a soak is asked to do, and the schedule that follows from its seed."""

import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

from pagecommons.base.errors import InputError, choose
from pagecommons.machine import guest_names
from pagecommons.proof import filesystems
from pagecommons.proof.faults import FAULTS
from pagecommons.proof.host_faults import HOST_FAULTS, NEEDED_STORES
from pagecommons.proof.pool_faults import POOL_FAULTS
from pagecommons.systems.doubledecker_host import STORES
from pagecommons.systems.puma import STRATEGIES

LRUS = ("classic", "multi-generational")
KERNELS = ("debug", "perf")
SEEDS = range(2**32)

# An exclusive hit costs a put as well, so that strategy gets less of the time.
_CALM_S = {"non-inclusive": (100.0, 180.0), "exclusive": (10.0, 30.0)}
# A pool has more faults to get through.
_POOL_CALM_SHARE = 0.4
# Nested guests spend much longer in recovering from each fault.
_HOST_CALM_S = (5.0, 20.0)
_INNER_GUESTS = 2
_BRIEF_S = (2.0, 12.0)
# Longer than PUMA keeps a connection to a silent lender.
_LASTING_S = 45.0
_LASTING_SHARE = 0.15
# A shorter soak shortens its steps in proportion.
_FULL_PACE_S = 600.0

T = TypeVar("T")


@dataclass(frozen=True)
class Step:
    """Under load: switch the borrower's settings, let it work, then apply one fault."""

    strategy: str
    lru: str
    calm_s: float
    fault: str
    fault_s: float
    lender: str = "lender"
    """The one that the fault strikes."""
    sequential_filter: bool = True


@dataclass(frozen=True)
class HostStep:
    """As a Step, for DoubleDecker."""

    store: str
    """That of fio's pool.  fscheck's has the other."""
    lru: str
    calm_s: float
    fault: str
    fault_s: float


@dataclass(frozen=True)
class Plan:
    """A soak of `minutes` on each file system in turn."""

    minutes: float
    file_systems: tuple[str, ...]
    seed: int
    topology: str = "pair"
    nodes: int | None = None
    every_fault: bool = False
    """Go on past `minutes` until each has come."""
    guest_kernel: str | None = None
    """The flavour of a host's guests, if not its own."""

    def __post_init__(self) -> None:
        if not 0 < self.seconds < math.inf:
            raise InputError(f"--minutes must be above 0, and finite, not {self.minutes:g}")
        if self.seed not in SEEDS:
            raise InputError(f"--seed must be from 0 to {SEEDS[-1]}, not {self.seed}")
        if self.topology == "host":
            if self.nodes not in (None, _INNER_GUESTS):
                raise InputError(f"a soak's host runs {_INNER_GUESTS} guests, not {self.nodes}")
        elif not self.lenders:
            raise InputError(
                "a soak needs --topology pair or pool, for PUMA, or host, for DoubleDecker; "
                f"not {self.topology}"
            )
        if self.guest_kernel not in (None, *KERNELS):
            raise InputError(f"--guest-kernel is debug or perf, not {self.guest_kernel!r}")
        if self.guest_kernel and self.topology != "host":
            raise InputError("--guest-kernel needs --topology host")
        for name in self.file_systems:
            choose("file system", name, filesystems.NAMES)
            if self.file_systems.count(name) > 1:
                raise InputError(f"--filesystem names {name} twice")

    @property
    def seconds(self) -> float:
        """How long each file system is soaked."""
        return self.minutes * 60

    @property
    def lenders(self) -> tuple[str, ...]:
        """Every guest but the borrower.  A host has none."""
        return () if self.topology == "host" else guest_names(self.topology, self.nodes)[1:]

    @property
    def faults(self) -> tuple[str, ...]:
        """Those that the schedule deals."""
        if self.topology == "host":
            return tuple(HOST_FAULTS)
        return (*FAULTS, *(POOL_FAULTS if self.topology == "pool" else ()))

    def chance(self, file_system: str, purpose: str) -> random.Random:
        """Return a generator that depends on nothing but the seed and these names."""
        return random.Random(f"{self.seed} {file_system} {purpose}")

    def steps(self, file_system: str) -> Iterator[Step]:
        """Yield steps without end.  No fault comes again before all have come, nor any lender."""
        chance = self.chance(file_system, "steps")
        pace = self._pace
        settings = deal(chance, product(STRATEGIES, LRUS))
        lenders = deal(self.chance(file_system, "lenders"), self.lenders)
        filters = deal(self.chance(file_system, "filter"), (True, False))
        pool = self.topology == "pool"
        faults = deal(chance, self.faults)
        for fault, (strategy, lru) in zip(faults, settings, strict=True):
            lasts = _LASTING_S if chance.random() < _LASTING_SHARE else chance.uniform(*_BRIEF_S)
            # Under the other strategy, too few pages travel to the lender for a stall to meet one.
            strategy = "exclusive" if fault == "stalled-put" else strategy
            calm = chance.uniform(*_CALM_S[strategy]) * (_POOL_CALM_SHARE if pool else 1)
            calm_s, fault_s = round(pace * calm, 1), round(pace * lasts, 1)
            yield Step(strategy, lru, calm_s, fault, fault_s, next(lenders), next(filters))

    def host_steps(self, file_system: str) -> Iterator[HostStep]:
        """As `steps`, for the topology `host`."""
        chance = self.chance(file_system, "steps")
        settings = deal(chance, product(STORES, LRUS))
        for fault, (store, lru) in zip(deal(chance, self.faults), settings, strict=True):
            calm, lasts = chance.uniform(*_HOST_CALM_S), chance.uniform(*_BRIEF_S)
            calm_s, fault_s = round(self._pace * calm, 1), round(self._pace * lasts, 1)
            yield HostStep(NEEDED_STORES.get(fault, store), lru, calm_s, fault, fault_s)

    @property
    def _pace(self) -> float:
        return min(self.seconds / _FULL_PACE_S, 1)


def deal(chance: random.Random, cards: Iterable[T]) -> Iterator[T]:
    """Yield all of `cards` in a random order, over and over."""
    deck = list(cards)
    while True:
        yield from chance.sample(deck, len(deck))
