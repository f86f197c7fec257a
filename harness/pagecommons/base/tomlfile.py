"""Parses the TOML that users write, with advice on their slips."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pagecommons.base.errors import InputError


def parse(path: Path, text: str) -> dict[str, Any]:
    """Return the table in `text`, which was read from `path`."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: values are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_quote(text, str(error))}") from None


def _quote(text: str, complaint: str) -> str:
    """Return the line that tomllib complains of, and advice on the commonest slips."""
    if not (found := re.search(r"at line (\d+)", complaint)):
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()[:200]
    advice = ""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        advice = "\nUse straight quotes."
    elif "\u00a0" in line:
        advice = "\nThe line has a no-break space: use a plain one."
    elif line.startswith("```"):
        advice = "\nRemove the lines of backticks, which are Markdown's."
    elif re.search(r"=\s*[\d.]*\s*[A-Za-z]", line):
        advice = '\nNames, sizes and durations go in quotes, as in memory = "512 MiB".'
    return f"\n    {line}{advice}"
