"""Runs the project's tests in processes of their own, side by side."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from pagecommons.base import junit, process, project
from pagecommons.base.errors import InputError

NO_TESTS = 5

_PYTEST = (sys.executable, "-P", "-m", "pytest")
_TEARDOWN_S = 30
_POLL_S = 0.2


def collect(arguments: Sequence[str], environment: Mapping[str, str]) -> str:
    """Return what pytest says of the tests that it would run; nothing if it would run none."""
    argv = [*_PYTEST, "--collect-only", "-q", *arguments]
    result = process.run(argv, cwd=project.root(), env=environment, check=False)
    return "" if result.returncode else result.stdout


def run(
    lanes: Sequence[Sequence[str]],
    environment: Mapping[str, str],
    cases: list[junit.Case] | None = None,
) -> int:
    """Run a pytest for each list of arguments, and return the status of the first that fails.

    They run at once, and their output appears one after the other.
    Each test that ends is added to `cases`, even if the run is interrupted.
    """
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        logs = [Path(folder, str(number)) for number in range(1, len(lanes))]
        outputs = [None, *(stack.enter_context(log.open("wb")) for log in logs)]
        children = []
        if cases is not None:
            files = [Path(folder, f"{number}.xml") for number in range(len(lanes))]
            lanes = [[*lane, f"--junitxml={file}"] for lane, file in zip(lanes, files, strict=True)]
            stack.callback(_gather, files, cases)
        for arguments, output in zip(lanes, outputs, strict=True):
            children.append(stack.enter_context(_start(arguments, environment, output)))
            stack.callback(children[-1].kill)
        try:
            children[0].wait()
            for child, log in zip(children[1:], logs, strict=True):
                _follow(child, log)
        except KeyboardInterrupt:
            _interrupt(children)
            raise
    return _worst([child.returncode for child in children])


def run_in_turn(
    stages: Sequence[Sequence[Sequence[str]]],
    environment: Mapping[str, str],
    cases: list[junit.Case] | None = None,
) -> int:
    """Like `run`, for each stage once the one before it has ended, however that was."""
    return _worst([run(lanes, environment, cases) for lanes in stages])


def _gather(files: Sequence[Path], cases: list[junit.Case]) -> None:
    for file in files:
        # A pytest that is killed writes none, and its status tells of that.
        with suppress(InputError):
            cases += junit.read(file)


def _worst(statuses: Sequence[int]) -> int:
    failed = [status for status in statuses if status not in (0, NO_TESTS)]
    return failed[0] if failed else min(statuses)


def _start(
    arguments: Sequence[str], environment: Mapping[str, str], output: BinaryIO | None
) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        process.tethered([*_PYTEST, *arguments]),
        cwd=project.root(),
        env={**os.environ, **environment},
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        # So that it hears of Ctrl-C once, from here, and its fixtures end undisturbed.
        start_new_session=True,
    )


def _follow(child: subprocess.Popen[bytes], log: Path) -> None:
    """Print what a child has written, and go on until it ends."""
    with log.open(errors="replace") as stream:
        while True:
            ended = child.poll() is not None
            print(stream.read(), end="", flush=True)
            if ended:
                return
            time.sleep(_POLL_S)


def _interrupt(children: Sequence[subprocess.Popen[bytes]]) -> None:
    for child in children:
        child.send_signal(signal.SIGINT)
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(_TEARDOWN_S)
