"""Fetches Linux from kernel.org, for hosts that have no Debian package of it."""

import hashlib
import http.client
import os
import re
import shutil
import urllib.request
from pathlib import Path

from pagecommons.base import cache, ui
from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import format_size

_KERNEL_ORG = "https://cdn.kernel.org/pub/linux/kernel/v6.x"
_CHECKSUM = re.compile(r"^([0-9a-f]{64})  (linux-6\.12\.(\d+)\.tar\.xz)$", re.MULTILINE)
_TIMEOUT_S = 60


def newest_tarball() -> Path:
    """Return the newest 6.12.y tarball, checked against the published SHA-256 sums."""
    site = (os.environ.get("PAGECOMMONS_KERNEL_URL") or _KERNEL_ORG).rstrip("/")
    sums = cache.directory("downloads") / "sha256sums.asc"
    _fetch(f"{site}/{sums.name}", sums)
    releases = _CHECKSUM.findall(sums.read_text(errors="replace"))
    if not releases:
        raise PagecommonsError(f"{site}/{sums.name} lists no Linux 6.12.y")
    expected, name, _ = max(releases, key=lambda release: int(release[2]))

    def make(entry: Path) -> None:
        _fetch(f"{site}/{name}", entry / name)
        with (entry / name).open("rb") as stream:
            actual = hashlib.file_digest(stream, "sha256").hexdigest()
        if actual != expected:
            raise PagecommonsError(f"{site}/{name} has the SHA-256 sum {actual}, not {expected}")

    return cache.entry("downloads", cache.key(expected), make) / str(name)


def _fetch(url: str, path: Path) -> None:
    try:
        with (
            path.open("wb") as stream,
            ui.step(f"Downloading {path.name}", lambda: format_size(path.stat().st_size)),
            urllib.request.urlopen(url, timeout=_TIMEOUT_S) as response,
        ):
            shutil.copyfileobj(response, stream)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise PagecommonsError(
            f"cannot download {url}: {error}. "
            "Install Debian's linux-source-6.12, or give a tarball with --source."
        ) from error
