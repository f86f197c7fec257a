"""Where the project's own files are."""

from pathlib import Path


def root() -> Path:
    """Return the checkout: the folder with kernel-patches/, module/ and vm-images/."""
    return Path(__file__).resolve().parents[3]
