"""A stored run as pandas tables."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_type_hints

import numpy
import pandas

from pagecommons.base.errors import InputError
from pagecommons.results.store import Point, Run, Sample

_TRIAL = {"case": str, "variant": str, "repeat": int}
_POINT = get_type_hints(Point)


def samples(run: Run) -> pandas.DataFrame:
    """Return the rows of samples.csv."""
    return pandas.DataFrame(run.samples, columns=Sample._fields).astype(get_type_hints(Sample))


def by_trial(run: Run) -> pandas.DataFrame:
    """Return a column for each metric, indexed by case, variant, repeat and guest."""
    tidy = samples(run)
    wide = tidy.pivot(index=[*_TRIAL, "vm"], columns="metric", values="value")
    return wide[list(tidy["metric"].unique())].rename_axis(columns=None)


def series(run: Run) -> pandas.DataFrame:
    """Return the rows of each complete trial's series.csv, after the trial's names."""
    parts = [
        points.assign(**{key: trial[key] for key in _TRIAL})
        for trial in run.record["trials"]
        if trial["status"] == "complete" and (points := trial_series(run, trial)) is not None
    ]
    types = _TRIAL | _POINT
    whole = pandas.concat(parts, ignore_index=True) if parts else pandas.DataFrame()
    return whole.reindex(columns=list(types)).astype(types)


def trial_series(run: Run, trial: Mapping[str, Any]) -> pandas.DataFrame | None:
    """Return the rows of one trial's series.csv, or None if the run no longer has it."""
    path = run.path / trial["folder"] / "series.csv"
    try:
        if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(run.path)):
            raise ValueError("it is outside the run's folder")
        if not path.is_file():
            return None
        # Without na_filter, a guest named "null" stays one.
        with numpy.errstate(invalid="raise"):
            points = pandas.read_csv(path, dtype=_POINT, usecols=list(_POINT), na_filter=False)
        if not numpy.isfinite(points["time_s"]).all():
            raise ValueError("a time is not finite")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, ArithmeticError, TypeError) as error:
        raise InputError(f"{path}: {str(error).strip()}") from None
    return points.assign(vm=points["vm"].str.removeprefix("'"))
