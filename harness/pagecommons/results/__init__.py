"""A run's folder, the statistics of its samples, and the tables and pages that present them."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame


def frame(folder: str | os.PathLike[str], wide: bool = False) -> "DataFrame":
    """Return a run's samples, one a row; or if `wide`, with a column for each metric."""
    from pagecommons.results import frames, store

    run = store.load(Path(folder).expanduser())
    return frames.by_trial(run) if wide else frames.samples(run)


def series(folder: str | os.PathLike[str]) -> "DataFrame":
    """Return the counters over time of a run's complete trials, one value a row."""
    from pagecommons.results import frames, store

    return frames.series(store.load(Path(folder).expanduser()))
