"""pgbench's scripts, which draw each TPC-C transaction's input (clauses 2.1.6 and 2.4 to 2.8)."""

import random
from collections.abc import Mapping
from dataclasses import dataclass

from pagecommons.workloads.parts.tpcc.population import (
    DISTRICTS,
    SURNAME_C_LOAD,
    SURNAME_SPREAD,
    Scale,
)

# In pgbench's order, of 10,000.  A new order that names an unknown item has a script of its own,
# so that the log tells how many must have been committed.
WEIGHTS: Mapping[str, int] = {
    "new_order": 4455,
    "rollback": 45,
    "payment": 4300,
    "order_status": 400,
    "delivery": 400,
    "stock_level": 400,
}

_CUSTOMER_SPREAD = 1023
_ITEM_SPREAD = 8191
_MOST_LINES = 15
_DISTRICT = f"random(1, {DISTRICTS})"


@dataclass(frozen=True)
class Shifts:
    """NURand's constants C, which decide what is popular.  All terminals share them."""

    surname: int
    customer: int
    item: int

    @classmethod
    def draw(cls, seed: int) -> "Shifts":
        """The surnames' must differ from the loader's by 65 to 119, and not by 96 or 112."""
        dice = random.Random(seed)
        distance = dice.choice([n for n in range(65, 120) if n not in (96, 112)])
        return cls(
            SURNAME_C_LOAD + distance,
            dice.randint(0, _CUSTOMER_SPREAD),
            dice.randint(0, _ITEM_SPREAD),
        )


def scripts(scale: Scale, shifts: Shifts) -> dict[str, str]:
    """Return a script for each name in WEIGHTS."""
    count = scale.warehouses
    home = {"w": f"random(1, {count})", "d": _DISTRICT}
    remote = f"1 + (:w + random(0, {count - 2})) % {count}" if count > 1 else ":w"
    customer = _nurand(_CUSTOMER_SPREAD, 1, scale.customers, shifts.customer)
    item = _nurand(_ITEM_SPREAD, 1, scale.items, shifts.item)
    somebody = {
        "c": _either(_chance(60), "0", customer),
        "surname": _nurand(SURNAME_SPREAD, 0, scale.surnames - 1, shifts.surname),
    }

    def new_order(valid: bool) -> str:
        inputs = {**home, "c": customer, "lines": f"random(5, {_MOST_LINES})"}
        lines = range(1, _MOST_LINES + 1)
        for n in lines:
            inputs[f"i{n}"] = item if valid else _either(f":lines = {n}", scale.items + 1, item)
            inputs[f"s{n}"] = _either(_chance(1), remote, ":w")
            inputs[f"q{n}"] = "random(1, 10)"
        arrays = (f"ARRAY[{', '.join(f':{v}{n}' for n in lines)}]::integer[]" for v in "isq")
        return _script(inputs, f"CALL new_order(:w, :d, :c, :lines, {', '.join(arrays)}, NULL)")

    payment = {
        **home,
        "away": _chance(15),
        "cw": _either(":away", remote, ":w"),
        "cd": _either(":away", _DISTRICT, ":d"),
        **somebody,
        "cents": "random(100, 500000)",
    }
    return {
        "new_order": new_order(valid=True),
        "rollback": new_order(valid=False),
        "payment": _script(payment, "SELECT payment(:w, :d, :cw, :cd, :c, :surname, :cents)"),
        "order_status": _script(home | somebody, "SELECT order_status(:w, :d, :c, :surname)"),
        "delivery": _script(home | {"carrier": "random(1, 10)"}, "SELECT delivery(:w, :carrier)"),
        "stock_level": _script(
            home | {"threshold": "random(10, 20)"}, "SELECT stock_level(:w, :d, :threshold)"
        ),
    }


def _script(inputs: Mapping[str, str], statement: str) -> str:
    return "".join(f"\\set {name} {value}\n" for name, value in inputs.items()) + f"{statement};\n"


def _nurand(spread: int, low: int, high: int, shift: int) -> str:
    return f"((random(0, {spread}) | random({low}, {high})) + {shift}) % {high - low + 1} + {low}"


def _chance(percent: int) -> str:
    return f"random(1, 100) <= {percent}"


def _either(condition: str, then: object, otherwise: str) -> str:
    return f"CASE WHEN {condition} THEN {then} ELSE {otherwise} END"
