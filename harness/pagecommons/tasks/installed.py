"""What an installed copy does around the tasks, having no ./invoke before it."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress

from invoke.exceptions import Exit
from invoke.parser.context import ParserContext
from invoke.tasks import Call

from pagecommons.base import host, process, project
from pagecommons.tasks import checkouts
from pagecommons.tasks.common import build_for_tests, command_line

# These build nothing, so they work on a host without compilers or QEMU.
_LIGHT = {
    *("baseline.accept", "compare", "report"),
    *("balloon", "console", "exec", "halt", "pull", "push", "ssh", "status"),
    *("clean", "doctor", "unpack"),
}
_TEARDOWN_S = 60


def prepare(calls: Iterable[Call]) -> None:
    """Check the host for these tasks, before the first of them runs."""
    if heavy := {call.called_as or "" for call in calls if not call.kwargs.get("list")} - _LIGHT:
        # A night checks for itself, and puts what it lacks in its reports.
        if others := heavy - {"nightly"}:
            host.require(others)
        checkouts.announce()


def step_in(name: str, call: ParserContext) -> bool:
    """Keep a task from writing to the installed files, and return whether that has run it too."""
    if name == "patches.edit":
        checkouts.writable()
    elif name == "mutants":
        sys.dont_write_bytecode = True  # pytest would leave its own beside the tests.
    elif name == "test":
        _run_tests(call)
    return name == "test"


def _run_tests(call: ParserContext) -> None:
    """Leave `test` to a checkout, which has the linters at their versions and may be written to."""
    options = list(_options(call))
    if command_line.kernel and not (call.args["kernel"].value or call.args["unit"].value):
        build_for_tests(command_line.kernel.flavour)
        options.append(f"--kernel={command_line.kernel.flavour}")
    argv = ["sh", str(checkouts.for_tests() / "invoke"), "--no-install", "test", *options]
    environment = {name: value for name, value in os.environ.items() if name != project.CHECKOUT}
    # In a session of its own, so that it hears of Ctrl-C once, from here.
    with subprocess.Popen(process.tethered(argv), env=environment, start_new_session=True) as child:
        try:
            child.wait()
        except KeyboardInterrupt:
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(child.pid, signal.SIGTERM)
                child.wait(_TEARDOWN_S)
            child.kill()
            raise
    if status := child.returncode:
        raise Exit(code=status if status > 0 else 128 - status)


def _options(call: ParserContext) -> Iterator[str]:
    """Yield the words that give a task the options that it was called with."""
    for flag, argument in call.flags.items():
        if argument.value == argument.default:
            continue
        if argument.kind is bool:
            yield flag if argument.value else flag.replace("--", "--no-", 1)
        else:
            values = argument.value if argument.kind is list else [argument.value]
            yield from (f"{flag}={value}" for value in values)
