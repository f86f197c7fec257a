"""Builds kernels: source, series, configuration and modules."""

from pagecommons.kernel.build import FLAVOURS, Kernel, build_kernel

__all__ = ["FLAVOURS", "Kernel", "build_kernel"]
