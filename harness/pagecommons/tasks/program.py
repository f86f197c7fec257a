"""Runs a command line: checks first, one message for a failure, and an orderly end."""

import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from invoke import executor, program
from invoke.exceptions import Exit, ParseError
from invoke.tasks import Call

from pagecommons.base import cache, host, project, ui
from pagecommons.base.errors import PagecommonsError, choose, suggest
from pagecommons.kernel import FLAVOURS
from pagecommons.tasks import checkouts, installed
from pagecommons.tasks.common import command_line, prechecks

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Stopped(KeyboardInterrupt):
    """A signal asked the command to end."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.signal = signal.Signals(number)


def _stop(number: int, frame: FrameType | None) -> None:
    raise Stopped(number)


@contextmanager
def _reporting() -> Iterator[None]:
    """Turn signals into exceptions, and expected failures into a message and a status."""
    # A signal that is ignored, as SIGHUP is under nohup, stays ignored.
    caught = [number for number in _SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    previous = {number: signal.signal(number, _stop) for number in caught}
    try:
        yield
    except Stopped as stop:
        ui.say(f"Stopped by {stop.signal.name}.")
        raise Exit(code=128 + stop.signal) from None
    except BrokenPipeError:
        sys.stdout = None  # Or Python complains again as it exits.
        raise Exit(code=128 + signal.SIGPIPE) from None
    except (PagecommonsError, OSError) as error:
        ui.say("\n".join([f"error: {error}", *getattr(error, "__notes__", [])]))
        raise Exit(code=1) from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _check(call: Call) -> None:
    if flavour := call.kwargs.get("kernel"):
        choose("kernel", flavour, FLAVOURS)
    if check := prechecks.get(call.called_as or ""):
        check(**call.kwargs)


class Executor(executor.Executor):
    """Runs every task as typed, and tells each what comes after it."""

    def execute(self, *tasks: Any) -> dict[Any, Any]:
        results = {}
        with _reporting(), cache.in_use(), command_line.cleanup:
            calls = self.normalize(tasks)
            names = [call.called_as or "" for call in calls]
            if project.installed():
                checkouts.choose()
                installed.prepare(calls)
            for call in calls:
                _check(call)
            if command_line.installer:
                host.provide(names, install=command_line.installer == "install")
            command_line.kernel = None
            for position, task in enumerate(tasks, start=1):
                command_line.pending = calls[position:]
                if project.installed() and installed.step_in(names[position - 1], task):
                    continue
                results.update(super().execute(task))
        return results


class Program(program.Program):
    """Invoke's command line, with plainer words for its mistakes."""

    def print_version(self) -> None:
        version, commit = project.release().values()
        origin = f" from commit {commit}" if commit else ""
        print(f"pagecommons {version}{origin}" if version else f"pagecommons in {project.root()}")

    def parse_tasks(self) -> None:
        try:
            super().parse_tasks()
        except ValueError as error:
            # Invoke lets a failed conversion through, as of `--repeat many`.
            raise ParseError(f"error: an option needs a number: {error}") from None
        except ParseError as error:
            raise ParseError(f"error: {self._explain(error)}") from None

    def _explain(self, error: ParseError) -> str:
        if flag := re.match(r"Flag <Argument: (\w+).* needed value", str(error)):
            return f"option {flag[1]!r} needs a value"
        word = str(error).removeprefix("No idea what '").removesuffix("' is!")
        if word == str(error):
            return word
        if word.startswith("-") and error.context is not None:
            return f"unknown option {word!r}. {suggest(word, error.context.flag_names())}"
        return f"unknown task {word!r}. {suggest(word, self.collection.task_names)}"
