"""Decides the balloon targets of one round.  Pure: it has no clock, file or socket.

`allowance` says how much the guests may hold together, and `shares` gives each its goal.
Here each target moves towards its goal, slowly and never to and fro.
A size is what a guest has, as in QMP: its RAM less its balloon.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from pagecommons.balloon import allowance, shares
from pagecommons.balloon.allowance import Allowance, Holdings
from pagecommons.balloon.config import Config
from pagecommons.balloon.host import Reading
from pagecommons.base.units import MIB

# A balloon moves this much at a time, so a guest that is nearer to its target has reached it.
_BATCH = MIB
# So many major faults show that a guest with little memory left is thrashing.
_THRASHING = 256


@dataclass(frozen=True)
class Sample:
    """What is known of a guest.  Sizes are in bytes."""

    ram: int
    size: int
    # Its size less what it calls available, and less what is free.
    used: int = 0
    touched: int = 0
    # If not, it only counts against the budget.
    managed: bool = True
    # Changes when what was known of it no longer holds, as after a reset.
    life: int = 0
    # Its major page faults so far.
    faults: int = 0


@dataclass(frozen=True)
class Decision:
    """A target to send."""

    guest: str
    old: int
    target: int
    reason: str


@dataclass(frozen=True)
class _Pin:
    """A size that a guest could not go below, and the most that it has used since."""

    size: int
    used: int
    until: float
    # The guest's faults when it first could not, and whether `size` has had headroom added since.
    faults: int
    eased: bool = False


@dataclass(frozen=True)
class Track:
    """What is remembered of a managed guest."""

    target: int
    # Its recent samples, each with the last time that it held.
    history: tuple[tuple[float, Sample], ...]
    # It cannot have grown beyond this at our wish.
    granted: int
    # When it last came nearer to a lower target, and its size then.
    progress: tuple[float, int]
    # The sign of a move that has not reached its goal.
    heading: int = 0
    shrunk_at: float = -math.inf
    grown_at: float = -math.inf
    pin: _Pin | None = None

    @property
    def sample(self) -> Sample:
        """The latest."""
        return self.history[-1][1]

    def since(self, start: float) -> list[Sample]:
        """Return the samples that held at that time or later."""
        return [sample for time, sample in self.history if time >= start]


@dataclass(frozen=True)
class State:
    """All that one round hands to the next."""

    allowance: Allowance = field(default_factory=Allowance)
    tracks: Mapping[str, Track] = field(default_factory=dict)
    moving: bool = False
    # By how much the budget is less than the floors, and what guests cannot give up.
    overdrawn: int = 0
    # Whether every target is as low as it can be.
    exhausted: bool = False


def decide(
    config: Config, state: State, reading: Reading, samples: Mapping[str, Sample], now: float
) -> tuple[State, list[Decision]]:
    """Return the next state and the targets to send, at most one a guest.

    `samples` has the guests that exist.  `now` is in seconds, and never goes back.
    """
    known = {
        name: track
        for name, track in state.tracks.items()
        if (sample := samples.get(name))
        and sample.managed
        and (sample.life, sample.ram) == (track.sample.life, track.sample.ram)
    }
    tracks: dict[str, Track] = {}
    decisions: dict[str, Decision] = {}
    for name, sample in samples.items():
        if name in known:
            tracks[name], why = _observe(config, known[name], sample, now)
            if why:
                decisions[name] = Decision(name, known[name].target, sample.size, why)
        elif sample.managed:
            # QEMU does not tell the target, which may be anyone's, so it is sent anew.
            tracks[name] = Track(sample.size, ((now, sample),), sample.size, (now, sample.size))
            decisions[name] = Decision(name, sample.size, sample.size, "taken on as it is")

    claims = {name: _claim(config, name, track, now) for name, track in tracks.items()}
    least = sum(claim.floor for claim in claims.values())
    total = most = sum(claim.ram for claim in claims.values())
    overdrawn = 0
    if config.host.budget is not None:
        room = config.host.budget - sum(s.size for s in samples.values() if not s.managed)
        overdrawn = max(0, least - room)
        total = most = max(least, min(most, room))

    allowed = state.allowance
    if config.host.watched:
        # A guest brings its size and takes it away: only the host's state moves the others.
        came = sum(track.target for name, track in tracks.items() if name not in known)
        went = sum(track.target for name, track in state.tracks.items() if name not in known)
        recent = [track.since(now - config.settle) for track in tracks.values()]
        held = sum(max(sample.size for sample in each) for each in recent)
        touched = sum(min(sample.touched for sample in each) for each in recent)
        holdings = Holdings(len(tracks), least, most, held, touched, state.moving)
        allowed = replace(allowed, size=allowed.size + came - went)
        allowed = allowance.revise(config, allowed, reading, holdings, now)
        total = allowed.size

    goals = shares.divide(total, claims)
    over = sum(track.target for track in tracks.values()) > total
    traded = any(now - track.shrunk_at < config.hold for track in tracks.values())
    to_shrink, to_grow = _causes(config, allowed, over, total == most, traded)
    # Nothing is handed on before it has been given up.
    spare = total - sum(max(track.target, track.sample.size) for track in tracks.values())
    moving = False
    # Those that are furthest below their needs have the first call on it.
    for name in sorted(tracks, key=lambda name: (tracks[name].target - claims[name].need, name)):
        track, claim, goal = tracks[name], claims[name], goals[name]
        moved = tracks[name] = _move(config, track, claim, goal, over, spare, now)
        if moved.target == track.target:
            continue
        moving = True
        spare -= max(0, moved.target - max(track.target, track.sample.size))
        reason = _reason(track, claim, goal, to_shrink if goal < track.target else to_grow)
        if earlier := decisions.get(name):
            reason = f"{earlier.reason}; {reason}"
        decisions[name] = Decision(
            name, (earlier.old if earlier else track.target), moved.target, reason
        )
    exhausted = all(track.target <= claims[name].floor for name, track in tracks.items())
    return State(allowed, tracks, moving, overdrawn, exhausted), list(decisions.values())


def _observe(config: Config, track: Track, sample: Sample, now: float) -> tuple[Track, str]:
    """Record a sample.  If the guest cannot keep to its target, yield, and say why."""
    start = now - max(config.hold, config.settle)
    past = track.history[:-1] if sample == track.sample else track.history
    history = (*(entry for entry in past if entry[0] >= start), (now, sample))
    track = replace(track, history=history)

    if pin := track.pin:
        pin = _eased(config, replace(pin, used=max(pin.used, sample.used)), sample)
        lifted = now >= pin.until or _peak(config, track, now) <= pin.used - config.headroom
        track = replace(track, pin=None if lifted else pin)

    since, size_then = track.progress
    if sample.size >= track.granted + _BATCH:
        why = "it took memory back by itself, as when it runs out"
    elif sample.size < track.target + _BATCH or sample.size <= size_then - _BATCH:
        return replace(track, progress=(now, sample.size)), ""
    elif now - since >= config.timeout:
        why = f"it has come no nearer to its target for {config.timeout:g} s"
    else:
        return track, ""
    faults = track.pin.faults if track.pin and not track.pin.eased else sample.faults
    pin = _Pin(sample.size, sample.used, now + config.retry, faults)
    track = replace(track, target=sample.size, progress=(now, sample.size), heading=0, pin=pin)
    return track, f"{why}; it keeps this until it uses less, or for {config.retry:g} s"


def _eased(config: Config, pin: _Pin, sample: Sample) -> _Pin:
    """Add headroom, once, for a guest that thrashes.

    It will not deflate by itself: while it can evict its programs' text, it is not out of memory.
    """
    tight = sample.size - sample.used < config.headroom
    if pin.eased or not tight or sample.faults - pin.faults < _THRASHING:
        return pin
    return replace(pin, size=pin.size + config.headroom, eased=True)


def _peak(config: Config, track: Track, now: float) -> int:
    """Return the most that a guest has used of late, so that its goal does not follow each dip."""
    return max(sample.used for sample in track.since(now - config.hold))


def _claim(config: Config, name: str, track: Track, now: float) -> shares.Claim:
    guest, ram = config.guests[name], track.sample.ram
    floor = min(ram, max(guest.floor, track.pin.size if track.pin else 0))
    need = math.ceil((_peak(config, track, now) + config.headroom) / MIB) * MIB
    return shares.Claim(guest.weight, floor, max(floor, min(ram, need)), ram)


def _move(
    config: Config, track: Track, claim: shares.Claim, goal: int, over: bool, spare: int, now: float
) -> Track:
    """Return the track with its target up to a step nearer to `goal`."""
    target, size = track.target, track.sample.size
    sign = (goal > target) - (goal < target)
    worthwhile = abs(goal - target) >= config.dead_band or track.heading == sign
    if sign < 0 and (over or (worthwhile and now - track.grown_at >= config.hold)):
        # Never far ahead of the guest: what is on order cannot be called back in time.
        target = min(target, max(goal, max(target, size) - config.step))
    elif sign > 0:
        wanted = claim.floor
        if (worthwhile or goal == claim.ram) and now - track.shrunk_at >= config.hold:
            wanted = max(wanted, min(goal, max(target, size) + spare))
        target = max(target, min(wanted, target + config.step))
    # While a guest is slow to give, the targets do not follow it page by page.
    if target not in (goal, claim.floor) and abs(target - track.target) < min(
        config.dead_band, config.step
    ):
        target = track.target

    under_way = target != goal and (target != track.target or track.heading == sign)
    return replace(
        track,
        target=target,
        granted=max(size, target, track.target),
        heading=sign if under_way else 0,
        shrunk_at=now if target < track.target else track.shrunk_at,
        grown_at=now if target > track.target else track.grown_at,
    )


def _causes(
    config: Config, allowed: Allowance, over: bool, capped: bool, traded: bool
) -> tuple[str, str]:
    """Return why a guest would shrink in this round, and why one would grow."""
    to_shrink = "another guest has more claim to it"
    if over:
        cut = (
            allowed.reason
            if allowed.reason and not allowed.given
            else "the guests' total is too high"
        )
        to_shrink = "the guests are over the budget" if capped else cut
    if traded:
        return to_shrink, "another guest has given some up"
    if not config.host.watched:
        return to_shrink, "the budget has room"
    return to_shrink, allowed.reason if allowed.given else "the guests' total has room"


def _reason(track: Track, claim: shares.Claim, goal: int, cause: str) -> str:
    eased = track.pin and track.pin.eased
    if track.target < claim.floor:
        cause = "it thrashes" if eased else "it is below its floor"
    if goal == claim.ram:
        basis = "all its RAM"
    elif goal == claim.floor:
        basis = "the least that it could reach" if track.pin else "its floor"
        basis += ", and headroom" if eased else ""
    elif goal == claim.need:
        basis = "what it uses, and headroom"
    else:
        basis = f"its share by weight {claim.weight:g}"
    return f"{cause}; goal {goal // MIB} MiB, {basis}; it uses {track.sample.used // MIB} MiB"
