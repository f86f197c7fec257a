"""Divides a night's hours among its stages."""

import math
from collections.abc import Sequence

from pagecommons.nightly.night import STAGES

_WEIGHTS = {"tests": 3, "soak": 2, "mutants": 1, "experiments": 4}


def share(stage: str, stages: Sequence[str], seconds_left: float) -> float:
    """Return a stage's part of the time that is left.  What one does not use passes on.

    Nothing can run without the builds, so they take what they need.
    """
    if stage not in _WEIGHTS or seconds_left == math.inf:
        return seconds_left
    to_come = [each for each in STAGES[STAGES.index(stage) :] if each in stages]
    return seconds_left * _WEIGHTS[stage] / sum(_WEIGHTS[each] for each in to_come)
