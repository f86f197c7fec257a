"""Folders that list what we wrote in them, so that removing one spares what others have added."""

import json
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from pagecommons.base import textfile
from pagecommons.base.errors import InputError

LIST = "files.json"


def seal(folder: Path) -> None:
    """Claim all that is now in a folder."""
    textfile.replace(folder / LIST, json.dumps(_contents(folder), indent=0) + "\n")


def is_sealed(folder: Path) -> bool:
    """Tell whether a folder has its list."""
    return (folder / LIST).is_file()


def remove(folder: Path, last: Collection[str] = ()) -> None:
    """Remove what was claimed, and the folders which that leaves empty.

    The files in `last` go after the others, so that an interrupted removal can be taken up.
    """
    try:
        claimed = set(json.loads((folder / LIST).read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{folder} stays, since its {LIST} cannot be read: {error}") from error
    # Only what a walk finds, so that no entry of the list can lead out of the folder.
    found = [name for name in _contents(folder) if name in claimed and name != LIST]
    for name in sorted(found, key=lambda name: name in last):
        path = folder / name
        if path.is_symlink() or not path.is_dir():
            path.unlink()
        elif not any(path.iterdir()):
            path.rmdir()
    (folder / LIST).unlink()
    with suppress(OSError):
        folder.rmdir()


def _contents(folder: Path) -> list[str]:
    """Return every path within, each before its folder, and follow no link."""
    return [
        os.path.relpath(Path(parent, name), folder)
        for parent, folders, files in os.walk(folder, topdown=False)
        for name in (*files, *folders)
    ]
