"""The fees of one month, from an account's history.

Part of a month is charged by the day, and a day goes to whatever is held at its end. So the day of a change
is paid for once, and the day on which something ends is free. The price is the one in force on
the first day that is paid for.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

from msgspec.structs import replace

from rater.billing.holders import Holder, Plans, holders, line_fee, payers
from rater.billing.invoice import Item, round_nanos
from rater.billing.months import Month
from rater.billing.numbers import NUMBER, held_numbers, number_fee
from rater.billing.yearly import yearly_fees
from rater.errors import ConflictError
from rater.ledger.account import Account, Subscription
from rater.tariff.compiled import Tariff
from rater.tariff.terms import Addon, Terms
from rater.units.times import midnight_us, to_datetime


class _Stretch(NamedTuple):
    """Days in a row, counted from 0, for which one thing is held at one monthly price."""

    line: str
    addon: str  # empty for the line's own fee
    plan: str
    label: str
    units: int
    monthly_nanos: int  # for all the units
    days: range


class MonthFees:
    """`begun_by_us` leaves out whatever starts later, for an invoice in advance."""

    def __init__(self, account: Account, plans: Plans, month: Month, places: int, begun_by_us: int) -> None:
        self._account = account
        self._plans = plans
        self._month = month
        self._places = places
        self._begun_by_us = begun_by_us
        self._zone = plan_of_month(account, plans, month).zone
        self._start_us, self._end_us = month.start_us(self._zone), month.end_us(self._zone)
        self._payers = [payer for payer in payers(account) if payer.start_us < begun_by_us]
        self._holders = [holder for holder in holders(account) if holder.start_us < begun_by_us]
        self._numbers = [
            (line, held)
            for line in account.lines.values()
            for held in held_numbers(line)
            if held.start_us < begun_by_us
        ]

    def items(self, as_release_1: bool = False) -> list[Item]:
        """Release 1 knew neither rent for numbers nor yearly fees, so the months that it billed have none."""
        stretches = [stretch for name, days in self._plan_days() for stretch in self._stretches(name, days)]
        monthly = [(stretch, self._monthly(stretch)) for stretch in self._payable(stretches)]
        by_addon = defaultdict(list)
        for stretch, item in monthly:
            if stretch.addon and not stretch.addon.startswith(NUMBER):
                by_addon[stretch.plan, stretch.addon].append(item)
        discounts = [self._discount(plan, addon, items) for (plan, addon), items in by_addon.items()]
        recurring = [*(item for _, item in monthly), *(() if as_release_1 else self._yearly())]
        items = [*sorted(recurring, key=lambda item: item.line), *discounts, *self._once()]
        return [item for item in items if not (as_release_1 and item.addon.startswith(NUMBER))]

    def _plan_days(self) -> Iterator[tuple[str, range]]:
        periods = self._account.plans
        for n, period in enumerate(periods):
            end_us = periods[n + 1].start_us if n + 1 < len(periods) else None
            if days := self._days(period.start_us if n else self._start_us, end_us):
                yield period.plan, days

    def _stretches(self, plan: str, plan_days: range) -> Iterator[_Stretch]:
        for payer in self._payers:
            if days := _shared(plan_days, self._days(payer.start_us, payer.end_us)):
                fee = line_fee(self._terms(plan, days), payer.variant)
                yield _Stretch(payer.line, "", plan, fee.label, 1, fee.monthly_nanos, days)
        if self._account.lines:
            yield from self._missing_lines(plan, plan_days)
        for holder in self._holders:
            holder_days = _shared(plan_days, self._days(holder.start_us, holder.end_us))
            begun = {held.addon for held in holder.addons if held.start_us < self._begun_by_us}
            for held in holder.addons:
                days = _shared(holder_days, self._days(held.start_us, held.end_us))
                if not days or held.addon not in begun:
                    continue
                if not (addon := self._addon(plan, held, self._day_end_us(days[0]))).one_off:
                    price = addon.variant_monthly_nanos.get(holder.variant, addon.monthly_nanos)
                    yield _Stretch(
                        holder.line, held.addon, plan, addon.label, held.units, price * held.units, days
                    )
        for line, number in self._numbers:
            line_days = _shared(plan_days, self._days(line.start_us, line.end_us))
            if days := _shared(line_days, self._days(number.start_us, number.end_us)):
                rent = number_fee(self._terms(plan, days), number.number)
                label = f"{rent.label} {number.number}"
                yield _Stretch(line.name, NUMBER + number.number, plan, label, 1, rent.monthly_nanos, days)

    def _missing_lines(self, plan: str, plan_days: range) -> Iterator[_Stretch]:
        """What an account with too few lines pays on top, from its start until its last line ends."""
        ends = [line.end_us for line in self._account.lines.values()]
        last_end_us = None if None in ends else max(end_us or 0 for end_us in ends)
        days = _shared(plan_days, self._days(self._account.start_us, last_end_us))
        if not days or self._account.start_us >= self._begun_by_us:
            return
        terms = self._terms(plan, days)
        if not terms.minimum_lines:
            return
        fee = line_fee(terms, "")
        paid = [self._days(payer.start_us, payer.end_us) for payer in self._payers]
        for missing, run in groupby(days, lambda day: terms.minimum_lines - sum(day in one for one in paid)):
            if missing > 0:
                short = list(run)
                span = range(short[0], short[-1] + 1)
                yield _Stretch("", "", plan, fee.label, missing, fee.monthly_nanos * missing, span)

    def _payable(self, stretches: list[_Stretch]) -> Iterator[_Stretch]:
        """Where a plan has no pro rata, the dearest form of each thing is paid for the whole month."""
        whole: dict[tuple[str, str], list[_Stretch]] = defaultdict(list)
        for stretch in stretches:
            if self._plans(stretch.plan).terms.pro_rata:
                yield stretch
            else:
                whole[stretch.line, stretch.addon].append(stretch)
        for forms in whole.values():
            yield max(forms, key=lambda form: form.monthly_nanos)._replace(days=range(self._month.days))

    def _monthly(self, stretch: _Stretch) -> Item:
        days, first = stretch.days, self._month.first_day
        whole = len(days) == self._month.days
        nanos = (
            stretch.monthly_nanos if whole else Fraction(stretch.monthly_nanos * len(days), self._month.days)
        )
        return Item(
            kind="addon" if stretch.addon else "subscription",
            description=stretch.label + ("" if whole else f", {len(days)} of {self._month.days} days"),
            month=str(self._month),
            line=stretch.line,
            addon=stretch.addon,
            first_day=first + timedelta(days[0]),
            last_day=first + timedelta(days[-1]),
            units=stretch.units,
            amount_nanos=round_nanos(nanos, self._places),
            key=self._key(
                stretch.line, stretch.addon, self._billed_as(stretch), stretch.units, days[0], days[-1]
            ),
        )

    def _billed_as(self, stretch: _Stretch) -> str:
        periods = [period for period in self._account.plans if period.plan == stretch.plan]
        begun = [period for period in periods if period.start_us <= self._day_end_us(stretch.days[-1])]
        return (begun[-1] if begun else periods[0]).billed_as or stretch.plan

    def _yearly(self) -> Iterator[Item]:
        until_us = min(self._end_us, self._begun_by_us)
        for fee in yearly_fees(self._account, self._plans, self._start_us, until_us):
            label = (
                f"{fee.label} {fee.addon.removeprefix(NUMBER)}" if fee.addon.startswith(NUMBER) else fee.label
            )
            year = "year", fee.line, fee.addon, fee.units, fee.start_us
            paid_in = Month.at(fee.start_us, self._zone)
            yield Item(
                kind="addon" if fee.addon else "subscription",
                description=label + (", unused part of the year" if fee.ended_us else ", one year"),
                month=str(self._month),
                line=fee.line,
                addon=fee.addon,
                first_day=fee.first_day,
                last_day=fee.next_year - timedelta(1),
                units=fee.units,
                amount_nanos=round_nanos(fee.nanos, self._places),
                key=self._key(*year, fee.ended_us) if fee.ended_us else _key(paid_in, *year),
                refund_of=_key(paid_in, *year) if fee.ended_us else "",
            )

    def _discount(self, plan: str, name: str, fees: list[Item]) -> Item:
        addon = self._plans(plan).terms.addons[name]
        at_us = self._discount_moment_us(plan)
        lines = sum(payer.active(at_us) for payer in self._payers)
        units = sum(
            held.units
            for holder in self._holders
            for held in holder.addons
            if held.addon == name and held.active(at_us) and holder.active(at_us)
        )
        size = (addon.bundles[0].size or 0) * units if addon.bundles else 0
        reached = [step.percent for step in addon.discounts if size >= step.from_mean * max(lines, 1)]
        percent = max(reached, default=Decimal(0))
        full_nanos = sum(fee.amount_nanos for fee in fees)
        return Item(
            kind="discount",
            description=f"{percent.normalize():f}% off {addon.label}",
            month=str(self._month),
            addon=name,
            amount_nanos=-round_nanos(full_nanos * Fraction(percent) / 100, self._places),
            key=self._key("discount", lines, units, *sorted(fee.key for fee in fees)),
        )

    def _discount_moment_us(self, plan: str) -> int:
        """The start of the month, or in the plan's first month the end of its first day: the first order."""
        starts = [payer.start_us for payer in self._payers if self._days(payer.start_us, payer.end_us)]
        first_us = min(starts, default=0)
        if (periods := self._account.plans)[0].plan != plan:
            first_us = max(first_us, next(period.start_us for period in periods if period.plan == plan))
        if first_us < self._start_us:
            return self._start_us
        return midnight_us(to_datetime(first_us, self._zone).date() + timedelta(1), self._zone) - 1

    def _once(self) -> Iterator[Item]:
        for payer in self._payers:
            if self._is_now(payer.start_us) and payer.start_us != payer.end_us:
                fee = line_fee(self._terms_at(payer.start_us), payer.variant)
                label = f"{fee.label}, activation"
                yield self._one_off(payer.line, "", label, payer.start_us, 1, fee.once_nanos, "")
        for holder in self._holders:
            for held in holder.addons:
                if self._is_now(held.start_us):
                    addon = self._addon(self._account.plan_at(held.start_us), held, held.start_us)
                    units = held.units if addon.one_off or held.paid_nanos else _new_units(holder, held)
                    label = addon.label if addon.one_off else f"{addon.label}, activation"
                    nanos = held.paid_nanos or addon.once_nanos * units
                    item = self._one_off(holder.line, held.addon, label, held.start_us, units, nanos, held.id)
                    yield replace(item, from_balance=bool(held.paid_nanos), tax_nanos=held.tax_nanos)
        for line, number in self._numbers:
            at_us = number.start_us
            if self._is_now(at_us) and all(
                end is None or at_us < end for end in (number.end_us, line.end_us)
            ):
                fee, name = number_fee(self._terms_at(at_us), number.number), NUMBER + number.number
                label = f"{fee.label} {number.number}, activation"
                yield self._one_off(line.name, name, label, at_us, 1, fee.once_nanos, f"{name} {at_us}")

    def _one_off(
        self, line: str, addon: str, label: str, at_us: int, units: int, nanos: int, what: str
    ) -> Item:
        day = to_datetime(at_us, self._zone).date()
        return Item(
            kind="one-off",
            description=label,
            month=str(self._month),
            line=line,
            addon=addon,
            first_day=day,
            last_day=day,
            units=units,
            amount_nanos=nanos,
            key=self._key("once", line, what, units),
        )

    def _terms(self, plan: str, days: range) -> Terms:
        return self._plans(plan).terms.at(self._day_end_us(days[0]))

    def _terms_at(self, at_us: int) -> Terms:
        return self._plans(self._account.plan_at(at_us)).terms.at(at_us)

    def _day_end_us(self, day: int) -> int:
        return midnight_us(self._month.first_day + timedelta(day + 1), self._zone) - 1

    def _addon(self, plan: str, held: Subscription, at_us: int) -> Addon:
        # On the day of a change of plan, it may be known only to the plan under which it began.
        for name in (plan, self._account.plan_at(held.start_us)):
            if addon := self._plans(name).terms.at(at_us).addons.get(held.addon):
                return addon
        raise ConflictError(
            f"account {self._account.name!r} had {held.addon} in {self._month}, and {self._plans(plan).name} "
            "no longer offers it. Put the add-on back in the tariff until that month is closed."
        )

    def _is_now(self, at_us: int) -> bool:
        return self._start_us <= at_us < min(self._end_us, self._begun_by_us)

    def _days(self, start_us: int, end_us: int | None) -> range:
        return range(self._day(start_us), self._month.days if end_us is None else self._day(end_us))

    def _day(self, at_us: int) -> int:
        if at_us <= self._start_us:
            return 0
        return self._month.days if at_us >= self._end_us else to_datetime(at_us, self._zone).day - 1

    def _key(self, *facts: str | int) -> str:
        return _key(self._month, *facts)


def _key(month: Month, *facts: str | int) -> str:
    return hashlib.blake2b(ascii((str(month), *facts)).encode(), digest_size=12).hexdigest()


def plan_of_month(account: Account, plans: Plans, month: Month) -> Tariff:
    """The plan on the month's last day, whose time zone, VAT and manner of billing the invoice follows."""
    zone = plans(account.plans[-1].plan).zone
    return plans(account.plan_at(month.end_us(zone) - 1))


def _shared(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _new_units(holder: Holder, held: Subscription) -> int:
    """The units that a one-off fee is due for: none if it never ran, and in a resize only those added."""
    if held.end_us == held.start_us:
        return 0
    before = sum(
        earlier.units
        for earlier in holder.addons
        if earlier.addon == held.addon and earlier.start_us < held.start_us == earlier.end_us
    )
    return max(0, held.units - before)
