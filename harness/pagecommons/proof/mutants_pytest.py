"""Runs the tests of `hostile_guest` on mutants, in any order, within one pytest session.

The session keeps the guest up between them.  The fixture is in tests/vm/conftest.py.
"""

import io
from collections.abc import Callable, Generator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pytest

from pagecommons.base import process, ui
from pagecommons.base.errors import PagecommonsError
from pagecommons.machine import GuestError
from pagecommons.proof.mutants import GUARDS, Outcome

_FIXTURE = "hostile_guest"
_GUEST_KEEPER = "shared_guest"
_BOOT_TRIES = 2
# In the order of what they prove.  Tests and `machine` put these words in their failures.
_SIGNS = {
    Outcome.WRONG_BYTES: ("wrong bytes in ",),
    Outcome.KERNEL_REPORT: (": the kernel reported: ", " crashed: "),
    Outcome.HANG: ("\nThe guest was ended. ",),
}


def classify(failure: BaseException) -> Outcome:
    """Tell what the exception that ended a test's body says of the kernel."""
    asserted = isinstance(failure, AssertionError | pytest.fail.Exception)
    text = _describe(failure)
    for outcome, signs in _SIGNS.items():
        if any(sign in text for sign in signs):
            return outcome
    return Outcome.ASSERTION if asserted else Outcome.ERROR


def _describe(failure: BaseException) -> str:
    return "\n".join([str(failure), *getattr(failure, "__notes__", [])])


def with_suite(folder: Path, work: Callable[["PytestSuite"], None]) -> None:
    """Collect the tests in `folder`, and call `work` instead of running them."""
    suite = PytestSuite(work)
    # pytest's own account would be of failures that we asked for.
    with redirect_stdout(io.StringIO()) as output:
        options = ["--capture=no", "--tb=line", "-q", "-p", "no:cacheprovider"]
        status = pytest.main([str(folder), *options], plugins=[suite])
    if suite.raised:
        raise suite.raised
    if not suite.finished:
        raise PagecommonsError(
            f"pytest ended with status {int(status)}:\n{process.tail(output.getvalue())}"
        )


class PytestSuite:
    """A pytest plugin, and a `mutants.Suite`."""

    def __init__(self, work: Callable[["PytestSuite"], None]) -> None:
        self.marks: dict[str, tuple[str, ...]] = {}
        self.raised: BaseException | None = None
        self.finished = False
        self._work = work
        self._items: dict[str, pytest.Item] = {}
        self._keeper: Any = None
        self._prepare: Callable[[Any], object] = id
        self._skip_body = False
        self._prepared = False
        self._failures: dict[str, BaseException] = {}

    def guards(self) -> list[str]:
        """Return the guards of the running kernel."""
        found: list[str] = []
        self._skip_body = True
        try:
            self._run(
                next(iter(self._items)),
                lambda guest: found.extend(guest.run(["ls", GUARDS]).stdout.split()),
            )
        finally:
            self._skip_body = False
        return found

    def attempt(self, test: str, guard: str | None) -> Outcome:
        """Run a test, with that guard disabled."""
        self._run(test, lambda guest: guard and guest.run(f"echo 0 >{GUARDS}/{guard}"))
        outcome = Outcome.ERROR if self._failures else Outcome.PASSED
        if "call" in self._failures:
            outcome = classify(self._failures["call"])
        if self._failures and not (guard and outcome.caught):
            failure = next(iter(self._failures.values()))
            state = f"without {guard}" if guard else "unmutated"
            ui.warn(f"{test}, {state}: {_describe(failure)}")
        return outcome

    def reboot(self) -> None:
        """Have the next test run in a new guest."""
        self._keeper.end()

    def _run(self, test: str, prepare: Callable[[Any], object]) -> None:
        item = self._items[test]
        self._prepare = prepare
        for _ in range(_BOOT_TRIES):
            self._prepared, self._failures = False, {}
            # With the session as the next item, only its fixtures are kept.
            item.ihook.pytest_runtest_protocol(item=item, nextitem=item.session)
            if self._prepared or not isinstance(self._failures.get("setup"), PagecommonsError):
                return
            if self._keeper:
                self.reboot()
        raise GuestError(f"no guest for the tests: {_describe(self._failures['setup'])}")

    def _adopt(self, items: list[pytest.Item]) -> None:
        for item in items:
            name = f"{item.path.name}::{item.nodeid.partition('::')[2]}"
            guards = tuple(guard for mark in item.iter_markers("catches") for guard in mark.args)
            if _FIXTURE in getattr(item, "fixturenames", ()):
                self._items[name], self.marks[name] = item, guards
            elif guards:
                raise PagecommonsError(f"{name} is marked `catches`, so it must use {_FIXTURE}")
        if not self._items:
            raise PagecommonsError(f"no test uses {_FIXTURE}")

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        """Do our work, unless collection failed.  pytest would swallow its exceptions."""
        if not session.testsfailed:
            try:
                self._adopt(session.items)
                self._work(self)
                self.finished = True
            except BaseException as error:
                self.raised = error
        return True

    def pytest_keyboard_interrupt(self, excinfo: pytest.ExceptionInfo[BaseException]) -> None:
        """Keep a signal that comes during collection."""
        self.raised = excinfo.value

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef: Any) -> Generator[None, object, object]:
        """Mutate the guest as soon as it is ready."""
        value = yield
        if fixturedef.argname == _GUEST_KEEPER:
            self._keeper = value
        elif fixturedef.argname == _FIXTURE:
            self._prepare(value)
            self._prepared = True
        return value

    @pytest.hookimpl(tryfirst=True)
    def pytest_pyfunc_call(self) -> bool | None:
        """Leave out the test's body when only its guest is wanted."""
        return self._skip_body or None

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> None:
        """Note how each phase of a test failed."""
        if call.excinfo:
            self._failures[call.when] = call.excinfo.value
