"""Finds Debian's repositories, and how to reach them, in the host's apt configuration."""

import platform
import re

from pagecommons.base import process
from pagecommons.base.errors import PagecommonsError

_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
_FIELDS = "$(ORIGIN)\t$(CODENAME)\t$(COMPONENT)\t$(REPO_URI)"
_TRANSPORT = re.compile(r"Acquire::(https?::|Retries |Check-Valid-Until |Check-Date )", re.I)


def suite() -> str:
    """Return the host's Debian release.  fakechroot needs the guest's C library to match it."""
    try:
        release = platform.freedesktop_os_release()
    except OSError:
        release = {}
    if release.get("ID") != "debian" or "VERSION_CODENAME" not in release:
        raise PagecommonsError(
            "the guests' root file system can only be built on a Debian release, "
            f"and this host runs {release.get('PRETTY_NAME', 'something else')}"
        )
    return release["VERSION_CODENAME"]


def select_sources(targets: str, codename: str) -> list[str]:
    """Return sources.list lines for Debian's own repositories among apt's index targets."""
    wanted = (codename, f"{codename}-updates", f"{codename}-security")
    found: dict[str, str] = {}
    for line in targets.splitlines():
        match line.split("\t"):
            # An installation disc holds few packages, and is seldom still there.
            case ["Debian", name, "main", uri] if name in wanted and not uri.startswith("cdrom:"):
                found.setdefault(name, f"deb [signed-by={_KEYRING}] {uri} {name} main")
    if codename not in found:
        raise PagecommonsError(
            f"apt knows no repository of Debian {codename}: "
            "check its sources, and run `apt-get update` as root"
        )
    return list(found.values())


def sources(codename: str) -> list[str]:
    """Return sources.list lines for the mirrors that the host uses."""
    targets = process.run(["apt-get", "indextargets", "--format", _FIELDS, "Identifier: Packages"])
    return select_sources(targets.stdout, codename)


def transport_options() -> list[str]:
    """Return the host's apt.conf lines about proxies and the like, which mmdebstrap ignores."""
    lines = process.run(["apt-config", "dump"]).stdout.splitlines()
    return [line for line in lines if _TRANSPORT.match(line)]
