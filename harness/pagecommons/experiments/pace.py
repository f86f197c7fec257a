"""Times a fixed piece of work on the host, whose speed drifts if it is shared.

Stored runs are compared by this figure: other work would need another key in run.json.
"""

import math
import time
from collections.abc import Callable

from pagecommons.base.units import MIB

_HALF = 16 * MIB


def measure() -> float:
    """Return the geometric mean of the milliseconds that computing and copying take."""
    return round(1000 * math.sqrt(_seconds(_compute) * _seconds(_copy)), 2)


def _seconds(work: Callable[[], None]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _compute() -> None:
    table = {}
    for number in range(600_000):
        table[number * 7919 % 4099] = number


def _copy() -> None:
    memory = bytearray(2 * _HALF)
    for _ in range(8):
        memory[:_HALF] = memory[_HALF:]
