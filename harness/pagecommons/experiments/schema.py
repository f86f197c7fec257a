"""The tables of an experiment file.  docs/experiments.md describes each key."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from pagecommons.base.errors import InputError
from pagecommons.base.settings import BadKeyError, Duration, Settings, Size, one_of
from pagecommons.base.units import MIB
from pagecommons.experiments.watch import METRICS as WATCHABLE
from pagecommons.kernel import FLAVOURS
from pagecommons.machine import TOPOLOGIES, GuestSpec
from pagecommons.machine.disk import MODELS
from pagecommons.machine.spec import (
    DEFAULT_MEMORY,
    HOST_CACHES,
    HOST_FILE_SYSTEMS,
    IMAGE_FORMATS,
    check_host_cache,
)

FORMAT = 1
SCALES = ("smoke", "quick", "paper")
MAX_REPEATS = 1000
MIN_LIMIT = 4 * MIB
MIN_SWAP = 16 * MIB

Table = dict[str, Any]
Repeats = Annotated[int, Field(ge=1, le=MAX_REPEATS)]
# Seconds since the measurement began.
Moment = Annotated[Duration, Field(le=7 * 24 * 3600)]


def _whole_mebibytes(size: int) -> int:
    return size // MIB * MIB


def _whole_mebibytes_up(size: int) -> int:
    return _whole_mebibytes(size + MIB - 1)


class GuestSettings(Settings):
    """[guests.NAME]"""

    memory: Annotated[Size, AfterValidator(_whole_mebibytes)] = DEFAULT_MEMORY
    cpus: int = 1
    append: str = ""
    disk: Annotated[str, one_of("disk model", MODELS)] = "native"
    disk_direct: bool = False
    balloon: bool = False
    swap: Annotated[Size, AfterValidator(_whole_mebibytes_up)] = 0
    setup: list[str] = Field(default_factory=list)
    watch: list[Annotated[str, one_of("metric to watch", WATCHABLE)]] = Field(default_factory=list)

    def record(self) -> dict[str, Any]:
        """Return its entry in run.json."""
        unsaid = ("balloon", "swap", "watch", "write_through")
        return self.model_dump(exclude={key for key in unsaid if not getattr(self, key, None)})

    @model_validator(mode="after")
    def _bootable(self) -> Self:
        for key in ("memory", "cpus", "append"):
            try:
                GuestSpec("guest", **{key: getattr(self, key)})
            except InputError as error:
                raise BadKeyError(key, str(error)) from error
        if 0 < self.swap < MIN_SWAP:
            raise BadKeyError("swap", f"must be 0 B, or at least {MIN_SWAP // MIB} MiB")
        return self


HostCache = Annotated[str, one_of("mode of the host's cache", HOST_CACHES)]


class InnerSettings(GuestSettings):
    """[guests.NAME], for a guest inside the host."""

    kernel: Annotated[str, one_of("kernel", FLAVOURS)] | None = None
    image_format: Annotated[str, one_of("image format", IMAGE_FORMATS)] = "raw"
    shared_base: bool = False
    host_cache: HostCache = "on"
    host_file_system: Annotated[str, one_of("file system", HOST_FILE_SYSTEMS)] = "ext4"
    write_through: bool = False

    @model_validator(mode="after")
    def _has_a_base(self) -> Self:
        try:
            check_host_cache(self.host_cache, self.shared_base)
        except InputError as error:
            raise BadKeyError("host_cache", str(error)) from error
        return self


class Limit(Settings):
    """[events.NAME.workloads.NAME]"""

    memory_limit: Annotated[Size, Field(ge=MIN_LIMIT)] | None = None


class Placement(Limit):
    """The keys of [workloads.NAME] that are the harness's, besides `kind` and `vm`."""

    start_at: Moment = 0.0
    stop_at: Moment | None = None
    steady_after: Moment = 0.0

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.stop_at is not None and self.stop_at <= self.start_at:
            raise BadKeyError("stop_at", f"must be after start_at, {self.start_at:g} s")
        return self


class GuestChange(Settings):
    """[events.NAME.guests.NAME]"""

    disk: Annotated[str, one_of("disk model", MODELS)] | None = None
    host_cache: HostCache | None = None
    run: list[str] = Field(default_factory=list)


class Tables(Settings):
    """The tables that describe a trial, or what an event changes in it."""

    guests: dict[str, Table] = Field(default_factory=dict)
    workloads: dict[str, Table] = Field(default_factory=dict)
    systems: dict[str, Table] = Field(default_factory=dict)


class EventTable(Tables):
    """[events.NAME]"""

    at: Moment


class Layer(Tables):
    """Tables that are laid over each other, key by key, and checked once they are whole."""

    events: dict[str, Table] = Field(default_factory=dict)


class Scale(Layer):
    """[scales.NAME]"""

    repeats: Repeats | None = None


class Branch(Layer):
    """What cases and variants have in common."""

    description: str = ""
    scales: Mapping[str, Layer] = Field(default_factory=dict)


class Case(Branch):
    """[cases.NAME]"""

    variants: Annotated[list[str], Field(min_length=1)] | None = None
    repeats: Repeats | None = None
    scales: dict[str, Scale] = Field(default_factory=dict)


class Variant(Branch):
    """[variants.NAME]"""

    kernel: Annotated[str, one_of("kernel", FLAVOURS)] | None = None
    cases: dict[str, Layer] = Field(default_factory=dict)


class Target(Settings):
    """[[targets]] and [[valid_if]]"""

    case: str | None = None
    variant: str | None = None
    best_of: Annotated[list[str], Field(min_length=2)] | None = None
    vm: str | None = None
    metric: str
    relative_to: str | None = None
    relative_to_case: str | None = None
    relative_to_metric: str | None = None
    difference: bool = False
    at_least: float | None = None
    at_most: float | None = None
    paper: str = ""

    @property
    def variants(self) -> list[str]:
        """The variant that is judged, or those of which the best is."""
        return self.best_of or [self.variant or ""]

    @property
    def within_a_trial(self) -> bool:
        """Whether one trial has all that it takes to judge it."""
        return (self.best_of, self.relative_to, self.relative_to_case) == (None, None, None)

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if self.variant is None and self.best_of is None:
            raise BadKeyError("variant", "is required, or best_of")
        if self.variant is not None and self.best_of is not None:
            raise BadKeyError("best_of", "takes the place of variant: give only one")
        return self

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.at_least is None and self.at_most is None:
            raise ValueError("needs at_least or at_most")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise BadKeyError("at_least", "is above at_most")
        others = (self.relative_to, self.relative_to_case, self.relative_to_metric)
        if self.difference and not any(others):
            problem = "needs relative_to, relative_to_case or relative_to_metric"
            raise BadKeyError("difference", problem)
        return self


class File(Layer):
    """The top of the file."""

    format: int = FORMAT
    description: str = ""
    paper: str = ""
    topology: Annotated[str, one_of("topology", TOPOLOGIES)] = "pair"
    baseline: str | None = None
    repeats: Repeats = 3
    seed: Annotated[int, Field(ge=0, lt=1 << 32)] = 1
    scales: dict[str, Scale] = Field(default_factory=dict)
    cases: dict[str, Case] = Field(default_factory=dict)
    variants: dict[str, Variant] = Field(default_factory=dict)
    targets: list[Target] = Field(default_factory=list)
    valid_if: list[Target] = Field(default_factory=list)
