"""Runs KUnit suites in a guest, and reads their results, which are in KTAP."""

from __future__ import annotations

import re
import shlex
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pagecommons.base import process
from pagecommons.base.errors import PagecommonsError

if TYPE_CHECKING:
    from pagecommons.machine import Guest

_RESULTS = "/sys/kernel/debug/kunit"
_TIMEOUT_S = 600
_INDENT = "    "
_PLAN = re.compile(r"1\.\.([0-9]{1,9})")
_RESULT = re.compile(r"(ok|not ok) [0-9]+ (?:- )?(.*?)(?: # (SKIP)\b.*)?")


class KUnitError(PagecommonsError):
    """A suite did not pass whole."""


@dataclass(frozen=True)
class Case:
    """One test of a suite."""

    name: str
    outcome: str
    """passed, failed or skipped.  It is skipped if any of its parameters was."""
    log: str
    """What KUnit printed for it, with its result."""


def parse(text: str) -> tuple[int, list[Case]]:
    """Return how many cases the results of one suite announce, and those that they hold."""
    planned = 0
    cases: list[Case] = []
    log: list[str] = []
    for line in text.split("\n"):
        log.append(line)
        # The suite is indented once, and the parameters of a case twice.
        if not line.startswith(_INDENT):
            continue
        if not (planned or cases) and (plan := _PLAN.fullmatch(line[len(_INDENT) :])):
            planned, log = int(plan[1]), []
        elif result := _RESULT.fullmatch(line[len(_INDENT) :]):
            cases.append(Case(result[2], _outcome(log), "\n".join(log)))
            log = []
    return planned, cases


def _outcome(log: list[str]) -> str:
    results = [found for line in log if (found := _RESULT.fullmatch(line.strip()))]
    if any(result[1] == "not ok" for result in results):
        return "failed"
    return "skipped" if any(result[3] for result in results) else "passed"


def verify(suite: str, text: str) -> list[Case]:
    """Return the cases in a suite's results, or raise unless there are some and all passed."""
    planned, cases = parse(text)
    if bad := [case for case in cases if case.outcome != "passed"]:
        reports = (f"{suite}: {case.name} {case.outcome}:\n{case.log}" for case in bad)
        raise KUnitError("\n".join(reports))
    if not cases or len(cases) != planned:
        problem = f"ran {len(cases)} of {planned} cases"
    elif not text.endswith(f"\nok 1 {suite}\n"):
        problem = "did not end well"
    else:
        return cases
    raise KUnitError(f"{suite} {problem}:\n{process.tail(text)}")


def run(guest: Guest, module: str) -> dict[str, str]:
    """Load a module, which runs its suites, and unload it.  Return their results by name."""
    name = shlex.quote(module)
    script = f"""
        shopt -s nullglob
        modprobe --first-time {name} && cd {_RESULTS} || exit
        for suite in *; do printf '%s\\0%s\\n\\0' "$suite" "$(<"$suite/results")"; done
        rmmod {name}
    """
    fields = guest.run(script, timeout=_TIMEOUT_S).stdout.split("\0")
    return dict(zip(fields[::2], fields[1::2], strict=False))


def check(guest: Guest, module: str, *suites: str) -> list[Case]:
    """Run a module's suites, which must include those named, and raise unless all pass."""
    results = run(guest, module)
    if missing := [suite for suite in suites if suite not in results]:
        found = ", ".join(results) or "none"
        raise KUnitError(f"{module} has no suite {', '.join(missing)}; it has {found}")
    return [case for suite, text in results.items() for case in verify(suite, text)]
