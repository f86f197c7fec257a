"""Cleancache's tracepoints."""

import re
from contextlib import contextmanager
from types import SimpleNamespace

from support.batch import ask, send

_TRACING = "/sys/kernel/tracing"
_SWITCH = f"{_TRACING}/events/cleancache/enable"
_EVENT = re.compile(r" cleancache_(put|get|invalidate): (.*)")


@contextmanager
def traced(file):
    """Yield a list that, after the block, holds the file's events: a `name`, and their fields."""
    events = []
    send(file.guest, f": >{_TRACING}/trace && echo 1 >{_SWITCH}")
    try:
        yield events
    finally:
        report = f"echo 0 >{_SWITCH} && stat -c'dev=%Hd:%Ld ino=%i ' {file.path}"
        identity, trace = ask(file.guest, f"{report} && cat {_TRACING}/trace").stdout.split("\n", 1)
    for name, fields in _EVENT.findall(trace):
        if fields.startswith(identity):
            pairs = (field.split("=") for field in fields.split())
            values = {key: int(value) if value.isdigit() else value for key, value in pairs}
            events.append(SimpleNamespace(name=name, **values))


def pages_of(events, outcome):
    """Return the order of the folio in which each page had that outcome, by index."""
    return {
        index: event.order
        for event in events
        if getattr(event, "outcome", None) == outcome
        for index in range(event.index, event.index + event.nr)
    }
