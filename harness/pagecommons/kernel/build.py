"""Turns a source, the series, fragments and module/ into a kernel that guests can boot."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

FLAVOURS = ("perf", "debug", "stock")


@dataclass(frozen=True)
class Kernel:
    """A built kernel.  A later build never changes its image or its modules."""

    flavour: str
    release: str
    source_version: str
    bzimage: Path
    vmlinux: Path
    modules: Path
    source: Path
    series_hash: str
    config_hash: str
    modules_hash: str
    kernel_hash: str


def build_kernel(
    flavour: str = "perf", source: Path | None = None, configs: Sequence[Path] = ()
) -> Kernel:
    """Return a kernel, having built whatever the cache lacks."""
    raise NotImplementedError
