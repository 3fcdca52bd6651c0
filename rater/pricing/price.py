"""The one pricing function. A charge is worked out as an exact fraction of nanos, and rounded once."""

from collections.abc import Iterator
from fractions import Fraction

from rater.pricing.match import Match
from rater.pricing.search import Rate
from rater.tariff.rules import Row, Rule
from rater.tariff.values import MAX_PRICE_PLACES
from rater.units.money import NANOS
from rater.units.times import SECOND_US

_POWERS_OF_TEN: list[int] = [10**places for places in range(MAX_PRICE_PLACES + 1)]


def billed_units(quantity: int, increment: tuple[int, int]) -> int:
    """For a quantity above zero."""
    first, following = increment
    return first if quantity <= first else quantity + (first - quantity) % following


def price(match: Match, quantity: int, covered: int = 0) -> tuple[int, int]:
    """The amount in nanos, and the units that are billed.

    A bundle pays the first `covered` billed units. If it pays them all there is no start fee or minimum.
    It never pays a surcharge. The amount never falls with `quantity`, and never rises with `covered`.
    """
    row, rule = match.row, match.rule
    if quantity <= rule.grace:
        return 0, 0
    setup = row.setup_nanos
    if (
        rule.tiers
        or rule.surcharge_nanos
        or match.service_price
        or match.by_bands
        or not isinstance(setup, int)
    ):
        billed = _billed(rule, quantity)
        numerator, denominator = _in_parts(match, quantity, billed, covered).as_integer_ratio()
    else:
        billed = billed_units(quantity, rule.increment)
        if covered >= billed:
            return 0, billed
        denominator = rule.per * _POWERS_OF_TEN[row.price_places]
        numerator = setup * denominator + int(row.price) * (billed - covered) * NANOS
        if rule.minimum_nanos or rule.maximum_nanos is not None:
            numerator, denominator = _within_limits(rule, numerator, denominator)

    tariff = match.tariff
    denominator *= tariff.smallest_nanos
    steps = numerator // denominator
    if rest := numerator % denominator:
        rounding = tariff.rounding
        if rounding == "half-up":
            steps += 2 * rest >= denominator
        elif rounding == "half-even":
            steps += 2 * rest + steps % 2 > denominator
        else:
            steps += rounding == "up"
    return steps * tariff.smallest_nanos, billed


def _within_limits(rule: Rule, numerator: int, denominator: int) -> tuple[int, int]:
    """What is free stays free, whatever the minimum."""
    least = rule.minimum_nanos.as_integer_ratio()
    if 0 < numerator * least[1] < least[0] * denominator:
        numerator, denominator = least
    if rule.maximum_nanos is not None:
        most = rule.maximum_nanos.as_integer_ratio()
        if numerator * most[1] > most[0] * denominator:
            return most
    return numerator, denominator


def _billed(rule: Rule, quantity: int) -> int:
    for tier in reversed(rule.tiers):
        if quantity > tier.after_seconds:
            return quantity + (tier.after_seconds - quantity) % tier.step_seconds
    return billed_units(quantity, rule.increment)


def _in_parts(match: Match, quantity: int, billed: int, covered: int) -> Fraction:
    """A charge with tiers, bands that change during the call, or surcharges."""
    nanos = Fraction(match.rule.surcharge_nanos)
    if covered < billed:
        units = sum(_units(*rate, start, end) for rate, start, end in _stretches(match, covered, billed))
        nanos += _limited(match.rule, Fraction(match.row.setup_nanos) + units)
    if match.service_price:
        row, rule = match.service_price
        if quantity > rule.grace:
            nanos += _limited(rule, Fraction(row.setup_nanos) + _units(row, rule, 0, _billed(rule, quantity)))
    return nanos


def _limited(rule: Rule, nanos: Fraction) -> Fraction:
    return Fraction(*_within_limits(rule, nanos.numerator, nanos.denominator))


def _stretches(match: Match, start: int, end: int) -> Iterator[tuple[Rate, int, int]]:
    """The billed seconds from `start` to `end`, cut where another band's rate takes over."""
    if not match.by_bands:
        yield (match.row, match.rule), start, end
        return
    tariff = match.tariff
    while start < end:
        bands, seconds = tariff.header.calendar.stretch(match.start_us // SECOND_US + start, tariff.zone)
        yield match.by_bands[bands], start, min(end, start + seconds)
        start += seconds


def _units(row: Row, rule: Rule, start: int, end: int) -> Fraction:
    """The nanos that the billed units from `start` to `end` cost, each at its tier's price."""
    cost = Fraction(0)
    for tier in reversed(rule.tiers):
        edge = max(start, tier.after_seconds)
        if end > edge:
            cost += Fraction(tier.per_minute) * (end - edge) / 60
            end = edge
    cost += Fraction(int(row.price) * (end - start), rule.per * _POWERS_OF_TEN[row.price_places])
    return Fraction(cost * NANOS)
