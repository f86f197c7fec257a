"""A run's folder: run.json, samples.csv, and a folder for each trial."""

import csv
import fcntl
import io
import itertools
import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import quote

from pagecommons.base import textfile
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.results import shape

# Raised only when a key or column goes, or changes its meaning.
FORMAT = 1

_RECORD = "run.json"
_SAMPLES = "samples.csv"
_SUMMARY = "summary.txt"
_TRIALS = "trials"
_SETUP = "setup"

# A spreadsheet takes a cell that starts with one of these for a formula, unless an apostrophe
# comes first.  A leading apostrophe gets one too, so that reading can always remove one.
_NEEDS_APOSTROPHE = ("=", "+", "-", "@", "\t", "\r", "'")


class Sample(NamedTuple):
    """A row of samples.csv."""

    experiment: str
    case: str
    variant: str
    repeat: int
    vm: str
    metric: str
    value: float
    unit: str


class Point(NamedTuple):
    """A row of a trial's series.csv."""

    time_s: float
    vm: str
    counter: str
    value: int


@dataclass(frozen=True)
class Run:
    """A stored run."""

    path: Path
    record: dict[str, Any]
    samples: list[Sample]


class RunFolder:
    """A run that is being written.  It is complete on disk after every call."""

    def __init__(self, path: Path) -> None:
        """Claim `path`.  Of two commands that try, one gets FileExistsError."""
        self.path = path
        self.record: dict[str, Any] = {"format": FORMAT}
        self.summary = ""
        with (path / _SAMPLES).open("x", encoding="utf-8", newline="") as stream:
            stream.write(_csv([Sample._fields]))

    @classmethod
    def reopen(cls, run: Run, samples: Iterable[Sample]) -> Self:
        """Go on writing a stored run, which keeps only these samples."""
        folder = cls.__new__(cls)
        folder.path, folder.record, folder.summary = run.path.absolute(), dict(run.record), ""
        with _reported(run.path):
            textfile.replace(run.path / _SAMPLES, _csv([Sample._fields, *samples]))
        return folder

    def update(self, **keys: Any) -> None:
        """Set keys of run.json."""
        self.record.update(keys)
        partial = self.path / f"{_RECORD}.partial"
        _write(partial, "w", json.dumps(self.record, indent=2, allow_nan=False) + "\n")
        with _reported(self.path / _RECORD):
            partial.replace(self.path / _RECORD)

    def add_samples(self, samples: Iterable[Sample]) -> None:
        """Append one trial's samples, in one write."""
        _write(self.path / _SAMPLES, "a", _csv(samples))

    def write_summary(self, text: str) -> None:
        """Keep the run's table."""
        self.summary = text
        _write(self.path / _SUMMARY, "w", text)

    def trial_folder(self, case: str, variant: str, repeat: int) -> Path:
        """Create the folder of a trial's consoles, raw output and time series."""
        return self._folder(_TRIALS, file_name(case), file_name(variant), str(repeat))

    def setup_folder(self, name: str) -> Path:
        """Create a folder for the logs of a step that precedes the trials."""
        return self._folder(_SETUP, file_name(name))

    def copy_logs(self, other: Path, name: str) -> None:
        """Take over another run's trials' folders, and its other logs as the step `name`."""
        with _reported(self.path):
            if (other / _TRIALS).is_dir():
                shutil.copytree(other / _TRIALS, self.path / _TRIALS, dirs_exist_ok=True)
            if (other / _SETUP).is_dir():
                shutil.copytree(other / _SETUP, self.setup_folder(name), dirs_exist_ok=True)

    def _folder(self, *parts: str) -> Path:
        folder = self.path.joinpath(*parts)
        with _reported(folder):
            folder.mkdir(parents=True, exist_ok=True)
        return folder


def file_name(name: str) -> str:
    """Return one path component that stands for `name` and for no other."""
    quoted = quote(name, safe="", errors="surrogateescape")
    return f"%2E{quoted[1:]}" if quoted.startswith(".") else quoted


def now() -> str:
    """Return the time as run.json writes it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def check_free(
    path: Path, names: Iterable[str] = (_RECORD, _SAMPLES, _SUMMARY, _TRIALS, _SETUP)
) -> None:
    """Refuse a folder that cannot be written, or in which a run would overwrite something."""
    with _reported(path):
        for name in names:
            if os.path.lexists(path / name):
                raise InputError(f"{path} already holds {name}; choose another folder with --out")
        nearest = next(part for part in (path, *path.absolute().parents) if part.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot write results to {path}: {nearest} is not a writable folder; "
            "choose another with --out"
        )


@contextmanager
def held(path: Path) -> Iterator[None]:
    """Keep other commands from resuming a run while this one writes it."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another command is still writing {path}") from None
        except OSError:
            pass  # NFS cannot lock a folder.
        yield
    finally:
        os.close(descriptor)


def create_at(path: Path) -> RunFolder:
    """Start a run in the folder that the user chose."""
    check_free(path)
    with _reported(path):
        path.mkdir(parents=True, exist_ok=True)
        return RunFolder(path.absolute())


def create_under(parent: Path, experiment: str) -> RunFolder:
    """Start a run in a new folder, named after the time and the experiment."""
    with _reported(parent):
        return RunFolder(new_folder(parent, experiment))


def new_folder(parent: Path, name: str) -> Path:
    """Create a folder that is this command's alone, named after the time and `name`."""
    stem = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{file_name(name)[:100]}"
    names = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
    with _reported(parent):
        parent.mkdir(parents=True, exist_ok=True)
        while True:
            path = parent / next(names)
            try:
                path.mkdir()
            except FileExistsError:
                continue
            return path.absolute()


def write_series(folder: Path, points: Iterable[Point]) -> None:
    """Write a trial's time series."""
    _write(folder / "series.csv", "w", _csv([Point._fields, *sorted(points)]))


def load(path: Path) -> Run:
    """Return the run in a folder that the user named, or say what is wrong with it."""
    if not (path / _RECORD).is_file():
        lack = f"it has no {_RECORD}" if path.is_dir() else "there is no such folder"
        raise InputError(f"{path} is not a run: {lack}")
    with _readable(path / _RECORD):
        record = json.loads((path / _RECORD).read_bytes())
        version = record.get("format") if isinstance(record, dict) else None
        if version != FORMAT:
            raise ValueError(f"this version reads format {FORMAT}, not {version!r}")
        if problem := shape.mistake(record):
            raise ValueError(problem)
    with _readable(path / _SAMPLES):
        data = (path / _SAMPLES).read_bytes()
        if record["status"] == "running":
            data = data[: data.rfind(b"\n") + 1]  # A power cut may have torn the last line.
        return Run(path, record, _checked_samples(data.decode("utf-8-sig"), record["metrics"]))


def _checked_samples(text: str, metrics: Mapping[str, object]) -> list[Sample]:
    reader = csv.DictReader(io.StringIO(text, newline=""))
    if not set(reader.fieldnames or ()) >= set(Sample._fields):
        raise ValueError(f"its first line should be {','.join(Sample._fields)}")
    samples: dict[tuple[object, ...], Sample] = {}
    for row in reader:
        try:
            if None in row or None in row.values():
                raise ValueError("it has the wrong number of cells")
            sample = _sample(row)
            if not math.isfinite(sample.value):
                raise ValueError(f"{sample.value} is no measurement")
            if sample.metric not in metrics:
                raise ValueError(f"{_RECORD} has no metric {sample.metric!r}")
            if samples.setdefault(sample[1:6], sample) is not sample:
                raise ValueError("that trial already has a value for that metric")
        except ValueError as error:
            raise ValueError(f"line {reader.line_num}: {error}") from None
    return list(samples.values())


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def read_record(path: Path) -> dict[str, Any]:
    """Return the run.json of a run's folder."""
    record: dict[str, Any] = json.loads((path / _RECORD).read_text(encoding="utf-8"))
    return record


def read_samples(path: Path) -> list[Sample]:
    """Return the samples of a run's folder, with names as the experiment file spells them."""
    with (path / _SAMPLES).open(encoding="utf-8", newline="") as stream:
        return [_sample(row) for row in csv.DictReader(stream)]


def _sample(row: Mapping[str, str]) -> Sample:
    cells: dict[str, Any] = {name: row[name].removeprefix("'") for name in Sample._fields}
    cells.update(repeat=int(row["repeat"]), value=float(row["value"]))
    return Sample(**cells)


def _csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_NEEDS_APOSTROPHE) else value


def _write(path: Path, mode: str, text: str) -> None:
    with _reported(path), path.open(f"{mode}b") as stream:
        stream.write(text.encode(errors="replace"))
        stream.flush()
        os.fsync(stream.fileno())


@contextmanager
def _reported(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PagecommonsError(f"cannot write results to {path}: {error.strerror}") from error
