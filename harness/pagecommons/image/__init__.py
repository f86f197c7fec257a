"""The guests' file systems: Debian's packages on one disk, and our own files on another."""

from pagecommons.image.build import Image, build_image, host_image, local_disk

__all__ = ["Image", "build_image", "host_image", "local_disk"]
