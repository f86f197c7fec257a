"""The two runs of `bench --against`: that of the working tree, and in it that of a revision."""

import json
from pathlib import Path

from pagecommons.base import textfile
from pagecommons.kernel.revision import Revision
from pagecommons.results import comparison, comparison_table, store
from pagecommons.results.store import RunFolder

# With fewer, and dozens of figures, only a very steady one could be told from noise.
REPEATS = 5

_BASE = "base"
_TEXT = "comparison.txt"
_JSON = "comparison.json"


def check_free(path: Path) -> None:
    """Refuse a folder in which a comparison would overwrite something."""
    store.check_free(path, (_BASE, _TEXT, _JSON))


def create(new: RunFolder, revision: Revision) -> RunFolder:
    """Start the revision's run, inside a new one."""
    base = store.create_at(new.path / _BASE)
    new.record["against"] = {"revision": revision.name, "commit": revision.commit, "folder": _BASE}
    base.record["base_of"] = ".."
    return base


def conclude(path: Path) -> tuple[comparison.Comparison, str]:
    """Compare the two runs, keep the comparison beside them, and return it with its text."""
    new = store.load(path)
    found = comparison.compare(store.load(path / _BASE), new)
    against = new.record["against"]
    base = f"{against['revision']} ({against['commit'][:12]})"
    text = comparison_table.render(found, base, "the working tree")
    textfile.replace(path / _TEXT, text)
    textfile.replace(path / _JSON, json.dumps(found.record(), indent=2) + "\n")
    return found, text
