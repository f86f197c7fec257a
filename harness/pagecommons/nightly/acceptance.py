"""Makes a night's runs the baseline, at someone's word."""

from collections.abc import Sequence
from pathlib import PurePath

from pagecommons.base.errors import InputError, suggest
from pagecommons.nightly import reports
from pagecommons.nightly.history import History
from pagecommons.nightly.night import Entry, Night


def accept(history: History, number: int | None, names: Sequence[str]) -> tuple[Night, list[Entry]]:
    """Accept the good runs of a night, by default the latest: all, or those that `names` choose."""
    kept = history.numbers()
    if not kept:
        raise InputError(f"{history.path} holds no night")
    if number is not None and number not in kept:
        raise InputError(f"night {number} is not kept; the first is {kept[0]}, the last {kept[-1]}")
    night = history.load(kept[-1] if number is None else number)
    good = [entry for entry in night.entries if entry.run]
    if not good:
        raise InputError(f"night {night.number} has no good run; choose another with --night")
    for name in names:
        if not any(_means(name, entry) for entry in good):
            hint = suggest(name, (entry.name for entry in good))
            raise InputError(f"night {night.number} has no good run of {name!r}. {hint}")
    chosen = [entry for entry in good if not names or any(_means(name, entry) for name in names)]
    for entry in chosen:
        history.accept(night, entry)
    reports.write_trend(history)
    return night, chosen


def _means(name: str, entry: Entry) -> bool:
    """Tell whether NAME or NAME:CASE chooses an entry.  NAME may be a file, as for `nightly`."""
    experiment, _, case = entry.name.partition(":")
    first = name.removesuffix(f":{case}")
    return experiment in (first, PurePath(first).name.removesuffix(".toml"))
