"""Divides memory among guests by entitlement, idle memory first."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from pagecommons.base.units import MIB


@dataclass(frozen=True)
class Claim:
    """A guest's weight, and three sizes with floor <= need <= ram."""

    weight: float
    floor: int
    need: int
    ram: int


def divide(total: int, claims: Mapping[str, Claim]) -> dict[str, int]:
    """Return sizes that are in proportion to the weights, as far as each one's bounds allow.

    If `total` covers all needs, every guest gets from its need to its RAM.  If not, none gets
    more than its need, so none keeps idle memory while another loses memory in use.
    The sizes exceed `total` only if the floors do.
    """
    enough = total >= sum(claim.need for claim in claims.values())
    bounds = {
        name: (Fraction(c.weight), *((c.need, c.ram) if enough else (c.floor, c.need)))
        for name, c in claims.items()
    }

    # As the bytes for a unit of weight rise, the sum rises along straight lines, which bend
    # where a guest leaves its lower bound or meets its upper one.
    bends = [(low / weight, weight) for weight, low, _ in bounds.values()]
    bends += [(high / weight, -weight) for weight, _, high in bounds.values()]
    level = slope = Fraction(0)
    left = Fraction(max(0, total - sum(low for _, low, _ in bounds.values())))
    for bend, change in sorted(bends):
        if (rise := slope * (bend - level)) > left:
            level += left / slope
            break
        level, left, slope = bend, left - rise, slope + change

    return {
        name: high if level * weight >= high else max(low, level * weight // MIB * MIB)
        for name, (weight, low, high) in bounds.items()
    }
