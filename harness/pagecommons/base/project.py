"""Where the project's own files are, in a checkout or in an installed copy."""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parents[1]
# In a wheel, this holds all of the checkout but the harness.
BUNDLE = PACKAGE / "files"
# The variable that names the checkout whose files an installed copy uses in place of those.
CHECKOUT = "PAGECOMMONS_CHECKOUT"


def installed() -> bool:
    """Return whether this code came from a wheel, and so has no checkout around it."""
    return BUNDLE.is_dir()


def root() -> Path:
    """Return the folder with kernel-patches/, module/ and vm-images/.  It may be read-only."""
    return Path(os.environ.get(CHECKOUT) or BUNDLE) if installed() else PACKAGE.parents[1]


def home() -> Path:
    """Return a folder that tells this copy of the program from others, whatever it builds."""
    return BUNDLE if installed() else root()


def results() -> Path:
    """Return the folder that runs go to by default."""
    if installed() and (root() == BUNDLE or not Path.cwd().is_relative_to(root())):
        return Path.cwd() / "results"
    return root() / "results"


def name() -> str:
    """Return what the user types to run a task."""
    return "pagecommons" if installed() else "./invoke"


def reword(text: str) -> str:
    """Return a message whose commands start with `name()`, where they started with ./invoke."""
    return re.sub(r"(?<![\w./])\./invoke\b", name(), text) if "./invoke" in text else text


def command() -> list[str]:
    """Return the words that run this program again, as a child with our environment."""
    return [sys.executable, "-P", "-m", "pagecommons"]


def release() -> dict[str, Any]:
    """Return an installed copy's `version`, and its `commit` if it came from a Git URL.

    Both are None in a checkout, where Git knows better.
    """
    from importlib import metadata

    found = metadata.distributions(name="pagecommons", path=[str(PACKAGE.parent)])
    distribution = next(iter(found), None) if installed() else None
    if distribution is None:
        return {"version": None, "commit": None}
    origin = json.loads(distribution.read_text("direct_url.json") or "{}")
    return {"version": distribution.version, "commit": origin.get("vcs_info", {}).get("commit_id")}
