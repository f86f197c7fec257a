"""What a night did, as night.json holds it, and what that adds up to."""

from collections import Counter
from typing import Literal

from pydantic import BaseModel, ConfigDict

# Of history.json and night.json.  Raised only when a key goes, or changes its meaning.
FORMAT = 1

STAGES = ("tests", "soak", "mutants", "experiments")

Status = Literal["passed", "regressed", "incomparable", "failed", "broken", "cut short", "not run"]
UNFINISHED = ("cut short", "not run")
# The gravest first.
TROUBLES = ("broken", "failed", "regressed", "incomparable")

# Whatever keeps a night from starting also ends in 1, even before Python runs.
EXIT_CODES = {"passed": 0, "broken runner": 1, "test failure": 2, "regression": 3, "no verdict": 4}
_VERDICTS = dict(zip(TROUBLES, list(EXIT_CODES)[1:], strict=True))


class Stored(BaseModel):
    """A part of a history's files.  Keys that a later version adds are kept."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)


class Figure(Stored):
    """The mean of one metric's repeats, and half the width of its interval."""

    vm: str
    metric: str
    variant: str
    unit: str
    better: str
    mean: float
    margin: float | None
    headline: bool
    """Whether the trend page draws it even if it never moves."""


class Shift(Stored):
    """A figure that differs from the baseline's.  `ratio` is new over base."""

    vm: str
    metric: str
    variant: str
    unit: str
    verdict: str
    base: float
    new: float
    ratio: float | None
    low: float | None
    high: float | None


class Entry(Stored):
    """What came of one step.  Paths start from the night's folder."""

    stage: str
    name: str
    status: Status = "not run"
    message: str = "the night ended before its turn"
    details: str = ""
    notes: list[str] = []
    seconds: float = 0.0
    command: list[str] = []
    log: str | None = None
    junit: str | None = None
    run: str | None = None
    """A run that is fit to become the baseline."""
    baseline: int | None = None
    """The night whose run it was compared with."""
    unsettled: str | None = None
    """The trouble that it had when it last ran, if tonight could not show that to be over."""
    figures: list[Figure] = []
    shifts: list[Shift] = []

    @property
    def title(self) -> str:
        """Its name among all of the night's steps."""
        return self.name if self.stage in ("experiments", "runner") else f"{self.stage} {self.name}"

    def settle(self, status: Status, message: str = "", details: str = "") -> None:
        """Say how it ended."""
        self.status, self.message, self.details = status, message, details


class Night(Stored):
    """One run of `nightly`."""

    format: int = FORMAT
    number: int
    state: Literal["running", "complete", "interrupted"] = "running"
    started: str
    seconds: float = 0.0
    commit: str | None
    scale: str
    accel: str
    repeats: int
    budget_hours: float | None
    stages: list[str]
    omitted: list[str]
    """What a whole night has, and this one was not asked for."""
    entries: list[Entry]

    def of(self, stage: str) -> list[Entry]:
        """Return one stage's entries."""
        return [entry for entry in self.entries if entry.stage == stage]

    @property
    def troubles(self) -> list[Entry]:
        """The entries that someone should look at, the gravest first."""
        return [entry for status in TROUBLES for entry in self.entries if entry.status == status]

    @property
    def idle_stages(self) -> list[str]:
        """The stages that were asked for, and took no step to its end."""
        return [s for s in self.stages if all(e.status in UNFINISHED for e in self.of(s))]

    @property
    def verdict(self) -> str:
        """One of EXIT_CODES, or how far the night got."""
        if self.state != "complete":
            return self.state
        if self.troubles:
            return _VERDICTS[self.troubles[0].status]
        unsettled = any(entry.unsettled for entry in self.entries)
        return "no verdict" if self.idle_stages or unsettled else "passed"


def tally(entries: list[Entry]) -> str:
    """Return how many ended in each way, as in "1 failed, 2 passed"."""
    counts = Counter[str](entry.status for entry in entries)
    order = (*TROUBLES, "passed", *UNFINISHED)
    return ", ".join(f"{counts[status]} {status}" for status in order if counts[status])
