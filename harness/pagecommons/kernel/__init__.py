"""Builds kernels: source, series, configuration and modules."""

from pagecommons.kernel.build import (
    FLAVOURS,
    Build,
    Kernel,
    build_kernel,
    rebuild_modules,
    restore_objects,
)

__all__ = ["FLAVOURS", "Build", "Kernel", "build_kernel", "rebuild_modules", "restore_objects"]
