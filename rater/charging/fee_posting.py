"""The ledger step that brings an account's fees up to date, once `[billing] post_fees_from` is set.

A prepaid account pays each fee as it falls due. One that it cannot pay waits, and its bundles with it; when
the month is over, it lapses. Any other account's fees are posted when their invoice is closed, and until then
count against its credit limit as accrued.

Every step that changes a balance runs this first. So a month that passed with no daemon is paid from the
balance as it stood then, and running it again, or in two processes, changes nothing.
"""

from collections import defaultdict
from collections.abc import Iterable

from babel.numbers import get_currency_precision
from msgspec.structs import replace

from rater.billing.fees import MonthFees, plan_of_month
from rater.billing.invoice import Item
from rater.billing.months import Month
from rater.billing.standing import Standing, load_standing, save_standing
from rater.billing.taxes import Taxing
from rater.billing.yearly import moments_due
from rater.charging import notices
from rater.charging.allowance import moments_of_change, unpaid_counter
from rater.charging.invoice_posting import post_invoice_rests
from rater.charging.rules import Rules
from rater.errors import RaterError
from rater.ledger.account import Account
from rater.ledger.wallet import ACCRUED, Wallet
from rater.units.money import format_amount
from rater.units.times import DAY_US, SECOND_US

_DUE_AT = "fees-due-us"
_RETRY_US = 60 * SECOND_US


def post_due_fees(wallet: Wallet, rules: Rules, now_us: int) -> None:
    """Costs nothing unless a month or a line has begun since the last time."""
    if wallet.standing and rules.billing.post_fees_from and now_us >= wallet.counters.get(_DUE_AT, 0):
        post_fees(wallet, rules, now_us)


def post_fees(wallet: Wallet, rules: Rules, now_us: int) -> None:
    account, standing = wallet.account, load_standing(wallet)
    if account is None or standing is None:
        return
    if not rules.billing.post_fees_from and not wallet.counters.get(_DUE_AT):
        return
    try:
        next_us = _Poster(wallet, rules, account, standing, now_us).run()
    except RaterError:
        next_us = now_us + _RETRY_US  # its tariff cannot be used, as its calls and `doctor` will say
    wallet.set_counter(_DUE_AT, next_us)
    save_standing(wallet, standing)


class _Poster:
    def __init__(
        self, wallet: Wallet, rules: Rules, account: Account, standing: Standing, now_us: int
    ) -> None:
        self._wallet, self._rules, self._account, self._standing = wallet, rules, account, standing
        self._now_us, self._plans = now_us, rules.catalog.get
        self._zone = self._plans(account.plan_at(now_us)).zone
        self._month = Month.at(now_us, self._zone)

    def run(self) -> int:
        """Gives the moment at which there may be more to do."""
        wallet, standing, billing, month = self._wallet, self._standing, self._rules.billing, self._month
        standing.waiting_nanos, before_nanos = 0, wallet.balance_nanos - wallet.counters.get(ACCRUED, 0)
        if not billing.posts(str(month)):
            self._stop_prepaying()
            wallet.set_counter(ACCRUED, 0)
            return month.end_us(self._zone) if billing.post_fees_from else 0
        post_invoice_rests(wallet, standing, self._now_us)
        first = Month.parse(max(standing.posted_until, standing.last_invoiced, billing.first_month))
        for each in [*first.until(month), month] if self._account.prepaid else ():
            self._pay_month(each)
        if not self._account.prepaid:
            self._stop_prepaying()
        standing.posted_until = max(standing.posted_until, str(month))
        self._pay_unpaid_once()
        wallet.set_counter(ACCRUED, 0 if self._account.floor_nanos is None else self._accrued_nanos())
        if wallet.balance_nanos - wallet.counters.get(ACCRUED, 0) < before_nanos:
            notices.check_balance(wallet, self._account, self._rules.low_balance_nanos, self._now_us)
        if self._account.prepaid:
            self._warn()
        due = moments_due(self._account, self._plans, self._now_us, month.end_us(self._zone))
        coming = [at_us for at_us in (*moments_of_change(self._account), *due) if at_us > self._now_us]
        if 0 < standing.waiting_nanos <= wallet.balance_nanos - (self._account.floor_nanos or 0):
            coming.append(self._now_us + _RETRY_US)  # running calls have reserved the money
        return min([month.end_us(self._zone), *coming])

    def _fees(self, month: Month, begun_by_us: int) -> dict[str, Item]:
        places = get_currency_precision(self._account.currency)
        items = MonthFees(self._account, self._plans, month, places, begun_by_us).items()
        return {item.key: item for item in items if not item.from_balance}

    def _taxing(self, month: Month) -> Taxing:
        plan = plan_of_month(self._account, self._plans, month)
        return Taxing(self._account, plan, month.end_us(plan.zone) - 1)

    def _changes(self, month: Month) -> list[Item]:
        """What is due for the month and not yet paid or invoiced, and refunds of what no longer is due."""
        due, paid = self._fees(month, self._now_us + 1), self._standing.fees.get(str(month), {})
        gone = [item for key, item in paid.items() if key not in due and item.kind != "one-off"]
        refunds = [replace(item, amount_nanos=-item.amount_nanos, reversal=True) for item in gone]
        return [*refunds, *(item for key, item in due.items() if key not in paid)]

    def _pay_month(self, month: Month) -> None:
        changes, name = self._changes(month), str(month)
        if name not in self._standing.prepaid_months:
            self._standing.prepaid_months.append(name)
        self._standing.fees.setdefault(name, {})
        waiting: list[Item] = []
        if not self._pay(changes, month):
            # Line by line, then. A discount comes only with all the fees that earn it.
            things: dict[tuple[str, str], list[Item]] = defaultdict(list)
            for item in changes:
                things[("", "%") if item.kind == "discount" else (item.line, item.addon)].append(item)
            discounts = things.pop(("", "%"), [])
            for items in sorted(things.values(), key=lambda items: _sum(items) > 0):
                waiting += [] if self._pay(items, month) else items
            waiting += [] if not waiting and self._pay(discounts, month) else discounts
        self._mark_unpaid(name, waiting)
        if month == self._month:
            self._standing.waiting_nanos = self._with_tax(_sum(waiting), month)
        else:
            # A yearly fee is for more than the month that lapses.
            lasting = [
                item for item in waiting if item.kind == "one-off" or str(item.last_day or "")[:7] > name
            ]
            self._standing.unpaid_once += [
                replace(item, kind="one-off") for item in lasting if item.amount_nanos > 0
            ]
            self._standing.posted_until = str(month.plus(1))

    def _pay_unpaid_once(self) -> None:
        """Only once the month's own fees are paid, and only for a line that still exists."""
        standing, lines = self._standing, self._account.lines
        items = [
            replace(item, month=str(self._month))
            for item in standing.unpaid_once
            if item.first_day != item.last_day
            or (lines[item.line].end_us is None if item.line in lines else not lines or item.addon)
        ]
        if items and (standing.waiting_nanos or not self._pay(items, self._month)):
            standing.waiting_nanos += self._with_tax(_sum(items), self._month)
        else:
            standing.unpaid_once = []

    def _pay(self, items: list[Item], month: Month) -> bool:
        """All of them, or none if that would take a prepaid balance below its floor."""
        wallet, nanos, name = self._wallet, _sum(items), str(month)
        tax_nanos = self._taxing(month).tax_on(nanos) if nanos else 0
        if self._account.prepaid and nanos + tax_nanos > wallet.unreserved_nanos:
            return False
        paid, entries = self._standing.fees.setdefault(name, {}), [(tax_nanos, "tax", "")]
        for item in items:
            if item.reversal:
                del paid[item.key]
            else:
                paid[item.key] = replace(item, from_balance=True, prepaid_fee=True)
            note = f"{item.description}, line {item.line}" if item.line else item.description
            entries.append((item.amount_nanos, "discount" if item.kind == "discount" else "fee", note))
        # Refunds first, so that the balance never dips on the way.
        for amount_nanos, kind, note in sorted(entries, key=lambda entry: (entry[0] > 0, entry[1] == "tax")):
            wallet.post(kind, -amount_nanos, name, self._now_us, note)
        if nanos:
            before = self._standing.uninvoiced_fees.get(name, (0, 0))
            self._standing.uninvoiced_fees[name] = (before[0] + nanos, before[1] + tax_nanos)
        return True

    def _with_tax(self, nanos: int, month: Month) -> int:
        return nanos + self._taxing(month).tax_on(nanos) if nanos > 0 else 0

    def _stop_prepaying(self) -> None:
        if (name := str(self._month)) in self._standing.prepaid_months:
            self._standing.prepaid_months.remove(name)
            self._mark_unpaid(name, [])

    def _mark_unpaid(self, month: str, waiting: list[Item]) -> None:
        wallet = self._wallet
        things = {(item.addon, item.line) for item in waiting if item.kind in ("subscription", "addon")}
        if any(not addon for addon, _ in things):
            things.add(("", ""))  # for the phones that are no line
        now = {unpaid_counter(addon, line, month) for addon, line in things}
        before = {name for name in wallet.counters if name.startswith("unpaid|") and name.endswith(month)}
        for name in now ^ before:
            wallet.set_counter(name, name in now and 1)
            wallet.memo.clear()

    def _accrued_nanos(self) -> int:
        standing = self._standing
        first = Month.parse(max(standing.first_month, self._rules.billing.first_month))
        if standing.last_invoiced:
            first = max(first, Month.parse(standing.last_invoiced).plus(1))
        months = [
            each
            for each in [*first.until(self._month), self._month]
            if str(each) not in standing.prepaid_months
        ]
        return sum(self._with_tax(_sum(self._changes(each)), each) for each in months)

    def _warn(self) -> None:
        wallet, account, month = self._wallet, self._account, self._month
        if (
            self._standing.waiting_nanos
            and self._standing.paid_in_nanos
            and notices.crossed(wallet, f"told|fee-unpaid||{month}", 1)
        ):
            amount = format_amount(self._standing.waiting_nanos)
            message = (
                f"{account.name} lacks the credit for its fees of {month}, {amount} {account.currency}. "
                "Its bundles start when a top-up pays them."
            )
            notices.raise_alert(wallet, "fee-unpaid", self._now_us, message, amount=amount, month=str(month))
        coming, days = month.plus(1), self._rules.billing.fee_warning_days
        if not self._standing.paid_in_nanos or month.end_us(self._zone) - self._now_us > days * DAY_US:
            return
        paid = self._standing.fees.get(str(coming), {})
        fees = [
            item
            for key, item in self._fees(coming, coming.start_us(self._zone) + 1).items()
            if key not in paid
        ]
        nanos = self._with_tax(_sum(fees), coming)
        if nanos > wallet.unreserved_nanos and notices.crossed(wallet, f"told|fee-due||{coming}", 1):
            amount = format_amount(nanos)
            message = f"{account.name} lacks the {amount} {account.currency} due on {coming.first_day}."
            notices.raise_alert(wallet, "fee-due", self._now_us, message, amount=amount, month=str(coming))


def _sum(items: Iterable[Item]) -> int:
    return sum(item.amount_nanos for item in items)
