"""What a workload or a system declares about a figure that it yields."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Metric:
    """A figure's unit, and which way is better."""

    unit: str
    better: Literal["higher", "lower"]
    timed: bool = False  # depends on the machine's speed, unlike a counter
