"""Finds the rate for a number in one book of a tariff.

The longest prefix wins, then the number's country and kind, then a bare calling code, then the catch-all.
Of the rows under one of those, the first whose conditions hold is taken.
"""

from fractions import Fraction

from msgspec.structs import replace

from rater.pricing.callers import caller_rank, is_valid_caller
from rater.pricing.dialling import own_area
from rater.pricing.jurisdiction import jurisdiction, routing_number
from rater.pricing.usage import Usage
from rater.tariff.compiled import Tariff
from rater.tariff.rules import PORTED, Row, Rule, When
from rater.units.money import NANOS
from rater.units.times import SECOND_US

Rate = tuple[Row, Rule]
Found = tuple[Row, Rule, str]  # with the prefix that told it
Bands = frozenset[str] | None  # those in force; None is those at the usage's start

_LONGEST_CALLING_CODE = len("+999")
_SHORTEST_NUMBER = len("+431234")


def search(tariff: Tariff, book: str, number: str, usage: Usage, bands: Bands = None) -> Found | None:
    """`number` is what `read_number` gave."""
    found = _search(tariff, book, number, usage, bands)
    # A rate for this very number holds wherever it is routed.
    if (
        ";" in usage.number
        and not (found and found[0].length)
        and (lrn := routing_number(usage.number, number))
    ):
        number = lrn
        found = _search(tariff, book, number, usage, bands) or found
    if found is None:
        return None
    if (when := found[1].when) and when.callers and not is_valid_caller(tariff, usage.caller):
        # A caller id that is no real number earns no discount, and escapes no surcharge.
        usual = _search(tariff, book, number, replace(usage, caller=""), bands)
        if usual and (usual[1].unpriced or _dearness(usual) >= _dearness(found)):
            found = usual
    if (foreign := found[1].if_foreign) is not None and number[:1] == "+" and (numbering := tariff.numbering):
        place, _ = numbering.place(number)
        if not numbering.is_national(place, tariff.country):
            return found[0], tariff.rules[foreign], found[2]
    return found


def _dearness(found: Found) -> Fraction:
    """The nanos that a minute or a message costs, with its fees."""
    row, rule, _ = found
    units = Fraction(60, rule.per) if rule.service == "call" else 1
    return (
        Fraction(int(row.price) * NANOS, 10**row.price_places) * units
        + Fraction(row.setup_nanos)
        + Fraction(rule.surcharge_nanos)
    )


def _search(tariff: Tariff, book: str, number: str, usage: Usage, bands: Bands) -> Found | None:
    header = tariff.header
    if header.marks and (priced_as := tariff.marked(PORTED, number)):
        if priced_as[0] == "+":
            number = priced_as + number[len(priced_as) :]
        else:
            rows = tariff.place_rows((priced_as[:2], priced_as[3:]))
            if found := _first(tariff, rows, number, book, number, usage, bands):
                return found

    found = None
    keys = [*tariff.keys_along(number)]
    while keys and not found:
        prefix, index = keys.pop()
        found = _first(tariff, tariff.rows(index), prefix, book, number, usage, bands)
    if found and len(prefix) > _LONGEST_CALLING_CODE:
        return found

    if header.has_places and tariff.numbering and number[:1] == "+" and len(number) >= _SHORTEST_NUMBER:
        place, used = tariff.numbering.place(number)
        if by_place := _first(tariff, tariff.place_rows(place), number[:used], book, number, usage, bands):
            if not found:
                return by_place
            beyond_code = len(prefix) - 1 - len(tariff.numbering.countries[place[0]].calling_code)
            if beyond_code < 0 or (beyond_code == 0 and found[1].layer <= by_place[1].layer):
                return by_place

    return found or _first(tariff, tariff.catch_all, "", book, number, usage, bands)


def _first(
    tariff: Tariff, rows: list[Row], prefix: str, book: str, number: str, usage: Usage, bands: Bands
) -> Found | None:
    best = None
    best_rank = 0
    for row in rows:
        rule = tariff.rules[row.rule]
        if (
            rule.book != book
            or rule.service != usage.service
            or rule.direction != usage.direction
            or usage.roaming not in rule.visited
            or (row.length and row.length != len(number))
        ):
            continue
        when = rule.when
        if best and (rule.layer < best[1].layer or when is None or not when.callers):
            break
        if when is None:
            return row, rule, prefix
        if _holds(tariff, when, number, usage, bands):
            if not when.callers:
                return row, rule, prefix
            if (rank := caller_rank(tariff, usage.caller, when.callers)) > best_rank:
                best, best_rank = (row, rule, prefix), rank
    return best


def _holds(tariff: Tariff, when: When, number: str, usage: Usage, bands: Bands) -> bool:
    if not when.from_us <= usage.start_us < when.until_us:
        return False
    if when.on_net and usage.on_net not in when.on_net:
        return False
    if when.same_area and not ((area := own_area(tariff, usage.caller)) and number.startswith(area)):
        return False
    if when.jurisdiction and when.jurisdiction != jurisdiction(tariff, usage):
        return False
    if when.band and bands is None:
        bands, _ = tariff.header.calendar.at(usage.start_us // SECOND_US, tariff.zone)
    return not when.band or when.band in (bands or ())
