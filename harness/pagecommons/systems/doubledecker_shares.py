"""Judges how DoubleDecker divides its memory store, against the weights in the experiment's file.

The host's own entitlements play no part: they are what is being judged.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from pagecommons.systems.system import InvalidTrialError

MIN_SAMPLES = 2


@dataclass(frozen=True)
class Claim:
    """A pool that is set to use the memory store."""

    vm: str
    weight: int
    idle: bool  # its workload has yet to read anything


@dataclass(frozen=True)
class Phase:
    """A time in which no setting changes and no workload starts."""

    start: float
    weights: Mapping[str, int]  # of the VMs
    claims: Mapping[str, Claim]

    @property
    def dues(self) -> dict[str, float]:
        """The fraction of the store that each busy pool has earned: by VM, then by pool."""
        busy = {name: claim for name, claim in self.claims.items() if not claim.idle}
        vms = _divide({claim.vm: self.weights[claim.vm] for claim in busy.values()})
        return {
            name: share * part
            for vm, share in vms.items()
            for name, part in _divide({n: c.weight for n, c in busy.items() if c.vm == vm}).items()
        }

    @property
    def lends(self) -> bool:
        """Whether a pool that has a right to some of the store leaves it to busy ones."""
        idle = (claim for claim in self.claims.values() if claim.idle)
        return bool(self.dues) and any(claim.weight and self.weights[claim.vm] for claim in idle)


@dataclass(frozen=True)
class Sample:
    """The memory store at one moment, in pages."""

    time: float
    capacity: int
    used: int
    pools: Mapping[str, int]


def judge(phases: Sequence[Phase], samples: Sequence[Sample], settle: float) -> dict[str, float]:
    """Return the metrics, from the samples that come `settle` seconds or more into their phase."""
    errors, fills = [], []
    for phase, settled in _settled(phases, samples, settle):
        dues = phase.dues
        for sample in (each for each in settled if each.capacity):
            held = {name: pages / sample.capacity for name, pages in sample.pools.items()}
            # With nobody to take them, a pool that has left the store keeps its pages.
            errors += [abs(held[name] - dues.get(name, 0)) for name in held if dues]
            fills += [sample.used / sample.capacity] if phase.lends else []
    found = {"share_error_pct": 100 * max(errors)} if errors else {}
    return found | ({"store_used_pct": 100 * min(fills)} if fills else {})


def _settled(
    phases: Sequence[Phase], samples: Sequence[Sample], settle: float
) -> Iterator[tuple[Phase, list[Sample]]]:
    ends = [*(phase.start for phase in phases[1:]), float("inf")]
    for phase, end in zip(phases, ends, strict=True):
        settled = [each for each in samples if phase.start + settle <= each.time < end]
        if len(settled) < MIN_SAMPLES:
            raise InvalidTrialError(
                f"the phase that begins at {phase.start:g} s has fewer than {MIN_SAMPLES} samples "
                f"after settle, {settle:g} s: make it longer"
            )
        yield phase, settled


def _divide(weights: Mapping[str, int]) -> dict[str, float]:
    total = sum(weights.values())
    return {name: each / total if total else 1 / len(weights) for name, each in weights.items()}
