"""Hands jobs to the workers of a Dask scheduler, one each at a time."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from pagecommons.base import ui
from pagecommons.base.errors import InputError, PagecommonsError

CONNECT_S = 30
# How long the scheduler may have no worker at all.
PATIENCE_S = 300.0

_POLL_S = 0.5


def check(address: str) -> None:
    """Refuse at once what could never connect."""
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    if not find_spec("distributed"):
        raise InputError("--scheduler needs Dask: install pagecommons with its extra, [dask]")


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a Dask client.  When it closes, the workers drop its jobs."""
    import dask
    import distributed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    # A job holds kernels.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100 GB"}):
        connector: Any = distributed.Client
        try:
            client = connector(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        with client:
            yield client


def results(
    client: Any, function: Callable[..., Any], jobs: Mapping[str, tuple[Any, ...]]
) -> Iterator[tuple[str, Any]]:
    """Yield each job's name as it ends, with its result or the PagecommonsError that it came to.

    Dask itself runs a lost worker's job again.  It would also queue one long job behind another
    while a worker idles, so a job is handed over only when a worker is free.
    """
    waiting, running = list(jobs), dict[str, Any]()
    known: set[str] = set()
    last_seen = time.monotonic()
    while waiting or running:
        tasks = _tasks_by_worker(client)
        for address in known - set(tasks):
            ui.warn(f"worker {address} is gone; what it was running will run again")
        known = set(tasks)
        if known:
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > PATIENCE_S:
            raise PagecommonsError(f"the scheduler has had no worker for {PATIENCE_S:g} s")
        # The scheduler may not have heard of the latest job yet.
        placed = {key for keys in tasks.values() for key in keys}
        if all(future.key in placed for future in running.values()):
            free = [address for address, keys in tasks.items() if not keys]
            for address, name in zip(free, list(waiting), strict=False):
                waiting.remove(name)
                ui.say(f"Case {name} goes to {address}")
                where = {"workers": [address], "allow_other_workers": True}
                running[name] = client.submit(function, *jobs[name], pure=False, **where)
        for name in [name for name, future in running.items() if future.done()]:
            yield name, _outcome(running.pop(name))
        time.sleep(_POLL_S)


def _tasks_by_worker(client: Any) -> dict[str, list[str]]:
    try:
        if client.status == "running":
            return dict(client.processing())
    except (OSError, AttributeError):  # A client that is closing forgets its scheduler.
        pass
    raise PagecommonsError("the connection to the scheduler was lost")


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:  # Anything that a worker raised, or that Dask did for it.
        known = isinstance(error, PagecommonsError)
        return error if known else PagecommonsError(f"{type(error).__name__}: {error}")
