"""What can go wrong between a borrower and its lender.

A fault is a context manager.  It holds throughout its block, and its cause is gone afterwards.
It does nothing for the borrower, which has to find its lender again by itself.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass

from pagecommons.base.errors import PagecommonsError
from pagecommons.machine import Guest, power
from pagecommons.systems import puma
from pagecommons.systems.cleancache import Cleancache

# Far more than anything takes, even in a debug kernel that is short of memory on a busy host.
PATIENCE_S = 300

_LINK = "eth1"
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
    """Of its link to the lender."""
    counters: Mapping[str, int]
    """cleancache's and PUMA's: no name is in both."""

    @property
    def remote_hits(self) -> int:
        """The hits that crossed the link."""
        return self.counters["hits"] - self.counters["pool_hits"]


@dataclass(frozen=True)
class Pair:
    """Two guests that `puma.connect` has connected."""

    borrower: Guest
    lender: Guest

    def status(self, timeout: float = PATIENCE_S) -> Status:
        """Return the borrower's status, in one command: they are dear in a loaded guest."""
        files = (
            f"{Cleancache.COUNTERS}/* {puma.Puma.COUNTERS}/* "
            f"{puma.CONFIGFS}/peers/{self.lender.name}/state"
        )
        listing = self.borrower.run(f"grep -H -d skip '' {files}", timeout=timeout).stdout
        values = dict(line.rpartition("/")[2].split(":", 1) for line in listing.splitlines())
        numbers = {name: int(value) for name, value in values.items() if value.isdecimal()}
        return Status(values["state"], numbers)

    def rejoin(self) -> None:
        """Set PUMA up again on a lender that has lost it."""
        puma.join(self.lender, [self.borrower])
        self.lender.run(f"echo 1 >{_SWITCH}", timeout=PATIENCE_S)

    def await_hits(self) -> None:
        """Wait until pages come from the lender.  Something must be evicting and rereading."""
        goal = self.status().remote_hits + _RECOVERY_HITS
        deadline = time.monotonic() + PATIENCE_S
        while (status := self.status()).state != "connected" or status.remote_hits < goal:
            if time.monotonic() > deadline:
                raise FaultError(
                    f"{self.borrower.name} got no pages from {self.lender.name} in "
                    f"{PATIENCE_S} s: its link is {status.state}"
                )
            time.sleep(_POLL_S)


Fault = Callable[[Pair], AbstractContextManager[None]]


@contextmanager
def killed(pair: Pair) -> Iterator[None]:
    """The lender loses its power, and what is sent to it vanishes.  It boots afterwards."""
    with _afterwards(pair.rejoin), cut(pair):
        power.cut(pair.lender)
        with _afterwards(lambda: power.restore(pair.lender)):
            yield


@contextmanager
def rebooted(pair: Pair) -> Iterator[None]:
    """The lender is reset, and comes up knowing nothing of its connections or of PUMA."""
    power.cut(pair.lender)
    power.restore(pair.lender)
    with _afterwards(pair.rejoin):
        yield


@contextmanager
def frozen(pair: Pair) -> Iterator[None]:
    """The lender's CPUs stop.  Afterwards it answers all that it was asked meanwhile."""
    pair.lender.pause()
    with _afterwards(pair.lender.resume):
        yield


@contextmanager
def unloaded(pair: Pair) -> Iterator[None]:
    """The lender unloads the module."""
    puma.leave(pair.lender)
    with _afterwards(pair.rejoin):
        yield


def squeezed(pair: Pair) -> AbstractContextManager[None]:
    """The lender takes back nearly all of its memory, and evicts as fast as pages come."""
    limit = f"{puma.CONFIGFS}/lend_limit_mib"
    return _changed(
        pair.lender,
        f"cat {limit} >/run/lend_limit && echo 1 >{limit}",
        f"cat /run/lend_limit >{limit}",
    )


def switched_off(pair: Pair) -> AbstractContextManager[None]:
    """The borrower switches cleancache off."""
    return _changed(pair.borrower, f"echo 0 >{_SWITCH}", f"echo 1 >{_SWITCH}")


@contextmanager
def cut(pair: Pair) -> Iterator[None]:
    """Every frame is lost, and the borrower still has a carrier."""
    power.plug(pair.lender, False)
    with _afterwards(lambda: power.plug(pair.lender, True)):
        yield


@contextmanager
def lossy(pair: Pair) -> Iterator[None]:
    """Frames are lost, damaged, doubled, delayed and reordered, in both directions."""
    netem = "loss 5% corrupt 1% duplicate 2% delay 5ms 5ms reorder 25%"
    with _impaired(pair.borrower, netem), _impaired(pair.lender, netem):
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


def frames_lost(sender: Guest) -> bool:
    """Tell whether the guest's impaired link has lost any frame yet."""
    return (
        "(dropped 0," not in sender.run(f"tc -s qdisc show dev {_LINK}", timeout=PATIENCE_S).stdout
    )


def _inside_a_message(guest: Guest, thread: str) -> bool:
    """Tell whether a thread of PUMA's has a message's header, and sleeps for one of its pages."""
    stacks = guest.run(
        f"for pid in $(pgrep ^{thread}/); do cat /proc/$pid/stack; done",
        timeout=PATIENCE_S,
        check=False,  # The thread ends with its connection.
    ).stdout
    return "sk_wait_data" in stacks and "puma_link_receive_page" in stacks


@contextmanager
def _stalled(sender: Guest, receiver: Guest, thread: str) -> Iterator[None]:
    """Stop the link at a random frame, until that proves to be in the middle of a message."""
    # A chain with two states: it passes every frame, and then for ever none.
    netem = "loss gemodel 1% 0% 100% 0%"
    with _small_frames(sender, receiver):
        for _ in range(_STALL_ATTEMPTS):
            with _impaired(sender, netem):
                _await_loss(sender)
                if _inside_a_message(receiver, thread):
                    yield
                    return
    raise FaultError(f"the link stopped {_STALL_ATTEMPTS} times, but never within a message")


def _small_frames(sender: Guest, receiver: Guest) -> AbstractContextManager[None]:
    """Spread each page over several frames, which netem then sees one by one."""
    route = f"{receiver.address}/32 dev {_LINK} mtu 1000"
    return _changed(
        sender,
        f"ip link set {_LINK} gso_max_segs 1 && ip route add {route}",
        f"ip link set {_LINK} gso_max_segs 65535 && ip route del {route}",
    )


def _await_loss(sender: Guest) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not frames_lost(sender):
        if time.monotonic() > deadline:
            raise FaultError(f"{sender.name} sent too little in {PATIENCE_S} s to stall its link")
        time.sleep(_POLL_S)


def _impaired(sender: Guest, netem: str) -> AbstractContextManager[None]:
    return _changed(
        sender, f"tc qdisc add dev {_LINK} root netem {netem}", f"tc qdisc del dev {_LINK} root"
    )


@contextmanager
def _changed(guest: Guest, do: str, undo: str) -> Iterator[None]:
    guest.run(do, timeout=PATIENCE_S)
    with _afterwards(lambda: guest.run(undo, timeout=PATIENCE_S)):
        yield


@contextmanager
def _afterwards(undo: Callable[[], object]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        # That a guest has been ended must not hide why it was.
        with suppress(PagecommonsError):
            undo()
        raise
    undo()
