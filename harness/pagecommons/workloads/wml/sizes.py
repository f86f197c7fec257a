"""The distribution of a fileset's sizes."""

import math
from dataclasses import dataclass

from pagecommons.base.errors import suggest
from pagecommons.workloads.wml.syntax import Command, Random, WmlError

LARGEST = 1 << 50

# Of each cvar that the harness understands: its parameters, and their defaults.
_CVARS = {
    "cvar-gamma": {"mean": 4096.0, "gamma": 1.5},
    "cvar-uniform": {"lower": 0.0, "upper": 1.0},
}


@dataclass(frozen=True)
class Sizes:
    """`base` plus a random part whose mean is `spread`, rounded, then held between two bounds."""

    base: float
    spread: float = 0
    shape: float = 0  # of a gamma distribution, or 0 for a uniform one
    round: int = 0
    low: int = 0
    high: int = LARGEST
    # A table's mean is known, but the built-in engine cannot draw from it.
    tabular: bool = False

    @property
    def mean(self) -> float:
        """Roughly, if the bounds cut much off."""
        return min(max(self.base + self.spread, self.low), self.high)

    @property
    def deviation(self) -> float:
        """The standard deviation, or more."""
        return self.spread / math.sqrt(self.shape or 1) + self.round


def of_files(fileset: Command) -> Sizes:
    """Return the sizes that `define file` or `define fileset` asks for."""
    size = fileset.get("size")
    if isinstance(size, Random):
        return of_random(size.source)
    mean = fileset.number("size", 1024)
    if shape := fileset.number("filesizegamma", 0):
        return Sizes(0, mean, shape / 1000)
    return Sizes(mean)


def is_understood(source: Command) -> bool:
    """Whether `of_random` knows this kind of distribution."""
    return source.name == "randvar" or source.get("type") in tuple(_CVARS)


def of_random(source: Command) -> Sizes:
    """Return the distribution of a cvar or a randvar."""
    if not is_understood(source):
        raise source.error(
            "type", f"{source.get('type')!r} is not supported here. Valid: {', '.join(_CVARS)}."
        )
    return _cvar(source) if source.name == "cvar" else _randvar(source)


def _cvar(source: Command) -> Sizes:
    given = _parameters(source)
    limits = source.number("round", 0), source.number("min", 0), source.number("max", LARGEST)
    if "mean" in given:
        if not 0.001 <= given["gamma"] <= 1e6:
            raise source.error("parameters", "need a gamma from 0.001 to 1000000")
        return Sizes(0, given["mean"], given["gamma"], *limits)
    if given["upper"] < given["lower"]:
        raise source.error("parameters", "have upper below lower")
    return Sizes(given["lower"], (given["upper"] - given["lower"]) / 2, 0, *limits)


def _parameters(source: Command) -> dict[str, float]:
    given = dict(_CVARS[str(source.get("type"))])
    for pair in filter(None, str(source.get("parameters") or "").split(";")):
        name, _, text = pair.partition(":")
        if name not in given:
            raise source.error("parameters", f"have no {name!r}. {suggest(name, given)}")
        try:
            given[name] = float(text)
        except ValueError:
            given[name] = math.nan
        if not 0 <= given[name] <= LARGEST:
            raise source.error("parameters", f"need a plain number for {name}, not {text!r}")
    return given


def _randvar(source: Command) -> Sizes:
    least, step = source.number("min", 0), source.number("round", 0)
    if "randtable" in source.attributes:
        return Sizes(0, _table_mean(source), tabular=True)
    kind = source.get("type") or "gamma"
    if kind not in ("gamma", "uniform"):
        raise source.error("type", "must be gamma or uniform, or tabular with a randtable")
    shape = source.number("gamma", 1500, least=1) / 1000 if kind == "gamma" else 0
    return Sizes(least, source.number("mean", None, least) - least, shape, step)


def _table_mean(source: Command) -> float:
    match source.get("randtable"):
        case tuple(rows):
            mean = 0.0
            for row in rows:
                match row:
                    case (int(percent), int(low), int(high)) if min(percent, low, high) >= 0:
                        mean += percent * (low + high) / 200
                    case _:
                        break
            else:
                return mean
    raise WmlError(source.line, "each row of a randtable must be {percent, least, most}")
