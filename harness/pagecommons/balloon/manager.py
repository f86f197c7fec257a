"""The loop: look at the host and the guests, decide, log, and send the targets."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

from pagecommons.balloon import allowance, host, policy
from pagecommons.balloon.config import Config
from pagecommons.balloon.link import WAITING, Link
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import MIB, format_size

Log = Callable[[str], None]

# The first round waits this long for all guests, or the first to report would bear the whole cut.
_MUSTER_S = 3.0
_GLANCE_S = 0.1
_STATES = {
    "pressure": "under pressure",
    "plenty": "has plenty",
    "steady": "between pressure and plenty",
}


def run(
    config: Config, *, dry_run: bool = False, log: Log, stop: threading.Event, once: bool = False
) -> None:
    """Manage the guests until `stop` is set, or for one round.  Balloons then stay as they are."""
    # A file that is wrong from the start is a mistake; one that fails later is waited for.
    host.read(config.host)
    asyncio.run(_manage(config, dry_run, log, stop, once))


def release(config: Config, *, dry_run: bool = False, log: Log) -> None:
    """Give every guest all its RAM, whatever the host's state."""
    if missed := asyncio.run(_release(config, dry_run, log)):
        raise PagecommonsError(f"could not reach {', '.join(missed)}")


class _Rounds:
    """Carries the policy's state from round to round, and says only what is new."""

    def __init__(self, config: Config, links: dict[str, Link], dry_run: bool, log: Log) -> None:
        self._config, self._links, self._dry_run, self._log = config, links, dry_run, log
        self._state = policy.State()
        # Since when the host's state has been what it is.
        self._host = ("", 0.0)
        self._said: dict[tuple[str, str], str] = {}

    def play(self) -> None:
        reading = self._read_host()
        samples = {name: link.sample for name, link in self._links.items() if link.sample}
        if self._dry_run:
            reading = self._pretend(reading, samples)
        self._state, decisions = policy.decide(
            self._config, self._state, reading, samples, time.monotonic()
        )
        self._report_news(reading)
        for decision in decisions:
            self._log(_words(decision, self._dry_run))
            if not self._dry_run:
                self._links[decision.guest].resize(decision.target)
        self._report_shortfall()

    def _read_host(self) -> host.Reading:
        try:
            return host.read(self._config.host)
        except InputError as error:
            self._note("host", "state", f"unreadable, so the guests' total stays: {error}")
            return host.Reading()

    def _pretend(self, reading: host.Reading, samples: dict[str, policy.Sample]) -> host.Reading:
        """Make it seem that the guests obeyed, or a dry run would find that none can."""
        freed = 0
        for name, track in self._state.tracks.items():
            if (real := samples.get(name)) and real.managed and real.life == track.sample.life:
                size = track.target
                samples[name] = replace(real, size=size, touched=min(size, real.touched))
                freed += real.size - size
        if reading.available is None:
            return reading
        return replace(reading, available=max(0, reading.available + freed))

    def _report_news(self, reading: host.Reading) -> None:
        if figures := allowance.describe(reading):
            self._report_host(self._state.allowance.state, figures)
        for name, link in self._links.items():
            sample, budget = link.sample, self._config.host.budget
            counted = f"; {_mib(sample.size)} count against the budget" if sample and budget else ""
            self._note(name, "link", link.problem and f"not managed: {link.problem}", counted)
            if sample:
                high = self._config.guests[name].floor >= sample.ram
                text = f"never shrunk: its floor is not below its RAM, {_mib(sample.ram)}"
                self._note(name, "floor", text if high else "")

    def _report_shortfall(self) -> None:
        short = self._state.overdrawn
        text = "the budget cannot be met, as no guest can give more" if short else ""
        self._note("host", "budget", text, f" ({format_size(short)} over)")
        stuck = self._state.exhausted and self._said.get(("host", "state")) == _STATES["pressure"]
        self._note("host", "floors", "no guest can give more" if stuck else "")

    def _report_host(self, state: str, figures: str) -> None:
        """Tell of pressure at once, and of the rest once it lasts: a reading may hover."""
        now, first = time.monotonic(), not self._host[0]
        if state != self._host[0]:
            self._host = state, now
        if first or state == "pressure" or now - self._host[1] >= self._config.settle:
            self._note("host", "state", _STATES[state], f" ({figures})")

    def _note(self, subject: str, topic: str, text: str, detail: str = "") -> None:
        if text and text != self._said.get((subject, topic)):
            self._log(f"{subject}: {text}{detail}")
        self._said[subject, topic] = text


def _mib(size: int) -> str:
    return f"{size // MIB} MiB"


def _words(decision: policy.Decision, dry_run: bool) -> str:
    old, new = decision.old, decision.target
    verb = "shrink" if new < old else "grow" if new > old else "keep"
    change = f"at {_mib(new)}" if new == old else f"from {old // MIB} to {_mib(new)}"
    return f"{decision.guest}: {'would ' if dry_run else ''}{verb} {change}: {decision.reason}"


@asynccontextmanager
async def _linked(config: Config) -> AsyncIterator[dict[str, Link]]:
    links = {name: Link(Path(guest.qmp), config.timeout) for name, guest in config.guests.items()}
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(link.serve()) for link in links.values()]
        yield links
        for task in tasks:
            task.cancel()


async def _answers(links: Iterable[Link], limit: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(limit):
            for link in links:
                await link.idle.wait()


async def _look(links: Iterable[Link], limit: float) -> None:
    """Ask the guests for news.  One that still owes an answer is not waited for again."""
    ready = [link for link in links if link.idle.is_set()]
    for link in ready:
        link.ask()
    await _answers(ready, limit)


async def _sleep(until: float, stop: threading.Event) -> None:
    while not stop.is_set() and (left := until - time.monotonic()) > 0:
        await asyncio.sleep(min(left, _GLANCE_S))


async def _manage(
    config: Config, dry_run: bool, log: Log, stop: threading.Event, once: bool
) -> None:
    async with _linked(config) as links:
        deadline = time.monotonic() + (config.timeout + 2 * _GLANCE_S if once else _MUSTER_S)
        while not stop.is_set() and time.monotonic() < deadline:
            await _look(links.values(), _GLANCE_S)
            if all(link.problem != WAITING for link in links.values()):
                break
            await asyncio.sleep(_GLANCE_S)

        rounds = _Rounds(config, links, dry_run, log)
        while not stop.is_set():
            started = time.monotonic()
            await _look(links.values(), min(config.interval / 2, 1))
            rounds.play()
            if once:
                break
            await _sleep(started + config.interval, stop)
        # What has been logged should also have been sent.
        await _answers([link for link in links.values() if not link.problem], 1)


async def _release(config: Config, dry_run: bool, log: Log) -> list[str]:
    """Return the guests that are there, and may still have a balloon."""
    async with _linked(config) as links:
        await _look(links.values(), config.timeout + 2)
        for link in links.values():
            if link.has_balloon and link.sample and not dry_run:
                link.resize(link.sample.ram)
        await _answers(links.values(), config.timeout + 2)
        for name, link in links.items():
            if link.has_balloon and link.sample:
                verb = "would release" if dry_run else "released"
                log(f"{name}: {verb}: its target is all its RAM, {_mib(link.sample.ram)}")
            else:
                log(f"{name}: not released: {link.problem}")
        return [name for name, link in links.items() if link.unreachable]
