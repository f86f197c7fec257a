"""What a module of this package provides."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

from pagecommons.base import plugins
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.metric import Metric
from pagecommons.base.settings import Settings

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest

CGROUPS = "/sys/fs/cgroup"

# Keyed by "source.counter", such as "cleancache.hits".
Counters = Mapping[str, int]


class InvalidTrialError(PagecommonsError):
    """The set-up ran, but does not measure what the experiment is about."""


class Site(Protocol):
    """Where a workload runs."""

    @property
    def guest(self) -> Guest: ...

    @property
    def folder(self) -> str:
        """Where its file system is mounted."""


@dataclass(frozen=True)
class Launch:
    """Where and when a workload is to start, and whether without a warm-up."""

    vm: str
    start_at: float = 0
    cold: bool = True


@dataclass(frozen=True)
class Plan:
    """The rest of a variant, as far as a system's keys may refer to it."""

    guests: Sequence[str] = ()  # all but a host
    workloads: Mapping[str, Launch] = field(default_factory=dict)
    host_room: int = 0  # a host's memory, less what it and its guests need
    has_ssd: bool = False
    balloons: Mapping[str, int] = field(default_factory=dict)  # the memory of those that have one


class History(Protocol):
    """The counters of a measurement that is over.  A window has its workload's name."""

    def span(self, vm: str, name: str) -> tuple[float, float]: ...

    def change(self, vm: str, name: str | None = None) -> dict[str, int]: ...

    def values(
        self, vm: str, counter: str, span: tuple[float, float] | None = None
    ) -> list[int]: ...

    def snapshots(self, vm: str, source: str) -> list[tuple[float, dict[str, int]]]: ...


class System(Settings):
    """A system's settings, as the table [systems.MODULE] gives them, and how to apply them."""

    # A folder in the guest with one integer a file.  It is read in every variant that has it.
    COUNTERS: ClassVar[str] = ""
    # Likewise a file of its own format, of which `listed` gets the lines that begin with these.
    LISTING: ClassVar[str] = ""
    LISTING_LINES: ClassVar[tuple[str, ...]] = ()
    METRICS: ClassVar[Mapping[str, Metric]] = {}
    # Whether its COUNTERS give METRICS even in a variant that leaves it off.
    REPORTS_WHEN_OFF: ClassVar[bool] = True
    # Guests with links between them, which a host's guests lack.
    MIN_GUESTS: ClassVar[int] = 1
    # Whether it works only in topology `host`.
    NEEDS_HOST: ClassVar[bool] = False
    NEEDS_PATCHES: ClassVar[bool] = True

    @property
    def needs_patches(self) -> bool:
        """Whether the stock kernel lacks what these settings switch on."""
        return self.NEEDS_PATCHES

    def placed(self, plan: Plan, start: Self | None = None) -> Self:
        """Return the table for use in one variant, or raise BadKeyError, whose key may be "".

        For an event's table, `start` is the one that the variant begins with.
        """
        return self

    @property
    def pool_names(self) -> Collection[str]:
        """The workloads that it gives a cleancache pool, and that therefore need a cgroup."""
        return ()

    @property
    def host_ssd(self) -> int:
        """The size of the blank SSD that it needs in the host, if any."""
        return 0

    def declared(self, vm: str) -> Mapping[str, Metric]:
        """Return the metrics that `conclude` may give a guest."""
        return {}

    def apply(self, cluster: Cluster) -> None:
        """Switch the system on, in guests that have just booted."""
        raise NotImplementedError

    def change(self, cluster: Cluster) -> None:
        """Give a system that is on the keys that this table sets, and leave its others alone."""
        raise PagecommonsError(f"the settings of {type(self).__name__} cannot change while it runs")

    @contextmanager
    def running(self, cluster: Cluster, logs: Path) -> Iterator[None]:
        """Surround the warming and the measurement.  `logs` is the trial's folder."""
        yield

    @contextmanager
    def measuring(self, cluster: Cluster, counted: dict[str, int]) -> Iterator[None]:
        """Surround the measurement, once the workloads are warm.

        What it adds to `counted` joins the first guest's counters, for `check` and `metrics`.
        """
        yield

    def survey(self, cluster: Cluster, sites: Mapping[str, Site]) -> dict[str, dict[str, float]]:
        """Return those of METRICS that are a state and not a change, for any guests, by name.

        This is called once, as soon as the workloads have ended: within `measuring`, and with
        their servers still up.  `sites` has each workload's, by its name.
        """
        return {}

    @classmethod
    def surveys(cls) -> bool:
        """Tell whether it has a survey, so that even a guest with no workload may have METRICS."""
        return cls.survey is not System.survey

    @classmethod
    def listed(cls, text: str) -> dict[str, int]:
        """Return the counters in one reading of LISTING."""
        return {}

    def conclude(
        self, cluster: Cluster, history: History, changes: Sequence[tuple[float, Self]]
    ) -> dict[str, dict[str, float]]:
        """Return the metrics that take the whole series, by guest.

        `changes` has the events' tables for this system, each with its time.
        """
        return {}

    def check(self, change: Counters) -> None:
        """Raise InvalidTrialError if the system had no part in the measurement."""

    @classmethod
    def metrics(cls, change: Counters, ops: int) -> dict[str, float]:
        """Return METRICS, from the change in the measured guest's counters."""
        return {}


@cache
def available() -> dict[str, type[System]]:
    """Return every system, by name."""
    return plugins.discover("pagecommons.systems", System)


def read_counters(guest: Guest, folder: str) -> dict[str, int]:
    """Return the integer in each file of a guest's folder."""
    listing = guest.run(f"cd {shlex.quote(folder)} && grep -H -d skip '' *").stdout
    pairs = (line.partition(":") for line in listing.splitlines())
    return {name: int(value) for name, _, value in pairs if value.removeprefix("-").isdecimal()}
