"""A TPC-H query's reference answer, and its comparison with the rows that psql prints."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal
from typing import Literal

NULL = "NULL"

# The reference has quotients as doubles, and PostgreSQL as decimals of 16 digits or more.
_TOLERANCE = Decimal("1e-12")

Kind = Literal["text", "exact", "quotient"]
Row = Sequence[str]


@dataclass(frozen=True)
class Answer:
    """`count` rows in order.  Any further `rows` tie with the last, and LIMIT may prefer them."""

    kinds: Sequence[Kind]
    rows: Sequence[Row]
    count: int
    # The columns of ORDER BY, if rows can tie in them.
    order: Sequence[int] = ()

    def dump(self) -> str:
        """Return it as a line of JSON."""
        return json.dumps(asdict(self)) + "\n"

    @classmethod
    def load(cls, line: str) -> "Answer":
        """Undo `dump`."""
        return cls(**json.loads(line))

    def objection(self, output: str) -> str | None:
        """Return what is wrong with psql's rows, if anything is."""
        lines = output.splitlines()
        if len(lines) != self.count:
            return f"it has {len(lines)} rows and should have {self.count}"
        unused = list(self.rows)
        for index, line in enumerate(lines):
            for other in range(index, len(unused)):
                if other > index and not self.tie(unused[index], unused[other]):
                    break
                if self._same(line.split("|"), unused[other]):
                    unused[index], unused[other] = unused[other], unused[index]
                    break
            if not self._same(line.split("|"), unused[index]):
                return (
                    f"row {index + 1} is\n    {line}\nand should be\n    {'|'.join(unused[index])}"
                )
        return None

    def tie(self, one: Row, other: Row) -> bool:
        """Whether two rows of the reference may come in either order."""
        return bool(self.order) and all(one[column] == other[column] for column in self.order)

    def _same(self, found: Row, wanted: Row) -> bool:
        return len(found) == len(wanted) and all(map(_equal, self.kinds, found, wanted))


def _equal(kind: Kind, found: str, wanted: str) -> bool:
    if kind == "text" or NULL in (found, wanted):
        # PostgreSQL pads char(n).
        return found.rstrip(" ") == wanted.rstrip(" ")
    try:
        slack = abs(Decimal(wanted)) * _TOLERANCE if kind == "quotient" else 0
        return abs(Decimal(found) - Decimal(wanted)) <= slack
    except ArithmeticError:
        return False
