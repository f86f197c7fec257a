"""The rows that a TPC-C database starts with (clause 4.3 of the specification)."""

import random
import string
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

DISTRICTS = 10
# NURand's A for surnames, and its C while loading.  The data's seed is unknown to a trial,
# which must keep its own C at a set distance from this one.
SURNAME_SPREAD = 255
SURNAME_C_LOAD = 61

_SYLLABLES = ("BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING")
# Before any transaction, whatever a guest's clock says.
_LOADED = "1970-01-01"
_ALPHANUMERIC = ((string.ascii_letters + string.digits) * 5)[:256].encode()

# In PostgreSQL, indexes included.
_ITEM_TABLE_BYTES = 13_000_000
_WAREHOUSE_BYTES = 104_500_000

Row = tuple[object, ...]


@dataclass(frozen=True)
class Scale:
    """The cardinalities.  They are the specification's if `shrink` is 1."""

    warehouses: int
    shrink: int = 1

    @classmethod
    def nearest(cls, size: int, shrink: int) -> "Scale":
        """Return the scale whose size is nearest to `size` bytes."""
        return cls(max(round((size * shrink - _ITEM_TABLE_BYTES) / _WAREHOUSE_BYTES), 1), shrink)

    @property
    def size(self) -> int:
        """About how many bytes the tables and indexes take."""
        return (_ITEM_TABLE_BYTES + self.warehouses * _WAREHOUSE_BYTES) // self.shrink

    @property
    def items(self) -> int:
        """Also the rows of stock in a warehouse."""
        return 100_000 // self.shrink

    @property
    def customers(self) -> int:
        """In a district.  Each has one order and one payment."""
        return 3000 // self.shrink

    @property
    def surnames(self) -> int:
        """Each district has a customer of every one."""
        return self.customers // 3

    @property
    def delivered(self) -> int:
        """How many of a district's orders are not new."""
        return self.customers * 7 // 10


def surname(number: int) -> str:
    """Return the name that has a syllable for each digit of a number below 1000."""
    return "".join(_SYLLABLES[int(digit)] for digit in f"{number:03}")


class Dice(random.Random):
    """The specification's kinds of random value."""

    def number(self, low: int, high: int) -> int:
        """As `randint`, but faster."""
        return low + int(self.random() * (high - low + 1))

    def nurand(self, spread: int, low: int, high: int, shift: int) -> int:
        """NURand(A, x, y), with its constant C."""
        return ((self.number(0, spread) | self.number(low, high)) + shift) % (high - low + 1) + low

    def decimal(self, low: int, high: int, places: int) -> str:
        """The bounds are in units of the last place."""
        return f"{self.number(low, high) / 10**places:.{places}f}"

    def text(self, shortest: int, longest: int) -> str:
        """Letters and digits."""
        return self.randbytes(self.number(shortest, longest)).translate(_ALPHANUMERIC).decode()

    def digits(self, length: int) -> str:
        """With leading zeros."""
        return f"{self.randrange(10**length):0{length}}"

    def address(self) -> Row:
        """Two street lines, city, state and zip code."""
        state = "".join(self.choices(string.ascii_uppercase, k=2))
        return (*(self.text(10, 20) for _ in range(3)), state, f"{self.digits(4)}11111")

    def tenth(self, count: int) -> set[int]:
        """A tenth of the numbers from 1 to `count`."""
        return set(self.sample(range(1, count + 1), count // 10))

    def description(self, original: bool) -> str:
        """I_DATA or S_DATA."""
        text = self.text(26, 50)
        if not original:
            return text
        start = self.number(0, len(text) - 8)
        return f"{text[:start]}ORIGINAL{text[start + 8 :]}"


Rows = Iterator[tuple[str, Row]]


def _items(dice: Dice, scale: Scale) -> Rows:
    originals = dice.tenth(scale.items)
    for item in range(1, scale.items + 1):
        image, name, price = dice.number(1, 10_000), dice.text(14, 24), dice.decimal(100, 10_000, 2)
        yield "item", (item, image, name, price, dice.description(item in originals))


def _warehouse(dice: Dice, scale: Scale, w: int) -> Rows:
    def site() -> Row:
        return (dice.text(6, 10), *dice.address(), dice.decimal(0, 2000, 4))

    takings = 10 * scale.customers
    yield "warehouse", (w, *site(), DISTRICTS * takings)
    originals = dice.tenth(scale.items)
    for item in range(1, scale.items + 1):
        notes = (dice.text(24, 24) for _ in range(DISTRICTS))
        description = dice.description(item in originals)
        yield "stock", (w, item, dice.number(10, 100), 0, 0, 0, *notes, description)
    for d in range(1, DISTRICTS + 1):
        yield "district", (w, d, *site(), takings, scale.customers + 1)
        yield from _customers(dice, scale, w, d)
        yield from _orders(dice, scale, w, d)


def _customers(dice: Dice, scale: Scale, w: int, d: int) -> Rows:
    bad_credit = dice.tenth(scale.customers)
    for c in range(1, scale.customers + 1):
        number = c - 1
        if number >= scale.surnames:
            number = dice.nurand(SURNAME_SPREAD, 0, scale.surnames - 1, SURNAME_C_LOAD)
        person = (dice.text(8, 16), "OE", surname(number), *dice.address(), dice.digits(16))
        terms = (_LOADED, "BC" if c in bad_credit else "GC", 50_000, dice.decimal(0, 5000, 4))
        yield "customer", (w, d, c, *person, *terms, -10, 10, 1, 0, dice.text(300, 500))
        yield "history", (w, d, c, w, d, _LOADED, 10, dice.text(12, 24))


def _orders(dice: Dice, scale: Scale, w: int, d: int) -> Rows:
    buyers = dice.sample(range(1, scale.customers + 1), scale.customers)
    for o, c in enumerate(buyers, start=1):
        new, lines = o > scale.delivered, dice.number(5, 15)
        yield "orders", (w, d, o, c, _LOADED, "" if new else dice.number(1, 10), lines, 1)
        if new:
            yield "new_order", (w, d, o)
        for line in range(1, lines + 1):
            date, amount = ("", dice.decimal(1, 999_999, 2)) if new else (_LOADED, "0")
            item = dice.number(1, scale.items)
            yield "order_line", (w, d, o, line, item, w, date, 5, amount, dice.text(24, 24))


TABLES = (
    *("warehouse", "district", "customer", "history"),
    *("orders", "new_order", "order_line", "item", "stock"),
)


def rows(scale: Scale, seed: int) -> Rows:
    """Yield each row with its table's name.  Columns are as in schema.sql, and "" is NULL."""
    dice = Dice(seed)
    yield from _items(dice, scale)
    for w in range(1, scale.warehouses + 1):
        yield from _warehouse(dice, scale, w)


def write(folder: Path, scale: Scale, seed: int) -> None:
    """Write TABLE.csv for each table."""
    with ExitStack() as stack:
        files = {t: stack.enter_context((folder / f"{t}.csv").open("w")) for t in TABLES}
        for table, row in rows(scale, seed):
            files[table].write(",".join(map(str, row)) + "\n")
