"""The size of a bundle that is given by the day, like its fee.

Only what has happened by the moment counts, so a later change does not alter the price of an earlier call.
"""

from datetime import tzinfo
from fractions import Fraction
from math import ceil

from rater.billing.holders import Plans
from rater.billing.months import Month
from rater.ledger.account import Account, Line
from rater.tariff.terms import SIZE_KEYS, Bundle
from rater.units.times import to_datetime


def plan_bundle_size(
    bundle: Bundle, account: Account, line: Line | None, plans: Plans, at_us: int, zone: tzinfo
) -> int:
    """An earlier plan's bundle of the same name adds its days, as its use is on the same counter."""
    since_us = (account if bundle.shared or line is None else line).start_us
    starts = [since_us, *(max(since_us, period.start_us) for period in account.plans[1:])]
    size = Fraction(0)
    for period, start_us, end_us in zip(account.plans, starts, [*starts[1:], None], strict=True):
        if share := _share(start_us, end_us, at_us, zone):
            same = (each for each in plans(period.plan).terms.bundles if each.name == bundle.name)
            size += share * sum(each.size or 0 for each in same)
    return _rounded_up(size, bundle)


def addon_bundle_size(bundle: Bundle, account: Account, owner: Line | None, at_us: int, zone: tzinfo) -> int:
    """Of every size that the owner had this month; for a shared bundle, that anyone in the account had."""
    holders: list[Account | Line] = (
        [account, *account.lines.values()] if bundle.shared else [owner or account]
    )
    units = sum(
        held.units * _share(held.start_us, held.end_us, at_us, zone)
        for holder in holders
        for held in holder.addons
        if held.addon == bundle.name
    )
    return _rounded_up(Fraction(units) * (bundle.size or 0), bundle)


def _share(start_us: int, end_us: int | None, at_us: int, zone: tzinfo) -> Fraction:
    month = Month.at(at_us, zone)
    if start_us > at_us:
        return Fraction(0)

    def day(moment_us: int) -> int:
        return to_datetime(max(moment_us, month.start_us(zone)), zone).day - 1

    end = month.days if end_us is None or end_us > at_us else day(end_us)
    return Fraction(end - day(start_us), month.days)


def _rounded_up(size: Fraction, bundle: Bundle) -> int:
    """To whole minutes, messages or MB."""
    unit = SIZE_KEYS[bundle.service][1]
    return ceil(size / unit) * unit
