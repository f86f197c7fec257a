"""Messages for the user.  They go to stderr: stdout carries a command's result alone."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from pagecommons.base import project

_TERMINAL_INTERVAL_S = 0.5
_LOG_INTERVAL_S = 30.0


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _write(text: str) -> None:
    # Losing the terminal must not abort a build or a benchmark.
    with suppress(OSError):
        if sys.stderr is not None:
            sys.stderr.write(f"\r\x1b[K{text}" if _on_terminal() else text)
            sys.stderr.flush()


def say(message: str) -> None:
    """Print one message."""
    _write(f"{project.reword(message)}\n")


def warn(message: str) -> None:
    """Print something that the user should know, and that does not stop the command."""
    say(f"warning: {message}")


@contextmanager
def step(title: str, progress: Callable[[], str] | None = None) -> Iterator[None]:
    """Announce a long step, and show that it is alive until it ends.

    `progress` is polled from another thread for a few words, such as "412 files".
    A terminal gets one line that is rewritten; a log gets a plain line now and then.
    """
    started = time.monotonic()
    finished = threading.Event()
    terminal = _on_terminal()

    def tick() -> None:
        # A signal that came to this thread would not wake the main one, which handles it.
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        while not finished.wait(_TERMINAL_INTERVAL_S if terminal else _LOG_INTERVAL_S):
            detail = f", {progress()}" if progress else ""
            line = f"{title}: {time.monotonic() - started:.0f} s{detail}"
            _write(line if terminal else f"{line}\n")

    _write(f"{title}..." if terminal else f"{title}...\n")
    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    outcome = "stopped after"
    try:
        yield
        outcome = "done in"
    finally:
        finished.set()
        ticker.join()
        say(f"{title}: {outcome} {time.monotonic() - started:.1f} s")
