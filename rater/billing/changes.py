"""The price lists' rules on changing a plan, a line or an add-on.

Each function changes the account in place, or raises having changed nothing. Nothing is ever removed from an
account, as invoices are worked out from its history. `override` is the operator's word that a change was
agreed: it lifts minimum terms, notice, only-upward rules and monthly purchase limits, but not what makes
add-ons fit together.
"""

import secrets
from datetime import timedelta

from rater.billing.holders import Holder, Plans, holders, line_fee, payers
from rater.billing.months import Month, months_later_us
from rater.errors import ConflictError, FieldError, NotFoundError
from rater.ledger.account import Account, PlanPeriod, Subscription
from rater.readers.tomlfile import suggest
from rater.tariff.compiled import Tariff
from rater.tariff.terms import Addon, Fee
from rater.units.times import midnight_us, to_datetime

MOST_UNITS = 1_000_000
_OVERRIDE = "If it was agreed with the customer, repeat it with the override."


def add_addon(
    account: Account,
    plans: Plans,
    name: str,
    *,
    at_us: int,
    line: str = "",
    units: int = 1,
    replace: bool = False,
    override: bool = False,
) -> Subscription:
    """Start an add-on, or buy a one-off. With `replace`, it takes the place of another of its group."""
    change = _Change(account, plans, name, line, at_us, override)
    addon, holder = change.addon, change.holder
    change.check_units(units)
    if at_us < holder.start_us:
        raise ConflictError(
            f"{holder} starts on {_day(holder.start_us, change.plan)}, and can have no add-ons before that."
        )
    if not holder.active(at_us):
        raise ConflictError(f"{holder} has ended.")
    change.check_requirements()
    if addon.max_per_month is not None and not override:
        change.check_purchases(units, addon.max_per_month)

    rivals = [] if addon.one_off else [held for held in change.lasting() if change.is_rival(held.addon)]
    for rival in rivals:
        if rival.addon == name:
            raise ConflictError(f"{holder} already has {name}. Resize or end it instead.")
        if not replace or rival.start_us > at_us:
            raise ConflictError(
                f"{holder} has {rival.addon}, which cannot be combined with {name}. End or replace it."
            )
    if rivals:
        change.check_not_lower(rivals[0], addon, units)
        change.check_not_needed(rivals[0], at_us, successor=addon)
    for rival in rivals:
        rival.end_us = at_us
    return change.start(units, change.expiry_us())


def resize_addon(
    account: Account,
    plans: Plans,
    name: str,
    units: int,
    *,
    at_us: int,
    line: str = "",
    override: bool = False,
) -> Subscription:
    """End the subscription and start another of the new size, which is returned."""
    change = _Change(account, plans, name, line, at_us, override)
    change.check_units(units)
    current = change.current()
    if units == current.units:
        return current
    if at_us < current.start_us:
        current.units = units  # an order that has not begun
        return current
    change.check_not_lower(current, change.addon, units)
    end_us, current.end_us = current.end_us, at_us
    return change.start(units, end_us)


def end_addon(
    account: Account, plans: Plans, name: str, *, at_us: int, line: str = "", override: bool = False
) -> Subscription:
    """Cancel an add-on. Its `end_us` says when the notice runs out."""
    change = _Change(account, plans, name, line, at_us, override)
    current = change.current()
    change.check_not_lower(current, change.addon, 0)
    notice_months = 0 if override or at_us < current.start_us else change.addon.notice_months
    end_us = max(current.start_us, months_later_us(at_us, notice_months, change.plan.zone))
    change.check_not_needed(current, end_us)
    _end(current, end_us)
    return current


def end_line(account: Account, plans: Plans, line: str, *, at_us: int, override: bool = False) -> None:
    """End a line and its add-ons."""
    holder = _line(account, line)
    plan = plans(account.plan_at(at_us))
    if holder.end_us is not None and holder.end_us <= at_us:
        raise ConflictError(f"{holder} already ended on {_day(holder.end_us, plan)}.")
    if not override and (until := _bound_until(account, plans, holder, at_us)):
        raise ConflictError(f"{holder} cannot end in its minimum term, which runs until {until}. {_OVERRIDE}")
    account.lines[line].end_us = max(at_us, holder.start_us)
    for subscription in holder.addons:
        _end(subscription, at_us)


def close_account(account: Account, plans: Plans, *, at_us: int, override: bool = False) -> None:
    """End the account with all its lines and add-ons. Closing it again can only bring that forward."""
    plan = plans(account.plan_at(at_us))
    if account.end_us is not None and account.end_us <= at_us:
        raise ConflictError(f"{account.name} is closed already, as of {_day(account.end_us, plan)}.")
    for payer in () if override else payers(account):
        if until := _bound_until(account, plans, payer, at_us):
            raise ConflictError(
                f"{payer} cannot end in its minimum term, which runs until {until}. {_OVERRIDE}"
            )
    for line in account.lines.values():
        if line.end_us is None or line.end_us > at_us:
            end_line(account, plans, line.name, at_us=at_us, override=True)
    for subscription in account.addons:
        _end(subscription, at_us)
    account.end_us = max(at_us, account.start_us)


def change_plan(account: Account, plans: Plans, plan: str, *, at_us: int, override: bool = False) -> None:
    """Move the account to another plan. With `override`, add-ons that the new plan lacks are ended."""
    last = account.plans[-1]
    old, new = plans(last.plan), plans(plan)
    if plan == last.plan:
        raise ConflictError(f"the account is on {old.name} from {_day(last.start_us, old)} already.")
    if at_us < last.start_us and len(account.plans) > 1:
        raise ConflictError(
            f"the plan was changed as of {_day(last.start_us, old)}; another change cannot come before that."
        )
    if new.currency != account.currency or new.prices_include_vat != old.prices_include_vat:
        raise ConflictError(
            f"the balance is in {account.currency} {_basis(old)}, and {new.name} is in {new.currency} "
            f"{_basis(new)}. Open a new account for that plan."
        )
    orphans = [
        subscription
        for holder in holders(account)
        for subscription in holder.addons
        if subscription.addon not in new.terms.addons and _lasts(subscription, at_us)
    ]
    if not override:
        if old.terms.only_up:
            _check_upward(account, plans, old, new, at_us)
        if orphans:
            names = ", ".join(sorted({orphan.addon for orphan in orphans}))
            raise ConflictError(f"{new.name} does not offer {names}. End that first, or use the override.")
    for orphan in orphans:
        _end(orphan, at_us)
    if at_us <= last.start_us:
        last.plan = plan
    else:
        account.plans.append(PlanPeriod(plan, at_us))


def _check_upward(account: Account, plans: Plans, old: Tariff, new: Tariff, at_us: int) -> None:
    for payer in payers(account):
        old_fee, new_fee = (_year_nanos(line_fee(plan.terms.at(at_us), payer.variant)) for plan in (old, new))
        if new_fee <= old_fee and (until := _bound_until(account, plans, payer, at_us)):
            raise ConflictError(
                f"until {until}, {payer} can only move to a plan with a higher monthly fee. {_OVERRIDE}"
            )


def _year_nanos(fee: Fee) -> int:
    return 12 * fee.monthly_nanos + fee.yearly_nanos


class _Change:
    """One add-on of one holder at one moment."""

    def __init__(self, account: Account, plans: Plans, name: str, line: str, at_us: int, override: bool):
        self.plan = plans(account.plan_at(at_us))
        self._offered = self.plan.terms.at(at_us).addons
        if name not in self._offered:
            hint = suggest(name[:60], self._offered)
            raise FieldError("addon", f"{self.plan.name} has no add-on {name[:60]!r}. {hint}")
        self.addon = self._offered[name]
        self.holder = _holder(account, self.addon, line)
        self._account = account
        self._at_us = at_us
        self._bound_until = "" if override else _bound_until(account, plans, self.holder, at_us)

    def lasting(self) -> list[Subscription]:
        """What the holder has now or is due to get."""
        return [held for held in self.holder.addons if _lasts(held, self._at_us)]

    def current(self) -> Subscription:
        name = self.addon.name
        if self.addon.one_off:
            raise ConflictError(f"{name} is bought once, and cannot be changed or given back.")
        held = [held for held in self.lasting() if held.addon == name]
        if not held:
            raise ConflictError(f"{self.holder} does not have {name}.")
        if len(held) > 1:
            day = _day(held[-1].start_us, self.plan)
            raise ConflictError(f"{name} was changed as of {day}; another change cannot come before that.")
        return held[0]

    def start(self, units: int, end_us: int | None) -> Subscription:
        subscription = Subscription(
            id=secrets.token_hex(5), addon=self.addon.name, units=units, start_us=self._at_us, end_us=end_us
        )
        self.holder.addons.append(subscription)
        return subscription

    def expiry_us(self) -> int | None:
        if not self.addon.one_off:
            return None
        if not self.addon.bundles:
            return self._at_us
        days = max(bundle.days or 0 for bundle in self.addon.bundles)
        bought = to_datetime(self._at_us, self.plan.zone).date()
        return midnight_us(bought + timedelta(days + 1), self.plan.zone)

    def is_rival(self, name: str) -> bool:
        return name == self.addon.name or (bool(self.addon.group) and self.addon.group in self._names(name))

    def check_units(self, units: int) -> None:
        most = self.addon.max_units or MOST_UNITS
        if not 1 <= units <= most:
            allowed = "as 1 unit only" if most == 1 else f"in 1 to {most} units"
            raise FieldError("units", f"{self.addon.name} comes {allowed}.")

    def check_requirements(self) -> None:
        if self.addon.requires and not self._met(self.addon, self._at_us):
            needed = " or ".join(self.addon.requires)
            raise ConflictError(f"{self.addon.name} needs {needed}, which {self.holder} does not have.")
        if not (self.addon.one_off and self.addon.bundles):
            return
        line = self._account.lines.get(self.holder.line)
        bars = {*self._account.bars, *(line.bars if line else ())}
        covered = [set(tags.split("+")) | {"all"} for bundle in self.addon.bundles for tags in bundle.covers]
        if covered and all(tags & bars for tags in covered):
            raise ConflictError(f"{self.holder} is barred from what {self.addon.name} covers. Lift the bar.")

    def check_purchases(self, units: int, most: int) -> None:
        month = Month.at(self._at_us, self.plan.zone)
        bought = sum(
            held.units
            for held in self.holder.addons
            if held.addon == self.addon.name and Month.at(held.start_us, self.plan.zone) == month
        )
        if bought + units > most:
            raise ConflictError(
                f"{self.holder} has bought {bought} of {self.addon.name} in {month}; the limit is {most}."
            )

    def check_not_lower(self, current: Subscription, addon: Addon, units: int) -> None:
        """In the minimum term a raise can be undone, but no more than that."""
        tied = [
            held
            for held in self.holder.addons
            if self.is_rival(held.addon) and self._offered[held.addon].tied_to_contract
        ]
        if not self._bound_until or current not in tied or self._at_us < current.start_us:
            return
        # Back through unbroken changes to the first order.
        first = current
        for earlier in reversed(tied[: tied.index(current)]):
            if earlier.end_us == first.start_us:
                first = earlier
        if self._size(addon, units) < self._size(self._offered[first.addon], first.units):
            raise ConflictError(
                f"until {self._bound_until}, {self.holder} cannot go below its first order of "
                f"{first.units} x {first.addon}. {_OVERRIDE}"
            )

    def check_not_needed(self, leaving: Subscription, end_us: int, successor: Addon | None = None) -> None:
        for held in self.holder.addons:
            dependant = self._offered.get(held.addon)
            if (
                not dependant
                or not _lasts(held, end_us)
                or not self._names(leaving.addon) & {*dependant.requires}
            ):
                continue
            taken_over = successor and self._names(successor.name) & {*dependant.requires}
            if not taken_over and not self._met(dependant, max(end_us, held.start_us), without=leaving):
                raise ConflictError(f"{held.addon} needs {leaving.addon}. End {held.addon} first.")

    def _size(self, addon: Addon, units: int) -> tuple[int, int]:
        monthly_nanos = addon.variant_monthly_nanos.get(self.holder.variant, addon.monthly_nanos)
        return units * (12 * monthly_nanos + addon.yearly_nanos), units

    def _names(self, name: str) -> set[str]:
        """What `requires` can call an add-on."""
        return {name, self._offered[name].group} if name in self._offered else {name}

    def _met(self, addon: Addon, at_us: int, without: Subscription | None = None) -> bool:
        return any(
            held is not without and held.active(at_us) and self._names(held.addon) & {*addon.requires}
            for held in [*self.holder.addons, *self._account.addons]
        )


def _line(account: Account, name: str) -> Holder:
    if name not in account.lines:
        raise NotFoundError(f"account {account.name!r} has no line {name[:60]!r}.")
    return Holder.of_line(account.lines[name])


def _holder(account: Account, addon: Addon, line: str) -> Holder:
    named = _line(account, line) if line else None
    if addon.per_account or not account.lines:
        return Holder.of_account(account)
    if named:
        return named
    if any(held.addon == addon.name and held.end_us is None for held in account.addons):
        return Holder.of_account(account)  # from before the account had lines
    if len(account.lines) > 1:
        raise FieldError("line", f"{addon.name} belongs to a line. Say which.")
    return payers(account)[0]


def _bound_until(account: Account, plans: Plans, holder: Holder, at_us: int) -> str:
    """The day on which the minimum term ends, if it is running. A change of plan does not shorten it."""
    if not holder.active(at_us):
        return ""
    later = (period.plan for period in account.plans if holder.start_us < period.start_us <= at_us)
    held = map(plans, [account.plan_at(holder.start_us), *later])
    plan = max(held, key=lambda plan: plan.terms.minimum_months)
    end_us = months_later_us(holder.start_us, plan.terms.minimum_months, plan.zone)
    return _day(end_us, plan) if at_us < end_us else ""


def _lasts(subscription: Subscription, at_us: int) -> bool:
    return subscription.end_us is None or subscription.end_us > max(at_us, subscription.start_us)


def _end(subscription: Subscription, at_us: int) -> None:
    if _lasts(subscription, at_us):
        subscription.end_us = max(at_us, subscription.start_us)


def _day(moment_us: int, plan: Tariff) -> str:
    return to_datetime(moment_us, plan.zone).date().isoformat()


def _basis(plan: Tariff) -> str:
    return "including VAT" if plan.prices_include_vat else "excluding VAT"
