"""Unix sockets in folders of any depth: a socket's own path may not reach 108 bytes."""

from pathlib import Path

from pagecommons.base.sockets import connect

__all__ = ["connect", "from_inside"]


def from_inside(path: Path) -> str:
    """Return a short name of `path` for a process that runs in its folder."""
    # Not a relative path, which nbdkit would expand.
    return f"/proc/self/cwd/{path.name}"
