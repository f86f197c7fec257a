"""What a module of this package provides."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, ClassVar, Protocol

from pagecommons.base import plugins
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.metric import Metric
from pagecommons.base.settings import Settings

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest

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


class System(Settings):
    """A system's settings, as the table [systems.MODULE] gives them, and how to apply them."""

    # A folder in the guest with one integer a file.  It is read in every variant that has it.
    COUNTERS: ClassVar[str] = ""
    METRICS: ClassVar[Mapping[str, Metric]] = {}
    # Whether its COUNTERS give METRICS even in a variant that leaves it off.
    REPORTS_WHEN_OFF: ClassVar[bool] = True
    # Guests with links between them, which a host's guests lack.
    MIN_GUESTS: ClassVar[int] = 1
    # Whether it works only in topology `host`.
    NEEDS_HOST: ClassVar[bool] = False
    NEEDS_PATCHES: ClassVar[bool] = True

    def apply(self, cluster: Cluster) -> None:
        """Switch the system on, in guests that have just booted."""
        raise NotImplementedError

    def change(self, cluster: Cluster) -> None:
        """Give a system that is on the keys that this table sets, and leave its others alone."""
        raise PagecommonsError(f"the settings of {type(self).__name__} cannot change while it runs")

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
