"""What can go wrong between a borrower and its lender.

A fault is a context manager.  It holds throughout its block, and its cause is gone afterwards.
It does nothing for the borrower, which has to find its lender again by itself.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field

from pagecommons.base.errors import PagecommonsError
from pagecommons.machine import Guest, power
from pagecommons.systems import puma
from pagecommons.systems.cleancache import Cleancache

# Far more than anything takes, even in a debug kernel that is short of memory on a busy host.
PATIENCE_S = 300

KEY = f"{puma.CONFIGFS}/key"

_SWITCH = f"{Cleancache.COUNTERS}/enabled"
_POLL_S = 0.5
_STALL_ATTEMPTS = 20
# More than a readahead window, so that they cannot all be left over from before a fault.
_RECOVERY_HITS = 64


class FaultError(PagecommonsError):
    """A fault could not be brought about, or the borrower did not get over it."""


@dataclass(frozen=True)
class Status:
    """The borrower at one moment."""

    state: str
    """Of its link to the lender, or "removed"."""
    counters: Mapping[str, int]
    """cleancache's and PUMA's: no name is in both."""
    reason: str = "none"
    """Why the lender is not in full use."""
    answers: Mapping[str, int] = field(default_factory=dict)
    """By lender, the pages that it has answered for on its present connection."""

    @property
    def remote_hits(self) -> int:
        """The hits that crossed the link."""
        return self.counters["hits"] - self.counters["pool_hits"]

    def hits_since(self, earlier: "Status") -> Counter[str]:
        """Return the least that each lender can have served.

        An answer may be "absent", and nothing says whose were, so each is charged with all.
        """
        missed = self.counters.get("late_misses", 0) - earlier.counters.get("late_misses", 0)
        hits: Counter[str] = Counter()
        for name, pages in self.answers.items():
            before = earlier.answers.get(name, 0)
            # A new connection counts from zero.
            hits[name] = max(pages - (before if before <= pages else 0) - missed, 0)
        return hits


@dataclass(frozen=True)
class Pair:
    """Two guests that `puma.connect` has connected, and the rest of their pool, if any."""

    borrower: Guest
    lender: Guest
    others: tuple[Guest, ...] = ()

    def status(self, timeout: float = PATIENCE_S) -> Status:
        """Return the borrower's status, in one command: they are dear in a loaded guest."""
        peers, name = f"{puma.CONFIGFS}/peers", self.lender.name
        files = (
            f"{peers}/{name}/state {peers}/{name}/reason {peers}/*/get_pages "
            f"{Cleancache.COUNTERS}/* {puma.Puma.COUNTERS}/*"
        )
        # A peer may be missing, but not the module.
        command = f"grep -H -d skip '' {files} || [ -d {peers} ]"
        values, answers = {}, {}
        for line in self.borrower.run(command, timeout=timeout).stdout.splitlines():
            path, _, value = line.partition(":")
            folder, _, file = path.rpartition("/")
            if file == "get_pages" and folder.startswith(peers):
                answers[folder.rpartition("/")[2]] = int(value)
            else:
                values[file] = value
        numbers = {name: int(value) for name, value in values.items() if value.isdecimal()}
        return Status(
            values.get("state", "removed"), numbers, values.get("reason", "none"), answers
        )

    def rejoin(self) -> None:
        """Set PUMA up again on a lender that has lost it."""
        if self.others:
            # The pool may no longer have the key with which its guests boot.
            key = self.borrower.run(f"cat {KEY}", timeout=PATIENCE_S).stdout.strip()
            self.lender.run(f"modprobe puma && echo {key} >{KEY}", timeout=PATIENCE_S)
        puma.join(self.lender, [self.borrower, *self.others])
        self.lender.run(f"echo 1 >{_SWITCH}", timeout=PATIENCE_S)

    def await_status(self, reached: Callable[[Status], bool], complaint: str) -> None:
        """Wait for something to be true of the borrower.  `complaint` says that it is not."""
        deadline = time.monotonic() + PATIENCE_S
        while not reached(status := self.status()):
            if time.monotonic() > deadline:
                why = "" if status.reason == "none" else f" ({status.reason})"
                raise FaultError(
                    f"{self.borrower.name} {complaint} in {PATIENCE_S} s: "
                    f"its link to {self.lender.name} is {status.state}{why}"
                )
            time.sleep(_POLL_S)

    def await_hits(self) -> None:
        """Wait until pages come from the lender.  Something must be evicting and rereading."""
        served = self._counting([self.lender])
        self.await_status(
            lambda status: served(status) >= _RECOVERY_HITS and status.state == "connected",
            f"got no pages from {self.lender.name}",
        )

    def await_hits_from_others(self) -> int:
        """As `await_hits`, for the rest of the pool.  Return the pages that came."""
        served = self._counting(self.others)
        pages = 0

        def enough(status: Status) -> bool:
            nonlocal pages
            return (pages := served(status)) >= _RECOVERY_HITS

        self.await_status(enough, f"got no pages from a lender other than {self.lender.name}")
        return pages

    def _counting(self, lenders: Sequence[Guest]) -> Callable[[Status], int]:
        """Return a function that takes each status from now on, and gives `lenders`' hits."""
        last, total = self.status(), 0

        def served(status: Status) -> int:
            nonlocal last, total
            if self.others:
                hits = status.hits_since(last)
                total += sum(hits[lender.name] for lender in lenders)
            else:
                total += status.remote_hits - last.remote_hits
            last = status
            return total

        return served


Fault = Callable[[Pair], AbstractContextManager[None]]


@contextmanager
def killed(pair: Pair) -> Iterator[None]:
    """The lender loses its power, and what is sent to it vanishes.  It boots afterwards."""
    with afterwards(pair.rejoin), cut(pair):
        power.cut(pair.lender)
        with afterwards(lambda: power.restore(pair.lender)):
            yield


@contextmanager
def rebooted(pair: Pair) -> Iterator[None]:
    """The lender is reset, and comes up knowing nothing of its connections or of PUMA."""
    power.cut(pair.lender)
    power.restore(pair.lender)
    with afterwards(pair.rejoin):
        yield


@contextmanager
def frozen(pair: Pair) -> Iterator[None]:
    """The lender's CPUs stop.  Afterwards it answers all that it was asked meanwhile."""
    pair.lender.pause()
    with afterwards(pair.lender.resume):
        yield


@contextmanager
def unloaded(pair: Pair) -> Iterator[None]:
    """The lender unloads the module."""
    puma.leave(pair.lender)
    with afterwards(pair.rejoin):
        yield


def squeezed(pair: Pair) -> AbstractContextManager[None]:
    """The lender takes back nearly all of its memory, and evicts as fast as pages come."""
    return overridden(pair.lender, "lend_limit_mib", 1)


def switched_off(pair: Pair) -> AbstractContextManager[None]:
    """The borrower switches cleancache off."""
    return changed(pair.borrower, f"echo 0 >{_SWITCH}", f"echo 1 >{_SWITCH}")


@contextmanager
def cut(pair: Pair) -> Iterator[None]:
    """Every frame is lost, and the borrower still has a carrier."""
    power.plug(pair.lender, False)
    with afterwards(lambda: power.plug(pair.lender, True)):
        yield


@contextmanager
def lossy(pair: Pair) -> Iterator[None]:
    """Frames are lost, damaged, doubled, delayed and reordered, in both directions."""
    netem = "loss 5% corrupt 1% duplicate 2% delay 5ms 5ms reorder 25%"
    with impaired(pair.borrower, pair.lender, netem), impaired(pair.lender, pair.borrower, netem):
        yield


def stalled_answer(pair: Pair) -> AbstractContextManager[None]:
    """The link stops within a page on its way to the borrower.  There must be such traffic."""
    return _stalled(pair.lender, pair.borrower, "puma-recv")


def stalled_put(pair: Pair) -> AbstractContextManager[None]:
    """The link stops within a page on its way to the lender.  There must be such traffic."""
    return _stalled(pair.borrower, pair.lender, "puma-lend")


FAULTS: Mapping[str, Fault] = {
    "killed": killed,
    "rebooted": rebooted,
    "frozen": frozen,
    "unloaded": unloaded,
    "squeezed": squeezed,
    "switched-off": switched_off,
    "cut": cut,
    "lossy": lossy,
    "stalled-answer": stalled_answer,
    "stalled-put": stalled_put,
}


def frames_lost(sender: Guest, receiver: Guest | None = None) -> bool:
    """Tell whether an impaired link has lost any frame yet: by default, the guest's first."""
    link = sender.interface_to(receiver) if receiver else "eth1"
    shown = sender.run(f"tc -s qdisc show dev {link}", timeout=PATIENCE_S).stdout
    return "(dropped 0," not in shown


def _inside_a_message(guest: Guest, thread: str) -> bool:
    """Tell whether a thread of PUMA's has a message's header, and sleeps for one of its pages."""
    stacks = guest.run(
        f"for pid in $(pgrep ^{thread}/); do cat /proc/$pid/stack; echo; done",
        timeout=PATIENCE_S,
        check=False,  # The thread ends with its connection.
    ).stdout.split("\n\n")
    return any("sk_wait_data" in stack and "puma_link_receive_page" in stack for stack in stacks)


@contextmanager
def _stalled(sender: Guest, receiver: Guest, thread: str) -> Iterator[None]:
    """Stop the link at a random frame, until that proves to be in the middle of a message."""
    # A chain with two states: it passes every frame, and then for ever none.
    netem = "loss gemodel 1% 0% 100% 0%"
    with _small_frames(sender, receiver):
        for _ in range(_STALL_ATTEMPTS):
            with impaired(sender, receiver, netem):
                _await_loss(sender, receiver)
                if _inside_a_message(receiver, thread):
                    yield
                    return
    raise FaultError(f"the link stopped {_STALL_ATTEMPTS} times, but never within a message")


def _small_frames(sender: Guest, receiver: Guest) -> AbstractContextManager[None]:
    """Spread each page over several frames, which netem then sees one by one."""
    link = sender.interface_to(receiver)
    route = f"{receiver.address}/32 dev {link} mtu 1000"
    return changed(
        sender,
        f"ip link set {link} gso_max_segs 1 && ip route add {route}",
        f"ip link set {link} gso_max_segs 65535 && ip route del {route}",
    )


def _await_loss(sender: Guest, receiver: Guest) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not frames_lost(sender, receiver):
        if time.monotonic() > deadline:
            raise FaultError(f"{sender.name} sent too little in {PATIENCE_S} s to stall its link")
        time.sleep(_POLL_S)


def impaired(sender: Guest, receiver: Guest, netem: str) -> AbstractContextManager[None]:
    """Apply netem to one direction of one link."""
    link = sender.interface_to(receiver)
    return changed(
        sender, f"tc qdisc add dev {link} root netem {netem}", f"tc qdisc del dev {link} root"
    )


def overridden(guest: Guest, setting: str, value: int) -> AbstractContextManager[None]:
    """Give one of PUMA's settings another value, and afterwards its old one."""
    file, saved = f"{puma.CONFIGFS}/{setting}", f"/run/{setting}"
    return changed(guest, f"cat {file} >{saved} && echo {value} >{file}", f"cat {saved} >{file}")


@contextmanager
def changed(guest: Guest, do: str, undo: str) -> Iterator[None]:
    """Run one command before the block, and another after it."""
    guest.run(do, timeout=PATIENCE_S)
    with afterwards(lambda: guest.run(undo, timeout=PATIENCE_S)):
        yield


@contextmanager
def afterwards(undo: Callable[[], object]) -> Iterator[None]:
    """Call `undo` after the block, however it ends."""
    try:
        yield
    except BaseException:
        # That a guest has been ended must not hide why it was.
        with suppress(PagecommonsError):
            undo()
        raise
    undo()
