"""A history's folder: its nights, the baseline of each case, and whose turn it is."""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from pagecommons.base import textfile, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.nightly import owned
from pagecommons.nightly.night import FORMAT, TROUBLES, UNFINISHED, Entry, Night, Status, Stored
from pagecommons.results import store

TREND = "trend.html"
LATEST = "latest"

_INDEX = "history.json"
_NIGHT = "night.json"
_NIGHTS = "nights"
_BASELINE = "baseline"

S = TypeVar("S", bound=Stored)


class Turn(Stored):
    """The last time that a step had its chance.  Later turns have a higher `order`.

    `status` and `night` are of the last trouble, for as long as no later turn is finished.
    """

    order: int
    night: int
    seconds: float
    status: Status


class Index(Stored):
    """What outlasts the nights, by scale and then by step."""

    format: int = FORMAT
    last_night: int
    baselines: dict[str, dict[str, int]]
    """The night that each case's baseline came from."""
    turns: dict[str, dict[str, Turn]]


def check(path: Path) -> None:
    """Refuse a folder that is neither a sound history nor free to become one."""
    if os.path.lexists(path / _INDEX):
        _read(Index, path / _INDEX)
        return
    for name in (_NIGHTS, _BASELINE, TREND, LATEST):
        if os.path.lexists(path / name):
            raise InputError(
                f"{path} holds {name} but no {_INDEX}, so it is damaged or not a history. "
                "Restore that file, or choose another folder."
            )
    nearest = next(part for part in (path, *path.absolute().parents) if os.path.lexists(part))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot keep a history in {path}: {nearest} is not a writable folder")


@contextmanager
def locked(path: Path, create: bool = False) -> Iterator["History"]:
    """Yield a history that no other command may change meanwhile."""
    check(path)
    if create:
        path.mkdir(parents=True, exist_ok=True)
    elif not (path / _INDEX).exists():
        raise InputError(f"{path} is not a history: `nightly --history` makes one")
    with (path / ".lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PagecommonsError(
                f"another command is using the history {path}; try again when it has ended"
            ) from None
        if not (path / _INDEX).exists():
            _write(Index(last_night=0, baselines={}, turns={}), path / _INDEX)
        yield History(path.absolute())


class History:
    """A history whose lock is held.  It is whole on disk after every call."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.index = _read(Index, path / _INDEX)

    def folder(self, number: int) -> Path:
        """Return where a night's files are."""
        return self.path / _NIGHTS / f"{number:04}"

    def numbers(self) -> list[int]:
        """Return the nights that are kept, the oldest first."""
        names = (found.parent.name for found in self.path.glob(f"{_NIGHTS}/*/{_NIGHT}"))
        numbers = {int(name) for name in names if name.isascii() and name.isdigit()}
        ours = (n for n in numbers if not self.folder(n).is_symlink())
        return sorted(n for n in ours if (self.folder(n) / _NIGHT).exists())

    def load(self, number: int) -> Night:
        """Return a night that is kept."""
        path = self.folder(number) / _NIGHT
        night = _read(Night, path, f"move {path.parent} away")
        # The folder decides, should someone have copied a night.
        night.number = number
        return night

    def new_number(self) -> int:
        """Create the next night's folder."""
        number = max([self.index.last_night, *self.numbers()]) + 1
        while os.path.lexists(self.folder(number)):
            number += 1
        self.index.last_night = number
        self._save_index()
        self.folder(number).mkdir(parents=True)
        return number

    def save(self, night: Night) -> None:
        """Bring a night's record up to date."""
        _write(night, self.folder(night.number) / _NIGHT)

    def point_to(self, night: Night) -> None:
        """Make `latest` lead to a night."""
        partial = self.path / f".{LATEST}.partial"
        partial.unlink(missing_ok=True)
        partial.symlink_to(self.folder(night.number).relative_to(self.path))
        partial.replace(self.path / LATEST)

    def turn(self, scale: str, entry: Entry) -> Turn | None:
        """Return a step's last turn, if it has had one."""
        return self.index.turns.get(scale, {}).get(entry.title)

    def note_turn(self, night: Night, entry: Entry, seconds: float) -> None:
        """Send a step to the back of its queue.  `seconds` is what it should take next time."""
        turns = self.index.turns.setdefault(night.scale, {})
        order = max((turn.order for turn in turns.values()), default=0) + 1
        turn = Turn(order=order, night=night.number, seconds=seconds, status=entry.status)
        last = turns.get(entry.title)
        if last and last.status in TROUBLES and entry.status in UNFINISHED:
            turn.status, turn.night = last.status, last.night
        turns[entry.title] = turn
        self._save_index()

    def baseline(self, scale: str, case: str) -> tuple[int, Path] | None:
        """Return the night that gave a case its baseline, and that run's folder."""
        number = self.index.baselines.get(scale, {}).get(case)
        return None if number is None else (number, self._copy(scale, case, number))

    def accept(self, night: Night, entry: Entry) -> None:
        """Make an entry's run the baseline of its case, as a copy that outlasts the night."""
        assert entry.run is not None
        run = store.load(self.folder(night.number) / entry.run)
        former = self.baseline(night.scale, entry.name)
        copy = self._copy(night.scale, entry.name, night.number)
        shutil.copytree(run.path, copy, dirs_exist_ok=True)
        owned.seal(copy)
        self.index.baselines.setdefault(night.scale, {})[entry.name] = night.number
        turn = self.turn(night.scale, entry)
        if turn and turn.night == night.number:
            turn.status = "passed"
        self._save_index()
        if former and former[1] != copy and former[1].exists():
            _remove(former[1])

    def prune(self, keep: int) -> None:
        """Remove all but the latest nights."""
        for number in self.numbers()[:-keep]:
            _remove(self.folder(number), _NIGHT)

    def _copy(self, scale: str, case: str, number: int) -> Path:
        parts = map(store.file_name, (scale, *case.split(":", 1), f"{number:04}"))
        return self.path.joinpath(_BASELINE, *parts)

    def _save_index(self) -> None:
        _write(self.index, self.path / _INDEX)


def _remove(folder: Path, *last: str) -> None:
    try:
        owned.remove(folder, last)
    except (InputError, OSError) as error:
        ui.warn(str(error))


def _write(record: Stored, path: Path) -> None:
    # Not pydantic's writer, which refuses the surrogates that stand for a path's odd bytes.
    textfile.replace(path, json.dumps(record.model_dump(), indent=1) + "\n")


def _read(kind: type[S], path: Path, remedy: str = "start a history in another folder") -> S:
    try:
        found = json.loads(path.read_bytes())
        version = found.get("format") if isinstance(found, dict) else None
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"{path} has format {version}, and this version reads {FORMAT}")
        if version != FORMAT:
            raise ValueError("it states no format")
        return kind.model_validate(found)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (ValueError, RecursionError) as error:
        problem = str(error)
    raise InputError(f"{path} is damaged ({problem}). Restore it, or {remedy}.")
