"""Writes what a night leaves to be read: its record, JUnit XML, a summary and the trend page."""

from contextlib import suppress
from pathlib import Path

from pagecommons.base import junit, textfile
from pagecommons.base.errors import InputError
from pagecommons.nightly import summary, trend
from pagecommons.nightly.history import TREND, History
from pagecommons.nightly.night import Entry, Night, Status
from pagecommons.results import page

JUNIT = "junit.xml"
SUMMARY = "summary.md"

_RESULTS: dict[Status, junit.Result] = {
    "passed": "passed",
    "regressed": "failure",
    "failed": "failure",
    "incomparable": "error",
    "broken": "error",
    "cut short": "skipped",
    "not run": "skipped",
}


def write(history: History, night: Night) -> None:
    """Bring a night's own files up to date."""
    folder = history.folder(night.number)
    history.save(night)
    junit.write(folder / JUNIT, _suites(folder, night))
    textfile.replace(folder / SUMMARY, summary.render(night).encode(errors="replace"))


def write_trend(history: History) -> None:
    """Draw the latest nights."""
    nights = [history.load(number) for number in history.numbers()[-trend.NIGHTS :]]
    page.write(history.path / TREND, trend.render(nights, history.index.baselines))


def cases_of(folder: Path, entry: Entry) -> list[junit.Case]:
    """Return the tests or mutants that a step has reported on."""
    with suppress(InputError):
        return junit.read(folder / entry.junit) if entry.junit else []
    return []


def _suites(folder: Path, night: Night) -> dict[str, list[junit.Case]]:
    suites: dict[str, list[junit.Case]] = {}
    for entry in night.entries:
        inner = cases_of(folder, entry)
        text = filter(None, [entry.details or entry.message, *entry.notes, entry.log])
        whole = junit.Case(
            f"nightly.{entry.stage}",
            entry.name,
            _RESULTS[entry.status],
            f"{entry.status}: {entry.message}",
            "\n".join(text),
            0 if inner else entry.seconds,
        )
        suites.setdefault(entry.stage, []).extend([whole, *inner])
    if night.state != "complete" or (night.verdict != "passed" and not night.troubles):
        why = summary.headline(night)
        suites["night"] = [junit.Case("nightly", "the night", "error", night.verdict, why)]
    return suites
