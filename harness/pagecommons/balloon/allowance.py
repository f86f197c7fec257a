"""Decides how much the guests may hold together, from the host's state.  Pure.

Between pressure and plenty lies a band in which nothing changes, and a change aims at its middle.
Three lags would still carry the host through the band and out at the other side:

- A cut shows in MemAvailable late.  So it is reckoned from the most that the guests held during
  the last `settle`, and a shortage that is already being mended is not mended again.
- A gift shows in MemAvailable only when a guest touches it, perhaps hours later.  Until then it
  is counted as spent.
- PSI's avg10 stays high long after the stalls have ended.  Its decay is known, so two readings
  give the share of stalls between them, and only that justifies another cut.

PSI does not tell how much is missing or spare, so by it the allowance moves a step a guest at a
time.  If a gift brings pressure back, the wait for the next doubles.
"""

import math
from dataclasses import dataclass, replace

from pagecommons.balloon.config import Config
from pagecommons.balloon.host import Reading
from pagecommons.base.units import format_size

_AVG10_S = 10
MAX_PATIENCE = 32


@dataclass(frozen=True)
class Holdings:
    """Sums over the managed guests, in bytes."""

    count: int
    # The bounds of any allowance that could have an effect.
    least: int
    most: int
    # The extremes of the last `settle`: of their sizes, and of what was not free in them.
    held: int
    touched: int
    # Whether a target moved in the last round.
    moving: bool


@dataclass(frozen=True)
class Allowance:
    """What the managed guests may hold, why, and what is remembered to decide the next."""

    size: int = 0
    # For the last cut or gift.
    reason: str = ""
    # "pressure", "plenty" or "steady".
    state: str = "steady"
    plenty_since: float = math.inf
    # The bytes given since the last cut, and when the last of them were.
    given: int = 0
    given_at: float = -math.inf
    # How many times `hold` plenty must last.
    patience: int = 1
    # The time and avg10 from which stalls are next reckoned.
    mark: tuple[float, float] | None = None


def describe(reading: Reading) -> str:
    """Return a reading in words."""
    parts = []
    if reading.available is not None:
        parts.append(f"MemAvailable {format_size(reading.available)}")
    if reading.pressure is not None:
        parts.append(f"PSI {reading.pressure:g}")
    return ", ".join(parts)


def revise(
    config: Config, old: Allowance, reading: Reading, guests: Holdings, now: float
) -> Allowance:
    """Return the allowance for this round."""

    def bounded(size: int) -> int:
        return max(guests.least, min(guests.most, size))

    state = _state(config, reading)
    stalls, mark = _stalls(config, old.mark, reading.pressure, guests.moving, now)
    since = min(old.plenty_since, now) if state == "plenty" else math.inf
    new = replace(old, size=bounded(old.size), state=state, plenty_since=since, mark=mark)

    if shortage := _shortage(config, reading, stalls, guests):
        size = bounded(guests.held - shortage)
        # Once it is under way, a cut is not deepened for every flicker of a reading.
        if size < new.size and (size <= new.size - config.dead_band or old.state != "pressure"):
            patience = new.patience
            if new.given:
                soon = now - new.given_at < 10 * config.hold
                patience = min(2 * patience, MAX_PATIENCE) if soon else 1
            reason = f"the host is under pressure ({describe(reading)})"
            return replace(new, size=size, reason=reason, given=0, patience=patience)
    elif now - since >= new.patience * config.hold:
        size = bounded(new.size + _surplus(config, new, reading, stalls, guests))
        if size > new.size:
            reason = f"the host has plenty ({describe(reading)})"
            given = new.given + size - new.size
            return replace(new, size=size, reason=reason, given=given, given_at=now)
    return new


def _state(config: Config, reading: Reading) -> str:
    short, ample = False, True
    if sizes := config.host.available_band:
        short |= reading.available is not None and reading.available < sizes[0]
        ample &= reading.available is not None and reading.available > sizes[1]
    if shares := config.host.pressure_band:
        short |= reading.pressure is not None and reading.pressure > shares[1]
        ample &= reading.pressure is not None and reading.pressure <= shares[0]
    return "pressure" if short else "plenty" if ample else "steady"


def _stalls(
    config: Config, mark: tuple[float, float] | None, avg10: float | None, moving: bool, now: float
) -> tuple[float | None, tuple[float, float] | None]:
    """Return the percentage of stalls, once in each quiet `settle`, and the next mark."""
    if avg10 is None:
        return None, None
    if mark is None:
        return avg10, (now, avg10)
    if moving:
        return None, (now, avg10)
    then, before = mark
    if now - then < config.settle:
        return None, mark
    decay = math.exp((then - now) / _AVG10_S)
    return min(avg10, (avg10 - before * decay) / (1 - decay)), (now, avg10)


def _shortage(config: Config, reading: Reading, stalls: float | None, guests: Holdings) -> int:
    shortage = 0
    sizes, shares = config.host.available_band, config.host.pressure_band
    if sizes and reading.available is not None and reading.available < sizes[0]:
        shortage = sum(sizes) // 2 - reading.available
    if shares and stalls is not None and stalls > shares[1]:
        shortage = max(shortage, config.step * guests.count)
    return shortage


def _surplus(
    config: Config, allowance: Allowance, reading: Reading, stalls: float | None, guests: Holdings
) -> int:
    limits = []
    if (sizes := config.host.available_band) and reading.available is not None:
        unspent = max(0, min(allowance.given, allowance.size - guests.touched))
        left = reading.available - unspent
        limits.append(left - sum(sizes) // 2 if left > sizes[1] else 0)
    if config.host.pressure_band:
        limits.append(0 if stalls is None else config.step * guests.count)
    return min(limits, default=0)
