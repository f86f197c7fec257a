"""The kernels, image and accelerator of a run."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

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
    # The kernels that variants and inner guests name, by flavour.
    named: Mapping[str, Kernel] = field(default_factory=dict)
    # Whether each trial saves its guests' tracepoints and a profile.
    trace: bool = False

    @property
    def kernels(self) -> dict[str, Kernel]:
        """Every kernel of the run, by flavour."""
        return {self.kernel.flavour: self.kernel, **self.named}

    def on(self, flavour: str | None) -> Self:
        """Return the testbed for a variant that names this kernel, or none."""
        return self if flavour is None else replace(self, kernel=self.kernels[flavour])

    def start(self, specs: Sequence[GuestSpec], logs: Path) -> AbstractContextManager[Cluster]:
        """Boot fresh guests, whose consoles go to `logs`."""
        kernels = list(self.kernels.values())
        return machine.start(specs, self.kernel, self.image, self.accelerator, logs, kernels)


@dataclass(frozen=True)
class Kernels:
    """A testbed's kernels, apart from any machine."""

    kernel: Kernel
    named: Mapping[str, Kernel]

    @property
    def by_flavour(self) -> dict[str, Kernel]:
        """All of them."""
        return {self.kernel.flavour: self.kernel, **self.named}

    @property
    def hashes(self) -> set[tuple[str, str]]:
        """What tells them from another build."""
        return {(each.kernel_hash, each.modules_hash) for each in self.by_flavour.values()}
