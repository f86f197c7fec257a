"""Divides a night's hours among its stages, and says whose turn it is within each."""

import math
from collections.abc import Sequence
from itertools import chain, zip_longest

from pagecommons.nightly.history import Turn
from pagecommons.nightly.night import STAGES, TROUBLES

_WEIGHTS = {"tests": 3, "soak": 2, "mutants": 1, "experiments": 4}


def share(stage: str, stages: Sequence[str], seconds_left: float) -> float:
    """Return a stage's part of the time that is left.  What one does not use passes on.

    Nothing can run without the builds, so they take what they need.
    """
    if stage not in _WEIGHTS or seconds_left == math.inf:
        return seconds_left
    to_come = [each for each in STAGES[STAGES.index(stage) :] if each in stages]
    return seconds_left * _WEIGHTS[stage] / sum(_WEIGHTS[each] for each in to_come)


def order(last_turns: Sequence[Turn | None]) -> list[int]:
    """Return the positions of a stage's steps, the one that has waited longest first.

    Every second place goes to one that was in trouble: it is soon tried again, and starves none.
    """
    waiting = sorted(enumerate(last_turns), key=lambda pair: pair[1].order if pair[1] else 0)
    troubled = [place for place, turn in waiting[1:] if turn and turn.status in TROUBLES]
    others = [place for place, _ in waiting if place not in troubled]
    return [place for place in chain(*zip_longest(others, troubled)) if place is not None]
