"""Runs `mockpeer` against the module of the same guest.

Programs and trips are dear on the debug kernel, so the scripts here use the shell's built-ins.
"""

import itertools
from collections import Counter

from support.batch import ask, holds, wait_until
from support.cached_files import CLEANCACHE, PUMA

LENDER = "127.0.0.1:7862"
WAIT_S = 120
CAUSES = ("version_errors", "auth_failures", "malformed_messages", "floods", "altered_pages")
# A peer waits a second before it tries again, so each connection of an act has its own.
_CROWD_OF_PEERS = [f"p{number}" for number in range(6)]
_PEERS = ["slow-message", "slow-handshake", "store", *_CROWD_OF_PEERS]
_SETTINGS = {"latency_control": 0, "get_timeout_ms": 20000, "detectors": "none", "listen": LENDER}

SET_UP = " && ".join(
    [
        "modprobe puma pool_pages=512",
        *(f"echo {value} >{PUMA}/{name}" for name, value in _SETTINGS.items()),
        f"mkdir {PUMA}/peers/{{{','.join(_PEERS)}}}",
        f"echo 1 >{CLEANCACHE}/enabled",
    ]
)
MEMORY = (
    "kib=0; while read -r name size _; do case $name in Slab:|VmallocUsed:|KernelStack:) "
    'kib=$((kib + size));; esac; done </proc/meminfo; echo "memory $kib"'
)

_seeds = itertools.count(1)


def command(role, act, options="", peers=_CROWD_OF_PEERS[:1]):
    """Return the script for a mock with a seed of its own.  `peers` connect to a lender."""
    seed = next(_seeds)
    if role == "borrower":
        return f"mockpeer --seed {seed} {options} borrower {LENDER} {act}"
    address = f"127.0.0.1:{8000 + seed}"
    each = f"for peer in {' '.join(peers)}; do echo %s >{PUMA}/peers/$peer/address; done"
    return (
        f"mockpeer --seed {seed} {options} lender {address} {act} | {{ read -r listening; "
        f'{each % address}; while read -r line; do echo "$line"; done; {each % ""}; }}'
    )


def rounds_of(role, act, rounds):
    """Return the script for that many rounds of an act."""
    connections = 2 * rounds if act == "replayed-handshake" else rounds
    return command(role, act, f"--rounds {rounds}", _CROWD_OF_PEERS[:connections])


def counted(guest, script):
    """Run a script.  Return its lines, and the drops meanwhile by cause, without timeouts."""
    show = (
        f'for cause in {" ".join(CAUSES)}; do read -r n <{PUMA}/stats/$cause; echo -n "$n "; done'
    )
    output = ask(guest, f"set -e -o pipefail; {show}; echo; {script}; {show}").stdout
    before, *lines, after = output.splitlines()
    moves = (int(new) - int(old) for old, new in zip(before.split(), after.split(), strict=True))
    return lines, +Counter(dict(zip(CAUSES, moves, strict=True)))


def total(word, lines):
    """Return the sum of the numbers on the lines that start with `word`."""
    return sum(int(line.split()[1]) for line in lines if line.startswith(word))


class Background:
    """A script that outlasts a trip.  Its lines are kept in a file of the guest."""

    def __init__(self, guest, script):
        self.guest = guest
        self._log = f"/tmp/mock-{next(_seeds)}"
        self.job = guest.start(
            f"set -e -o pipefail; echo $$ >{self._log}.pid; {{ {script}; }} >{self._log}; "
            f'echo "$(<{self._log})"'
        )

    def await_word(self, word):
        """As `send`, wait until its first line starts with `word`."""
        wait_until(self.guest, f"{{ read -r w _ <{self._log} && [ $w = {word} ]; }} 2>/dev/null")

    def terminate(self):
        """Send SIGTERM to the program that the script is running."""
        self.guest.run(f"pkill --parent $(<{self._log}.pid)")

    def lines(self):
        """Wait for its end, and return its lines."""
        return self.job.wait(WAIT_S).stdout.splitlines()


class Store(Background):
    """A mock lender that the module borrows from.  It accepts one connection, and no second."""

    def __init__(self, guest, act, options):
        super().__init__(guest, command("lender", act, options, ["store"]))
        wait_until(guest, holds(f"{PUMA}/peers/store/state", "connected"))

    def close(self):
        ask(self.guest, f"echo >{PUMA}/peers/store/address")
        return self.lines()
