"""A night in Markdown."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from pagecommons.nightly import judge
from pagecommons.nightly.night import UNFINISHED, Entry, Night, tally
from pagecommons.results.table import number

# An underscore inside a word, as in a metric's name, means nothing to Markdown.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])")
# A CI server shows a summary of up to a mebibyte.
_DETAILS_LETTERS = 4000


def render(night: Night) -> str:
    """Return the summary: what went wrong first, then what ran and what did not."""
    parts = [
        [f"# Night {night.number}: {night.verdict}"],
        [_text(headline(night))],
        [_text(setting(night))],
        *_troubles(night),
        *_shifts(night),
        *_steps(night),
        *_left_out(night),
        *_notes(night),
    ]
    return "\n\n".join("\n".join(lines) for lines in parts) + "\n"


def headline(night: Night) -> str:
    """Return a sentence or two on how the steps ended."""
    said = f"Steps: {tally(night.entries)}."
    if night.state == "complete" and night.idle_stages:
        said += f" Nothing was finished of the {', the '.join(night.idle_stages)}."
    if unsettled := [f"{e.title} ({e.unsettled})" for e in night.entries if e.unsettled]:
        said += f" Still to be run again: {', '.join(unsettled)}."
    return said


def setting(night: Night) -> str:
    """Return a sentence on what was asked for, and when."""
    commit = f" on commit {night.commit}" if night.commit else ""
    budget = f" of a budget of {night.budget_hours:g} h" if night.budget_hours else ""
    return (
        f"Started at {night.started}{commit}, and took {duration(night.seconds)}{budget}. "
        f"Scale {night.scale}, {night.repeats} repeats, accelerator {night.accel}."
    )


def duration(seconds: float) -> str:
    """Return a length of time for people to read."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _troubles(night: Night) -> Iterator[list[str]]:
    for entry in night.troubles:
        yield [f"## {entry.status.capitalize()}: {_text(entry.title)}"]
        yield [_text(entry.message)]
        # A regression's figures are in the table of changes.
        if entry.details not in ("", entry.message) and entry.status != "regressed":
            details = entry.details[:_DETAILS_LETTERS]
            fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", details))])
            yield [fence, details, fence]
        if entry.log:
            yield [f"Log: {_text(entry.log)}"]


def _shifts(night: Night) -> Iterator[list[str]]:
    rows = [
        (
            *(entry.name, shift.variant, shift.vm, f"{shift.metric} ({shift.unit})"),
            *(number(shift.base), number(shift.new), judge.ratio(shift), shift.verdict),
        )
        for verdict in ("worse", "better")
        for entry in night.entries
        for shift in entry.shifts
        if shift.verdict == verdict
    ]
    if rows:
        yield ["## Changes from the baseline"]
        heads = ("Case", "Variant", "Guest", "Metric", "Baseline", "Tonight", "Ratio", "Verdict")
        yield _table(heads, rows)


def _steps(night: Night) -> Iterator[list[str]]:
    begun = [entry for entry in night.entries if entry.log or entry.status not in UNFINISHED]
    if begun:
        yield ["## What ran"]
        rows = ((e.title, e.status, duration(e.seconds), e.message) for e in begun)
        yield _table(("Step", "Result", "Took", "Remark"), rows)


def _left_out(night: Night) -> Iterator[list[str]]:
    by_reason: dict[str, list[Entry]] = defaultdict(list)
    for entry in night.entries:
        if entry.status in UNFINISHED:
            by_reason[f"{entry.status.capitalize()}, as {entry.message}"].append(entry)
    lines = [f"{why}: {', '.join(e.title for e in entries)}" for why, entries in by_reason.items()]
    lines += [f"Not asked for: {what}" for what in night.omitted]
    if lines:
        yield ["## What did not run"]
        yield [f"- {_text(line)}" for line in lines]


def _notes(night: Night) -> Iterator[list[str]]:
    # Most are the same for every case, such as that the kernel has changed.
    by_note = defaultdict(list)
    for entry in night.entries:
        for note in entry.notes:
            by_note[note].append(entry.title)
    if by_note:
        yield ["## Notes"]
        yield [f"- {_text(', '.join(titles))}: {_text(note)}" for note, titles in by_note.items()]


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    lines = [f"| {' | '.join(map(_text, row))} |" for row in (heads, *rows)]
    return [lines[0], "|" + "---|" * len(heads), *lines[1:]]


def _text(text: str) -> str:
    """Return text on one line, with nothing in it that Markdown would act on."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
