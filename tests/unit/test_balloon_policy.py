"""The balloon manager's policy: single rounds, and closed loops around a model with lags."""

import copy
import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.balloon.config import Config
from pagecommons.balloon.host import Reading
from pagecommons.balloon.policy import Sample, State, decide
from pagecommons.balloon.shares import Claim, divide
from pagecommons.base.units import MIB

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
few = settings(seeded, max_examples=30)
weights = st.sampled_from([0.001, 0.5, 1, 1, 2, 3, 10, 10000])


@st.composite
def claim(draw):
    return Claim(draw(weights), *sorted(draw(st.integers(1, 2000)) * MIB for _ in range(3)))


claims = st.dictionaries(st.sampled_from("abcde"), claim(), min_size=1)
totals = st.integers(0, 6000).map(lambda mib: mib * MIB)


@seeded
@given(claims, totals)
def test_shares_keep_their_bounds_and_use_the_total(claims, total):
    sizes = divide(total, claims)
    assert all(claims[name].floor <= size <= claims[name].ram for name, size in sizes.items())
    least, most = (sum(getattr(c, key) for c in claims.values()) for key in ("floor", "ram"))
    assert 0 <= max(least, min(total, most)) - sum(sizes.values()) < len(claims) * MIB


@seeded
@given(claims, totals)
def test_no_guest_keeps_idle_memory_while_another_lacks_some(claims, total):
    excess = [size - claims[name].need for name, size in divide(total, claims).items()]
    assert min(excess) >= 0 or max(excess) <= 0


@seeded
@given(claims, totals)
def test_shares_between_their_bounds_follow_the_weights(claims, total):
    free = [
        (size, c.weight)
        for name, size in divide(total, claims).items()
        if size not in ((c := claims[name]).floor, c.need, c.ram)
    ]
    for size, weight in free:
        assert all(size / weight <= (other + MIB) / its for other, its in free)


@seeded
@given(claims, totals, totals)
def test_a_larger_total_shrinks_no_share(claims, total, more):
    before, after = divide(total, claims), divide(total + more, claims)
    assert all(after[name] >= before[name] for name in claims)


@seeded
@given(claims, totals, st.sampled_from([1.01, 2, 100]))
def test_more_weight_helps_its_guest_and_no_other(claims, total, factor):
    name, *others = claims
    heavier = claims | {name: replace(claims[name], weight=claims[name].weight * factor)}
    before, after = divide(total, claims), divide(total, heavier)
    assert after[name] >= before[name]
    assert all(after[other] <= before[other] for other in others)


@seeded
@given(claims, totals)
def test_the_order_of_guests_is_nothing(claims, total):
    assert divide(total, dict(reversed(claims.items()))) == divide(total, claims)


@dataclass
class Model:
    """A guest, in MiB.  It fills what it has with cache, at `appetite` a second."""

    ram: int = 1024
    floor: int = 128
    weight: float = 1
    used: int = 64
    # How fast its balloon moves, and the size that it cannot go below.
    speed: int = 1000
    least: int = 0
    appetite: int = 1000
    faults: int = 0

    def __post_init__(self):
        self.size = self.target = self.touched = self.ram

    def live(self):
        goal = max(self.target, min(self.least, self.ram))
        self.size += max(-self.speed, min(self.speed, goal - self.size))
        self.touched = min(self.size, self.touched + self.appetite)

    def sample(self):
        used = min(self.used, self.size)
        sizes = (mib * MIB for mib in (self.ram, self.size, used, self.touched))
        return Sample(*sizes, faults=self.faults)


def configure(guests, host, **top):
    tables = {
        name: {"qmp": f"/none/{name}", "floor": f"{g.floor}M", "weight": g.weight}
        for name, g in guests.items()
    }
    return Config.model_validate({"host": host, "guests": tables, **top})


class World:
    """Guests on a host with `room` MiB for them, which shows what they hold `lag` seconds late."""

    def __init__(self, guests, host, room=0, lag=0):
        self.guests, self.room, self.config = guests, room, configure(guests, host)
        self.state, self.now, self.avg10 = State(), 0, 0.0
        self.held = deque(maxlen=lag + 1)
        self.log = []

    def run(self, seconds):
        """Return the signs of each guest's moves."""
        moves = {name: [] for name in self.guests}
        for _ in range(seconds):
            self.now += 1
            for guest in self.guests.values():
                guest.live()
            self.held.append(sum(guest.touched for guest in self.guests.values()))
            self.available = self.room - self.held[0]
            # As the kernel does it, every two seconds.
            if self.now % 2 == 0:
                stalls = 60 if self.available < 0 else 0
                self.avg10 = stalls + (self.avg10 - stalls) * math.exp(-0.2)
            reading = Reading(max(0, self.available) * MIB, self.avg10)
            samples = {name: guest.sample() for name, guest in self.guests.items()}
            self.state, decisions = decide(self.config, self.state, reading, samples, self.now)
            for each in decisions:
                self.guests[each.guest].target = -(-each.target // MIB)
                if each.target != each.old:
                    moves[each.guest].append(1 if each.target > each.old else -1)
                    self.log.append((self.now, each))
        return moves

    def sizes(self):
        return [guest.size for guest in self.guests.values()]

    def is_still(self):
        return not any(self.run(70).values())


models = st.builds(
    Model,
    ram=st.integers(256, 1024),
    floor=st.integers(32, 256),
    weight=weights,
    used=st.integers(20, 1024),
    speed=st.sampled_from([16, 64, 1000]),
    appetite=st.sampled_from([0, 2, 30, 1000]),
)
fleets = st.dictionaries(st.sampled_from("abc"), models, min_size=1)
BAND = {"min_available": "200M", "plenty_available": "400M"}


def span(guests):
    return sum(g.floor for g in guests.values()), sum(g.ram for g in guests.values())


@few
@given(fleets, st.floats(0, 1.1))
def test_a_budget_is_met_without_a_reversal(guests, part):
    least, most = span(guests)
    budget = int(least + part * (most - least))
    world = World(guests, {"budget": f"{budget}M"})
    assert all(1 not in signs for signs in world.run(100).values())
    assert 0 <= min(budget, most) - sum(world.sizes()) <= len(guests)
    assert world.is_still()


@few
@given(fleets, st.integers(0, 1500), st.integers(0, 4))
def test_pressure_ends_inside_the_band_without_a_reversal(guests, missing, lag):
    least, most = span(guests)
    world = World(guests, BAND, max(least + 300, most + 199 - missing), lag)
    assert all(1 not in signs for signs in world.run(150).values())
    assert 200 <= world.available <= 400
    assert world.is_still()


@few
@given(fleets, st.integers(101, 3000), st.integers(0, 4))
def test_a_gift_brings_no_pressure_however_late_it_is_used(guests, freed, lag):
    world = World(guests, BAND, span(guests)[0] + 300, lag)
    world.run(120)
    # A guest that was squeezed shows its true use only as it grows, and others then yield to it.
    squeezed = any(guest.used > guest.size for guest in guests.values())
    world.room += freed
    world.log.clear()
    world.run(120)
    for guest in guests.values():
        guest.appetite = 1000
    world.run(120)
    for _, each in world.log:
        assert each.target > each.old or (squeezed and "more claim" in each.reason)
    assert world.available >= 200
    assert world.available <= 400 + 16 * len(guests) or sum(world.sizes()) == span(guests)[1]
    assert world.is_still()


@st.composite
def any_sample(draw):
    ram = draw(st.sampled_from([100, 512, 512, 512, 512]))
    size, used, touched = (draw(st.integers(1, ram)) * MIB for _ in range(3))
    return Sample(ram * MIB, size, used, touched, draw(st.sampled_from([True] * 5 + [False])))


any_round = st.tuples(
    st.sampled_from([0, 1, 1, 7, 40, 400]),
    st.builds(Reading, st.none() | totals, st.none() | st.sampled_from([0.0, 7.0, 50.0])),
    st.dictionaries(st.sampled_from("ab"), any_sample(), min_size=1),
    st.booleans(),
)
HOSTS = [
    {"budget": "500M"},
    BAND,
    {"max_pressure": 10},
    {"budget": "700M", "max_pressure": 10} | BAND,
]


@settings(seeded, max_examples=60)
@given(st.sampled_from(HOSTS), st.lists(any_round, min_size=5, max_size=15))
def test_whatever_it_is_told_targets_keep_their_bounds(host, rounds):
    config = configure({"a": Model(), "b": Model(weight=3)}, host)
    state, now = State(), 0
    for wait, reading, samples, obeyed in rounds:
        now += wait
        for name in samples.keys() & state.tracks.keys() if obeyed else ():
            track = state.tracks[name]
            samples[name] = replace(samples[name], ram=track.sample.ram, size=track.target)
        before = copy.deepcopy(state)
        after, decisions = decide(config, state, reading, samples, now)
        assert state == before
        assert decide(config, state, reading, samples, now) == (after, decisions)
        assert len({each.guest for each in decisions}) == len(decisions)
        for each in decisions:
            sample = samples[each.guest]
            floor = min(128 * MIB, sample.ram)
            # It may start from the guest's size, if that is where the guest stays.
            starts = (each.old, sample.size)
            assert sample.managed and each.reason
            assert min(floor, max(starts)) <= each.target <= sample.ram
            assert min(abs(each.target - start) for start in starts) <= config.step
            if config.host.budget and each.target > max(floor, *starts):
                held = {name: s.size for name, s in samples.items()}
                held |= {name: max(t.target, held[name]) for name, t in after.tracks.items()}
                assert sum(held.values()) <= config.host.budget or any(
                    d.old < 128 * MIB for d in decisions
                )
        state = after


@few
@given(st.lists(st.tuples(st.integers(1, 20), st.integers(20, 900)), min_size=8, max_size=15))
def test_a_restless_guest_reverses_no_target_within_the_hold(phases):
    world = World({"a": Model(), "b": Model()}, {"budget": "1000M"})
    for seconds, used in phases:
        world.guests["a"].used = used
        world.run(seconds)
    for name in world.guests:
        moves = [(time, d.target > d.old) for time, d in world.log if d.guest == name]
        for (then, grew), (now, grows) in pairwise(moves):
            assert grew == grows or now - then >= world.config.hold


def test_a_periodic_load_moves_no_target():
    world = World({"a": Model(used=700), "b": Model()}, {"budget": "1000M"})
    world.run(30)
    for used in [100, 700, 300, 710, 50, 695] * 5:
        world.guests["a"].used = used
        assert not any(world.run(10).values())


def test_idle_memory_goes_first_and_returns_by_weight():
    world = World({"idle": Model(weight=3), "busy": Model(used=700)}, {"budget": "1000M"})
    world.run(60)
    assert world.sizes() == [236, 764]
    # Its use can only be seen up to its size, so it grows a headroom at a time.
    world.guests["idle"].used = 1024
    world.run(120)
    assert world.sizes() == pytest.approx([750, 250], abs=world.config.dead_band // MIB)


def test_psi_that_only_lingers_takes_no_more():
    world = World({"a": Model()}, {"max_pressure": 10}, room=900)
    world.avg10 = 60
    world.run(40)
    assert 900 - 2 * 64 < world.sizes()[0] <= 900


def test_gifts_that_bring_stalls_back_grow_rare():
    world = World({"a": Model()}, {"max_pressure": 10}, room=900)
    world.run(3000)
    gifts = [time for time, each in world.log if each.target > max(each.old, 900)]
    gaps = [later - time for time, later in pairwise(gifts) if later - time > 30]
    assert gaps == sorted(gaps)
    assert gaps[-1] > 900


def test_a_guest_that_cannot_shrink_is_left_and_others_pay():
    world = World({"stuck": Model(least=800), "b": Model()}, {"budget": "1200M"})
    world.run(60)
    assert world.sizes() == [800, 400]
    assert world.guests["stuck"].target == 800
    assert any("no nearer" in each.reason for _, each in world.log)
    assert world.is_still()
    world.guests["stuck"].least = 0
    world.run(300)
    assert world.sizes() == [600, 600]


def test_a_guest_that_deflates_by_itself_keeps_that_until_it_uses_less():
    world = World({"a": Model(used=1024), "b": Model(used=1024)}, {"budget": "1000M"})
    world.run(30)
    world.guests["a"].least = 600
    world.run(5)
    assert world.sizes() == [600, 400]
    assert any("by itself" in each.reason for _, each in world.log)
    assert world.is_still()
    world.guests["a"].least, world.guests["a"].used = 0, 100
    world.run(60)
    assert world.sizes() == [164, 836]


@pytest.mark.parametrize("ran_out", [True, False], ids=["deflated", "stuck"])
def test_a_guest_that_thrashes_at_its_least_gets_headroom_once(ran_out):
    a = Model(used=1024, faults=5000, least=0 if ran_out else 600)
    world = World({"a": a, "b": Model(used=1024)}, {"budget": "1000M"})
    world.run(30)
    a.least = 600
    world.run(5)
    a.faults += 100
    world.run(5)
    assert world.sizes() == [600, 400]
    for _ in range(5):
        a.faults += 1000
        world.run(2)
    assert world.sizes() == [664, 336]
    assert sum("it thrashes" in each.reason for _, each in world.log) == 1


def test_faults_earn_nothing_for_a_guest_that_has_memory_to_spare():
    a = Model(used=100, least=600)
    world = World({"a": a, "b": Model(used=1024)}, {"budget": "1000M"})
    for _ in range(10):
        a.faults += 1000
        world.run(10)
    assert world.sizes() == [600, 400]


def test_a_guest_that_comes_or_goes_moves_no_other_on_a_steady_host():
    config = configure({"a": Model(), "b": Model()}, BAND)
    half, state = Sample(1024 * MIB, 512 * MIB), State()
    for now, names in enumerate(["a", "ab", "ab", "b", "b", "ab"]):
        samples = dict.fromkeys(names, half)
        state, decisions = decide(config, state, Reading(300 * MIB), samples, 100 * now)
        assert all(each.target == half.size for each in decisions)


def test_floors_win_over_the_budget():
    config = configure({"a": Model(), "b": Model()}, {"budget": "600M"})
    samples = {"a": Sample(512 * MIB, 100 * MIB), "b": Sample(512 * MIB, 512 * MIB, managed=False)}
    state, (decision,) = decide(config, State(), Reading(), samples, 0)
    assert (decision.guest, decision.target) == ("a", 128 * MIB)
    assert "below its floor" in decision.reason
    assert state.overdrawn == 40 * MIB
