"""A small process that is the parent of one guest's QEMU and disk servers.

An inner guest has no server, and in QEMU's place an ssh that prints its console.

A parent-death signal alone would not do, because it cannot be revoked, and the guests of
`boot` must die with it until they are up, and outlive it afterwards.  The keeper ends its
children, reaps them and exits as soon as:

- any child ends;
- its standard input closes without a byte, which means that its command has died;
- a byte arrives on the FIFO in its folder, from any command.

It is that FIFO's only reader, so anyone can tell whether the guest runs without trusting a
process id.  It runs as a script, and imports only the standard library so as to start at once.
"""

import json
import os
import select
import subprocess
import sys
from pathlib import Path
from typing import Any

FIFO = "keeper.fifo"
PLAN = "keeper.json"
LOG = "keeper.log"
# Holds why the guest ended: nothing if that was asked for.
ENDED = "ended"

_STDIN = 0
_POLL_S = 0.01
_SERVER_START_S = 60


class Keeper:
    """Watches the children, the FIFO and the command."""

    def __init__(self, fifo: int) -> None:
        self._fifo = fifo
        self._watched = [fifo, _STDIN]
        self._children: dict[int, tuple[str, subprocess.Popen[bytes]]] = {}

    def run(self, plan: dict[str, Any]) -> str:
        """Start the guest, and return why it must end."""
        for server in plan["servers"]:
            if (reason := self._serve(server)) is not None:
                return reason
        output = os.open(plan["output"], os.O_WRONLY | os.O_APPEND) if plan["output"] else None
        self._spawn("QEMU", plan["qemu"], plan["descriptors"], output)
        while (reason := self._watch(None)) is None:
            pass
        return reason

    def end(self) -> None:
        """Kill the children, QEMU first, so that the guest never sees its disk fail."""
        for _, child in reversed(self._children.values()):
            child.kill()
            child.wait()

    def _serve(self, server: dict[str, Any]) -> str | None:
        self._spawn("the disk server", server["argv"], [])
        for _ in range(int(_SERVER_START_S / _POLL_S)):
            if Path(server["ready"]).exists():
                return None
            if (reason := self._watch(_POLL_S)) is not None:
                return reason
        return "the disk server did not start"

    def _spawn(
        self, name: str, argv: list[str], descriptors: list[int], output: int | None = None
    ) -> None:
        child = subprocess.Popen(
            argv, stdin=subprocess.DEVNULL, stdout=output, pass_fds=descriptors
        )
        self._children[os.pidfd_open(child.pid)] = name, child
        for descriptor in descriptors:
            os.close(descriptor)

    def _watch(self, timeout: float | None) -> str | None:
        poll = select.poll()
        for descriptor in (*self._watched, *self._children):
            poll.register(descriptor, select.POLLIN)
        ready = [found for found, _ in poll.poll(None if timeout is None else timeout * 1000)]
        for descriptor, (name, child) in reversed(self._children.items()):
            if descriptor in ready:
                status = child.wait()
                if status < 0:
                    return f"{name} was killed by signal {-status}"
                return f"{name} exited with status {status}"
        if self._fifo in ready:
            return ""
        if _STDIN in ready:
            if not os.read(_STDIN, 1):
                return "the command that was booting it died"
            self._watched.remove(_STDIN)
        return None


def main() -> None:
    """Keep the guest whose folder is the current one.  The argument is the open FIFO."""
    keeper = Keeper(int(sys.argv[1]))
    try:
        reason = keeper.run(json.loads(Path(PLAN).read_text()))
    finally:
        keeper.end()
    Path(ENDED).write_text(reason)


if __name__ == "__main__":
    main()
