"""The prices of one code through time. As in a tariff, of the rows that hold, the latest to begin wins."""

from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from rater.tariff.rules import NEVER_US
from rater.tariff.tables import NO_PRICE
from rater.tariff.values import parse_increment

Cells = dict[str, str]  # of a rate table's row, by column, without the empty ones

UNIT_PRICES = ("per_minute", "per_message", "per_increment")
_AMOUNTS = (*UNIT_PRICES, "per_call", "setup", "minimum", "maximum", "grace")
_BILLING = (*_AMOUNTS, "tiers", "increment")


class Code(NamedTuple):
    """What one price of a deck is for."""

    key: str  # as in the trie: `+447`, `@DE mobile`
    service: str
    caller: str
    band: str
    jurisdiction: str

    def __str__(self) -> str:
        service, caller = self.service * (self.service != "call"), self.caller and f"from {self.caller}"
        return " ".join(filter(None, [self.key.lstrip("@"), service, caller, self.band, self.jurisdiction]))


class Price(NamedTuple):
    """Equal for rows that charge the same, however they are written."""

    unit: Decimal | None  # None if it is blocked
    setup: Decimal = Decimal(0)
    terms: tuple[tuple[str, str], ...] = ()


class Dated(msgspec.Struct, frozen=True, gc=False):
    from_us: int
    until_us: int
    price: Price
    cells: Cells
    layer: int
    elsewhere: str = ""  # its place, if that is not in the table which an update rewrites


History = list[Dated]


def price_of(cells: Cells, increment: str) -> Price:
    return _price(tuple(map(cells.get, _BILLING)), increment)


@lru_cache(maxsize=65_536)
def _price(texts: tuple[str | None, ...], increment: str) -> Price:
    cells = {key: text for key, text in zip(_BILLING, texts, strict=True) if text}
    if NO_PRICE in cells.values():
        return Price(None)
    amounts = {key: Decimal(cells.get(key, 0)) for key in _AMOUNTS}
    terms = {key: f"{amounts[key].normalize():f}" for key in ("minimum", "maximum", "grace") if amounts[key]}
    if "per_message" not in cells:
        terms["increment"] = "{}/{}".format(*parse_increment(cells.get("increment", increment)))
    if "tiers" in cells:
        terms["tiers"] = cells["tiers"]
    if "per_increment" in cells:
        terms["per"] = "increment"
    unit = max(amounts[key] for key in UNIT_PRICES)
    return Price(unit, amounts["setup"] or amounts["per_call"], tuple(terms.items()))


def in_force(history: History, at_us: int) -> Dated | None:
    best = None
    for row in history:
        if row.from_us <= at_us < row.until_us and (best is None or _rank(row) > _rank(best)):
            best = row
    return best


def _rank(row: Dated) -> tuple[int, int, int]:
    return row.layer, row.from_us, -row.until_us


def priced_until_us(history: History, at_us: int) -> int:
    """The first moment from `at_us` on that has no price."""
    while row := in_force(history, at_us):
        at_us = row.until_us
    return at_us


def ended(history: History, end_us: int, begun_by_us: int) -> History:
    """The rows that begin after `begun_by_us` stay as they are."""
    return [
        replace(row, until_us=end_us) if row.from_us <= begun_by_us and row.until_us > end_us else row
        for row in history
        if not end_us <= row.from_us <= begun_by_us
    ]


def with_price(history: History, new: Dated, keeps_end: bool) -> History:
    """A row with no end holds until the next price, and with `keeps_end` no longer than the code does."""
    start_us = new.from_us
    if new.until_us < NEVER_US:
        return [*(row for row in history if row.from_us != start_us), new]
    later = [row for row in history if row.from_us > start_us]
    end_us = priced_until_us(history, start_us)
    if end_us == start_us:
        end_us = min((row.from_us for row in later), default=NEVER_US)
    elif not (later or keeps_end):
        end_us = NEVER_US
    end_us = min([end_us, *(row.from_us for row in later if row.until_us >= end_us > row.from_us)])
    return [*ended(history, start_us, start_us), replace(new, until_us=end_us)]


def joined(history: History) -> History:
    """A row that only continues the one before it becomes part of that."""
    rows: History = []
    for row in sorted(history, key=lambda row: row.from_us):
        if rows and (rows[-1].until_us, rows[-1].price) == (row.from_us, row.price):
            rows[-1] = replace(rows[-1], until_us=row.until_us)
        else:
            rows.append(row)
    return rows


def split(history: History, at_us: int) -> History:
    """The same prices, with a row that begins at `at_us`."""
    row = in_force(history, at_us)
    if row is None or row.from_us == at_us:
        return history
    others = [each for each in history if each is not row]
    return [*others, replace(row, until_us=at_us), replace(row, from_us=at_us)]


def differences(old: History, new: History) -> Iterator[tuple[int, Dated | None, Dated | None]]:
    """Each moment from which the two charge otherwise, with the row of each."""
    last = None
    for at_us in sorted({edge for row in old + new for edge in (row.from_us, row.until_us)}):
        was, now = in_force(old, at_us), in_force(new, at_us)
        prices = was and was.price, now and now.price
        if prices[0] != prices[1] and prices != last:
            yield at_us, was, now
        last = prices
