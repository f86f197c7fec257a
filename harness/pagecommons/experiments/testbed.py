"""The kernel, image and accelerator that all guests of a run have in common."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from pagecommons import machine
from pagecommons.image import Image
from pagecommons.kernel import Kernel
from pagecommons.machine import Cluster, GuestSpec


@dataclass(frozen=True)
class Testbed:
    """What guests boot, and on what."""

    kernel: Kernel
    image: Image
    accelerator: str

    def start(self, specs: Sequence[GuestSpec], logs: Path) -> AbstractContextManager[Cluster]:
        """Boot fresh guests, whose consoles go to `logs`."""
        return machine.start(specs, self.kernel, self.image, self.accelerator, logs)
