"""Sorts calls into the five groups, adds up the money, and writes those that differ for the carrier."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import msgspec

from rater.carriers.bills.calls import Call
from rater.carriers.bills.pairing import Pair
from rater.errors import NoPriceError
from rater.pricing.match import match
from rater.pricing.usage import Usage
from rater.rating.rate import price_alone
from rater.tariff.compiled import Tariff
from rater.units.money import format_amount
from rater.units.times import format_time

GROUPS = EQUAL, SECONDS_DIFFER, PRICE_DIFFERS, ONLY_THEIRS, ONLY_OURS = (
    "equal", "seconds differ", "price differs", "only theirs", "only ours",
)  # fmt: skip
# Nothing here tells the carrier who our customer is, or what we charged.
DIFFERENCE_COLUMNS = (
    "group", "number", "caller", "their_line", "their_id", "their_start", "their_seconds", "their_price",
    "our_id", "our_start", "our_seconds", "our_price", "at_stake", "currency",
)  # fmt: skip


class Group(msgspec.Struct):
    """The money is in the carrier's currency. Above zero, they charge more than we expect."""

    group: str
    calls: int
    their_seconds: int
    our_seconds: int
    their_price: str
    our_price: str
    at_stake: str
    unpriced: int  # calls that lack a price on one side, and so add no money


@dataclass(slots=True)
class _Sums:
    calls: int = 0
    their_seconds: int = 0
    our_seconds: int = 0
    their_nanos: int = 0
    our_nanos: int = 0
    unpriced: int = 0


def expected(tariff: Tariff | None, call: Call, number: str, start_us: int) -> tuple[int | None, int]:
    """What the cost plan makes of a call, and the units billed."""
    if tariff:
        with suppress(NoPriceError):
            usage = Usage(start_us, number, call.quantity, call.service, call.direction, call.caller)
            return price_alone(match(tariff, usage), call.quantity)[:2]
    return None, 0


class Findings:
    def __init__(
        self, tariff: Tariff | None, currency: str, write: Callable[[list[str]], None] | None
    ) -> None:
        self.their_zone_is_known = True
        self._tariff = tariff
        self._places = tariff.places if tariff else 2
        self._currency = currency
        self._write = write
        self._sums = {group: _Sums() for group in GROUPS}

    def paired(self, pairs: list[Pair]) -> None:
        for their, our in pairs:
            # Some files give the seconds that were billed, and not those that were talked.
            same_length = their.quantity in (our.quantity, our.billed)
            their_nanos = their.nanos
            if their_nanos is None:
                as_theirs = msgspec.structs.replace(our, quantity=their.quantity)
                their_nanos = (
                    our.nanos
                    if same_length
                    else expected(self._tariff, as_theirs, our.number, our.start_us)[0]
                )
            same_price = their_nanos == our.nanos or their_nanos is None or our.nanos is None
            # Two switches round a part of a second differently, which matters only if it costs money.
            if same_length or (same_price and abs(their.quantity - our.quantity) == 1):
                group = EQUAL if same_price else PRICE_DIFFERS
            else:
                group = SECONDS_DIFFER
            self._add(group, their, our, their_nanos, our.nanos)

    def only_theirs(self, their: Call, number: str, start_us: int) -> None:
        nanos = expected(self._tariff, their, number, start_us)[0] if their.nanos is None else their.nanos
        self._add(ONLY_THEIRS, their, None, nanos, 0)

    def only_ours(self, our: Call) -> None:
        self._add(ONLY_OURS, None, our, 0, our.nanos)

    def groups(self) -> list[Group]:
        return [
            Group(
                group, sums.calls, sums.their_seconds, sums.our_seconds, self._amount(sums.their_nanos),
                self._amount(sums.our_nanos), self._amount(sums.their_nanos - sums.our_nanos), sums.unpriced,
            )
            for group, sums in self._sums.items()
        ]  # fmt: skip

    def _amount(self, nanos: int | None) -> str:
        return "" if nanos is None else format_amount(nanos, self._places)

    def _add(
        self, group: str, their: Call | None, our: Call | None, their_nanos: int | None, our_nanos: int | None
    ) -> None:
        sums, at_stake = self._sums[group], None
        sums.calls += 1
        if their is not None and their.service == "call":
            sums.their_seconds += their.quantity
        if our is not None and our.service == "call":
            sums.our_seconds += our.quantity
        if their_nanos is None or our_nanos is None:
            sums.unpriced += 1
        else:
            sums.their_nanos += their_nanos
            sums.our_nanos += our_nanos
            at_stake = their_nanos - our_nanos
        if group != EQUAL and self._write and (call := our or their):
            sides = [
                [side.id, format_time(side.start_us), str(side.quantity), self._amount(side.nanos)]
                if side
                else [""] * 4
                for side in (their, our)
            ]
            if not self.their_zone_is_known:
                sides[0][1] = sides[0][1].removesuffix("+00:00")
            line = str(their.line) if their else ""
            self._write(
                [
                    group,
                    call.number,
                    call.caller,
                    line,
                    *sides[0],
                    *sides[1],
                    self._amount(at_stake),
                    self._currency,
                ]
            )
