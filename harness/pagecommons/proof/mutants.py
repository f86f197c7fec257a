"""Mutants: the debug kernel with one of its guards disabled, and the tests that notice."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

from pagecommons.base.errors import InputError, PagecommonsError, suggest

GUARDS = "/sys/kernel/debug/cleancache/guards"


class Outcome(Enum):
    """How one run of a test ended."""

    PASSED = "passed"
    WRONG_BYTES = "wrong bytes"
    KERNEL_REPORT = "kernel report"
    HANG = "hang"
    ASSERTION = "other assertion"
    ERROR = "error"
    """It did not get as far as a verdict: its set-up failed, or one of its commands."""

    @property
    def caught(self) -> bool:
        """Whether the test itself found fault with the kernel."""
        return self not in (Outcome.PASSED, Outcome.ERROR)


class Suite(Protocol):
    """The tests that can run on a mutant."""

    @property
    def marks(self) -> Mapping[str, Collection[str]]:
        """Every such test, with the guards that it is marked to catch."""

    def attempt(self, test: str, guard: str | None) -> Outcome:
        """Run a test, with that guard disabled."""

    def reboot(self) -> None:
        """Have the next test run in a new guest."""


@dataclass(frozen=True)
class Verdict:
    """What became of a mutant.  A survivor has no test."""

    guard: str
    test: str | None = None
    how: Outcome = Outcome.PASSED
    notes: tuple[str, ...] = ()
    """What is amiss with the tests that are marked to catch it."""


def parse_names(text: str) -> list[str]:
    """Return the guards of a comma-separated list, each once."""
    names = [name.strip() for name in text.split(",")]
    if not all(name.isascii() and name.isidentifier() for name in names):
        raise InputError(f"--guard takes names such as bar,put_digest, not {text!r}")
    return list(dict.fromkeys(names))


def check_marks(marks: Mapping[str, Collection[str]], guards: Collection[str]) -> None:
    """Raise if a test is marked to catch a guard that the kernel does not have."""
    if unknown := [
        f"{test} is marked to catch {name!r}, which is no guard. {suggest(name, guards)}"
        for test, names in marks.items()
        for name in names
        if name not in guards
    ]:
        raise PagecommonsError("\n".join(unknown))


def unmarked(marks: Mapping[str, Collection[str]], guards: Iterable[str]) -> list[str]:
    """Return the guards that no test is marked to catch."""
    return [guard for guard in guards if not any(guard in names for names in marks.values())]


def hunt(suite: Suite, guard: str) -> Verdict:
    """Find a test that passes with the guard and fails without it: a marked one, if one does."""
    marked = [test for test, names in suite.marks.items() if guard in names]
    notes: list[str] = []
    for test in marked:
        outcome = _trial(suite, test, guard)
        if outcome and outcome.caught:
            return Verdict(guard, test, outcome, tuple(notes))
        notes.append(f"{test} {_COMPLAINTS[outcome]}")
    for test in suite.marks:
        # Among so many, one may fail by chance, so it has to fail twice.
        if test not in marked and suite.attempt(test, guard).caught:
            outcome = _trial(suite, test, guard)
            if outcome and outcome.caught:
                return Verdict(guard, test, outcome, (*notes, f"{test} is not marked for it"))
    return Verdict(guard, notes=tuple(notes))


_COMPLAINTS = {
    None: "fails with every guard in place",
    Outcome.PASSED: "is marked for it, and passes without it",
    Outcome.ERROR: "breaks off without it, before it asserts anything",
}


def _trial(suite: Suite, test: str, guard: str) -> Outcome | None:
    """Run a test unmutated and then mutated.  Return None if the first does not pass."""
    if suite.attempt(test, None) is not Outcome.PASSED:
        # An earlier mutant may have left damage that the guest's reset does not see.
        suite.reboot()
        if suite.attempt(test, None) is not Outcome.PASSED:
            return None
    return suite.attempt(test, guard)


def table(verdicts: Sequence[Verdict], untried: int = 0) -> str:
    """Return a line for each mutant, and a count that admits to those left `untried`."""
    rows = [("guard", "how", "caught by")]
    rows += [(v.guard, v.how.value if v.test else "SURVIVED", v.test or "") for v in verdicts]
    guards, hows = (max(len(row[column]) for row in rows) for column in (0, 1))
    lines = [f"{guard:{guards}}  {how:{hows}}  {test}".rstrip() for guard, how, test in rows]
    caught = sum(verdict.test is not None for verdict in verdicts)
    rest = f", and {untried} not tried" if untried else ""
    return "\n".join([*lines, f"{caught} of {len(verdicts) + untried} mutants caught{rest}"])


def check_survivors(verdicts: Iterable[Verdict]) -> None:
    """Raise if any mutant was not caught."""
    if survivors := [verdict.guard for verdict in verdicts if verdict.test is None]:
        raise PagecommonsError(
            f"no test fails without {', '.join(survivors)}: "
            "each such guard is either untested or not needed"
        )
