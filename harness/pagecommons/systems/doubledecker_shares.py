"""Judges how DoubleDecker divides its memory store, against the weights in the experiment's file.

The host's own entitlements play no part: they are what is being judged.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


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
    ready: float  # when the workloads launched so far had all loaded, if that is later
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
    """Return the metrics, from the samples that come `settle` seconds after their phase is ready.

    A phase that has none is judged by its last sample, so that no phase is passed over.
    """
    errors, fills, counts = [], [], []
    ends = [*(phase.start for phase in phases[1:]), float("inf")]
    for phase, end in zip(phases, ends, strict=True):
        so_far = [each for each in samples if each.time < end]
        settled = [each for each in so_far if each.time >= phase.ready + settle]
        counts.append(len(settled))
        dues = phase.dues
        for sample in (each for each in settled or so_far[-1:] if each.capacity):
            held = {name: pages / sample.capacity for name, pages in sample.pools.items()}
            # With nobody to take them, a pool that has left the store keeps its pages.
            errors += [abs(held[name] - dues.get(name, 0)) for name in held if dues]
            fills += [sample.used / sample.capacity] if phase.lends else []
    found: dict[str, float] = {"settled_samples": min(counts)}
    if errors:
        found["share_error_pct"] = 100 * max(errors)
    if fills:
        found["store_used_pct"] = 100 * min(fills)
    return found


def _divide(weights: Mapping[str, int]) -> dict[str, float]:
    total = sum(weights.values())
    return {name: each / total if total else 1 / len(weights) for name, each in weights.items()}
