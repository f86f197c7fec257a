"""The command `pagecommons-balloon`, which needs nothing else of the harness."""

import argparse
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pagecommons.balloon import config, manager
from pagecommons.base import ui
from pagecommons.base.errors import InputError, PagecommonsError

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def _log(message: str) -> None:
    # If stdout was closed at the start, its descriptor is now some other file's.
    if sys.__stdout__ is None:
        return
    # Losing the log must not leave the guests unmanaged.
    with suppress(OSError):
        # The journal stamps lines itself.
        out = os.fstat(1)
        journal = os.environ.get("JOURNAL_STREAM") == f"{out.st_dev}:{out.st_ino}"
        stamp = "" if journal else time.strftime("%Y-%m-%d %H:%M:%S ")
        os.write(1, f"{stamp}{message}\n".encode(errors="backslashreplace"))


@contextmanager
def _stopped_by_signals() -> Iterator[threading.Event]:
    stop = threading.Event()
    # A signal that is ignored, as SIGHUP is under nohup, stays ignored.
    caught = [number for number in _SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    previous = {number: signal.signal(number, lambda *_: stop.set()) for number in caught}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def operate(settings: config.Config, *, dry_run: bool, once: bool, release: bool) -> None:
    """Do what the options ask, with the log on stdout."""
    if release:
        manager.release(settings, dry_run=dry_run, log=_log)
        return
    with _stopped_by_signals() as stop:
        manager.run(settings, dry_run=dry_run, log=_log, stop=stop, once=once)
    if stop.is_set():
        _log("stopped; the balloons stay as they are")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command line.  The status is 2 for a mistake in it or the file, and 1 for a failure."""
    parser = argparse.ArgumentParser(
        prog="pagecommons-balloon",
        description="Size QEMU guests by entitlement while their host is short of memory.",
        allow_abbrev=False,
    )
    parser.add_argument("--config", required=True, type=Path, metavar="FILE", help="a TOML file")
    parser.add_argument("--dry-run", action="store_true", help="log decisions, but resize no guest")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--once", action="store_true", help="end after one round")
    mode.add_argument("--release", action="store_true", help="give each guest all its RAM, and end")
    options = parser.parse_args(arguments)
    try:
        settings = config.load(options.config)
        operate(settings, dry_run=options.dry_run, once=options.once, release=options.release)
    except PagecommonsError as error:
        ui.say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
