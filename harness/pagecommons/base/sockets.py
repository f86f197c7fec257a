"""Connects to Unix sockets in folders of any depth: a socket's own path may not reach 108 bytes."""

import os
import socket
from pathlib import Path

_TIMEOUT_S = 10


def connect(path: Path) -> socket.socket:
    """Return a connection to the socket at `path`."""
    folder = os.open(path.parent, os.O_PATH)
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(_TIMEOUT_S)
        connection.connect(f"/proc/self/fd/{folder}/{path.name}")
    except OSError:
        connection.close()
        raise
    finally:
        os.close(folder)
    return connection
