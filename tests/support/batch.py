"""Sends several commands to a guest in one trip, which is dear on the debug kernel."""

from contextlib import contextmanager

_TIMEOUT_S = 120
_queues = {}


@contextmanager
def together(guest):
    """Hold back what `send` is given, until `ask`, `flush` or the end of the block.

    `guest.run` does not know of this, and would overtake those commands.
    """
    if guest in _queues:
        yield
        return
    _queues[guest] = []
    try:
        yield
        flush(guest)
    finally:
        del _queues[guest]


def send(guest, command):
    """Run a shell command that must succeed: at once, unless inside `together`."""
    if guest in _queues:
        _queues[guest].append(command)
    else:
        guest.run(command, timeout=_TIMEOUT_S)


def ask(guest, command, **options):
    """Run a shell command now, after any that were held back, and return its result."""
    held = _queues.get(guest, [])
    script = "".join(f"{{ {earlier}\n}} >/dev/null || exit\n" for earlier in held) + command
    held.clear()
    return guest.run(script, **{"timeout": _TIMEOUT_S, **options})


def flush(guest):
    """Run the commands that were held back."""
    if _queues.get(guest):
        ask(guest, ":")


def wait_until(guest, condition, seconds=30):
    """As `send`, a command that waits for a shell condition, and fails if it never holds."""
    send(
        guest,
        f"tries={seconds * 20}; until {condition}; do [ $((tries -= 1)) -gt 0 ] || "
        "{ echo 'a wait was in vain' >&2; exit 1; }; sleep 0.05; done",
    )


def holds(path, value):
    """Return the shell condition that a file's line is `value`."""
    return f'{{ read -r line <{path} && [ "$line" = {value} ]; }}'
