"""Yearly fees: a whole year is paid when something starts, and again on each anniversary.

A change of plan or of size starts a new year, and the days left of the old one are credited. So are those
of something that ends, unless the plan has no pro rata.
"""

from collections.abc import Callable, Iterator, Mapping
from datetime import date
from fractions import Fraction
from functools import partial
from itertools import count
from typing import NamedTuple

from msgspec.structs import replace

from rater.billing.holders import Plans, holders, line_fee, payers
from rater.billing.invoice import Item, round_nanos
from rater.billing.months import months_later_us
from rater.billing.numbers import NUMBER, held_numbers, number_fee
from rater.ledger.account import Account
from rater.tariff.compiled import Tariff
from rater.tariff.terms import Addon, Fee, Terms
from rater.units.times import to_datetime

NEVER_US = 2**63


class YearFee(NamedTuple):
    line: str
    addon: str
    label: str
    units: int
    first_day: date
    next_year: date  # the first day that it is not for
    nanos: Fraction
    start_us: int  # of the year
    ended_us: int | None = None  # makes it the credit for the days after this


class _Held(NamedTuple):
    line: str
    addon: str
    units: int
    start_us: int
    end_us: int
    fee: Callable[[Terms], Fee | Addon | None]
    is_replaced: bool = False  # by another size of itself, or another of its group


def yearly_fees(account: Account, plans: Plans, from_us: int, until_us: int) -> Iterator[YearFee]:
    """Those that fall due between two moments. Fees of zero count, so that a later price is not backdated."""
    starts = [0, *(period.start_us for period in account.plans[1:])]
    for period, start_us, end_us in zip(account.plans, starts, [*starts[1:], NEVER_US], strict=True):
        if start_us >= until_us or end_us < from_us:
            continue
        for held in _held(account):
            on_plan = held._replace(
                start_us=max(held.start_us, start_us),
                end_us=min(held.end_us, end_us),
                is_replaced=held.is_replaced or end_us < held.end_us,
            )
            if on_plan.end_us >= from_us:
                yield from _due(on_plan, plans(period.plan), from_us, until_us)


def moments_due(account: Account, plans: Plans, from_us: int, until_us: int) -> Iterator[int]:
    """When a year begins, or a number comes or goes, although no line or add-on may change then."""
    yield from (fee.start_us for fee in yearly_fees(account, plans, from_us, until_us) if fee.nanos > 0)
    for line in account.lines.values():
        for held in line.number_history:
            yield from (held.start_us, held.end_us or NEVER_US)


def as_billed(item: Item, billed: Mapping[str, Item], places: int) -> Item:
    """The credit for a year's unused days goes by what was billed for it, and not by the tariff of today."""
    year = billed.get(item.refund_of)
    if not (year and year.first_day and year.last_day and item.first_day):
        return item
    left, whole = ((year.last_day - day).days + 1 for day in (item.first_day, year.first_day))
    return replace(item, amount_nanos=-round_nanos(Fraction(year.amount_nanos * left, whole), places))


def _held(account: Account) -> Iterator[_Held]:
    for payer in payers(account):
        fee = partial(line_fee, variant=payer.variant)
        yield _Held(payer.line, "", 1, payer.start_us, payer.end_us or NEVER_US, fee)
    for holder in holders(account):
        for held in holder.addons:
            end_us = min(held.end_us or NEVER_US, holder.end_us or NEVER_US)
            replaced = any(later is not held and later.start_us == end_us for later in holder.addons)
            addon = partial(_held_addon, name=held.addon)
            yield _Held(holder.line, held.addon, held.units, held.start_us, end_us, addon, replaced)
    for line in account.lines.values():
        for number in held_numbers(line):
            end_us = min(number.end_us or NEVER_US, line.end_us or NEVER_US)
            rent = partial(number_fee, number=number.number)
            yield _Held(line.name, NUMBER + number.number, 1, number.start_us, end_us, rent)


def _held_addon(terms: Terms, name: str) -> Addon | None:
    addon = terms.addons.get(name)
    return addon if addon and not addon.one_off else None


def _due(held: _Held, plan: Tariff, from_us: int, until_us: int) -> Iterator[YearFee]:
    # A version that brings in a yearly fee starts the first year of those who are already there.
    moments = [held.start_us, *(at_us for at_us, _ in plan.terms.versions if at_us > held.start_us)]
    priced = (at_us for at_us in moments if (fee := held.fee(plan.terms.at(at_us))) and fee.yearly_nanos)
    first_us = next(priced, held.start_us)
    for years in count():
        start_us, end_us = (months_later_us(first_us, 12 * n, plan.zone) for n in (years, years + 1))
        if start_us >= min(until_us, held.end_us):
            return
        if end_us <= from_us or not (fee := held.fee(plan.terms.at(start_us))):
            continue
        first_day, next_year = (to_datetime(at_us, plan.zone).date() for at_us in (start_us, end_us))
        nanos = Fraction(fee.yearly_nanos * held.units)
        whole = YearFee(held.line, held.addon, fee.label, held.units, first_day, next_year, nanos, start_us)
        if start_us >= from_us:
            yield whole
        if from_us <= held.end_us < min(until_us, end_us) and (held.is_replaced or plan.terms.pro_rata):
            last = to_datetime(held.end_us, plan.zone).date()
            if left := Fraction((next_year - last).days, (next_year - first_day).days):
                yield whole._replace(first_day=last, nanos=-nanos * left, ended_us=held.end_us)
