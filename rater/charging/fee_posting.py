"""The ledger step that brings an account's fees up to date, once `[billing] post_fees_from` is set.

A prepaid account pays each fee as it falls due. One that it cannot pay waits, and its bundles with it; when
the month is over, it lapses. Any other account's fees are posted when their invoice is closed, and until then
count against its credit limit as accrued.

Every step that changes a balance runs this first. So a month that passed with no daemon is paid from the
balance as it stood then, and running it again, or in two processes, changes nothing.
"""

from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from rater.billing.due_fees import DueFees, is_lasting
from rater.billing.fees import plan_of_month
from rater.billing.invoice import Item
from rater.billing.months import Month
from rater.billing.old_zones import on_same_days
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
_MONTHS_OPEN = 3  # how far back a backdated change reaches in months that were prepaid


def post_due_fees(wallet: Wallet, rules: Rules, now_us: int) -> None:
    """Costs nothing unless a month or a line has begun since the last time."""
    if wallet.standing and rules.billing.post_fees_from and now_us >= wallet.counters.get(_DUE_AT, 0):
        post_fees(wallet, rules, now_us)


def post_fees(wallet: Wallet, rules: Rules, now_us: int) -> None:
    account, standing = wallet.account, load_standing(wallet)
    if account is None or standing is None or account.erased_us:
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
        self._wallet, self._rules, self._standing = wallet, rules, standing
        self._now_us, self._plans = now_us, rules.catalog.get
        self._zone = self._plans(account.plan_at(now_us)).zone
        self._month = Month.at(now_us, self._zone)
        self._account = on_same_days(account, self._zone)
        self._due = DueFees(self._account, self._plans, standing)

    def run(self) -> int:
        """Gives the moment at which there may be more to do."""
        wallet, standing, billing, month = self._wallet, self._standing, self._rules.billing, self._month
        standing.waiting_nanos, before_nanos = 0, wallet.balance_nanos - wallet.counters.get(ACCRUED, 0)
        if not billing.posts(str(month)):
            self._stop_prepaying()
            wallet.set_counter(ACCRUED, 0)
            standing.posted_until = str(month) if billing.post_fees_from else ""
            return month.end_us(self._zone) if billing.post_fees_from else 0
        post_invoice_rests(wallet, standing, self._now_us)
        # Switching on takes no fees of past months from a prepaid balance.
        first = min(
            month,
            Month.parse(
                max(standing.posted_until or str(month), standing.last_invoiced, billing.first_month)
            ),
        )
        for name in [each for each in standing.prepaid_months if each in standing.fees and each < str(first)][
            -_MONTHS_OPEN:
        ]:
            self._amend_month(Month.parse(name))
        if self._account.prepaid:
            for each in [*first.until(month), month]:
                self._pay_month(each)
        else:
            self._stop_prepaying()
        if str(month) not in standing.prepaid_months:
            self._pay(self._due.carried(month, self._now_us + 1, []), month)
        standing.posted_until = max(standing.posted_until, str(month))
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

    def _taxing(self, month: Month) -> Taxing:
        plan = plan_of_month(self._account, self._plans, month)
        return Taxing(self._account, plan, month.end_us(plan.zone) - 1)

    def _changes(self, month: Month) -> list[Item]:
        return self._due.changes(month, self._now_us + 1)

    def _pay_month(self, month: Month) -> None:
        standing, changes, name = self._standing, self._changes(month), str(month)
        if name not in standing.prepaid_months:
            used = any(each.startswith("used|") and each.endswith(name) for each in self._wallet.counters)
            if used and self._with_tax(_sum(changes), month) > self._wallet.unreserved_nanos:
                return  # it was served on credit before the account became prepaid, and so stays owed
            standing.prepaid_months.append(name)
        standing.fees.setdefault(name, {})
        if month == self._month:
            changes += self._due.carried(month, self._now_us + 1, changes)
        waiting = self._pay_what_it_can(changes, month)
        self._mark_unpaid(name, waiting)
        if month == self._month:
            standing.waiting_nanos += self._with_tax(_sum(waiting), month)
        else:
            self._carry(name, waiting)
            standing.posted_until = str(month.plus(1))

    def _amend_month(self, month: Month) -> None:
        """Follow changes that were backdated into a past month, except for what had lapsed in it."""
        name, counters = str(month), self._wallet.counters
        lapsed = {each for each in counters if each.startswith("unpaid|") and each.endswith(name)}
        paid = self._standing.fees[name].values()
        served = unpaid_counter("", "", name) not in lapsed or any(item.amount_nanos > 0 for item in paid)

        def stands(item: Item) -> bool:
            if item.kind == "discount":
                return not lapsed
            return served and unpaid_counter(item.addon, item.line, name) not in lapsed

        changes = self._changes(month)
        waiting = self._pay_what_it_can([item for item in changes if stands(item)], month)
        self._carry(name, [*waiting, *(item for item in changes if not stands(item))])
        self._standing.waiting_nanos += self._with_tax(
            _sum(item for item in waiting if not is_lasting(item)), month
        )

    def _carry(self, month: str, unpaid: list[Item]) -> None:
        if month not in self._standing.carried_months and any(map(is_lasting, unpaid)):
            self._standing.carried_months.append(month)

    def _pay_what_it_can(self, changes: list[Item], month: Month) -> list[Item]:
        """Gives those that wait. All at once if it can, and else line by line and add-on by add-on."""
        if self._pay(changes, month):
            return []
        things: dict[tuple[str, str], list[Item]] = defaultdict(list)
        ended = {
            (item.line, item.first_day) for item in changes if item.reversal and item.kind == "subscription"
        }
        for item in changes:
            # The days of a plan that was left are given back, even if the new plan has to wait.
            left = item.kind == "subscription" and (item.line, item.first_day) in ended
            things[("", "%") if item.kind == "discount" else (item.line, "|" if left else item.addon)].append(
                item
            )
        discounts, waiting = things.pop(("", "%"), []), []
        for items in sorted(things.values(), key=lambda items: _sum(items) > 0):
            waiting += [] if self._pay(items, month) else items
        return waiting + discounts  # a discount comes only with all the fees that earn it

    def _pay(self, items: list[Item], month: Month) -> bool:
        """All of them, or none if that would take a prepaid balance below its floor."""
        if not items:
            return True
        wallet, nanos, name, lasting = self._wallet, _sum(items), str(month), self._standing.lasting
        tax_nanos = self._taxing(month).tax_on(nanos) if nanos else 0
        if self._account.prepaid and nanos + tax_nanos > wallet.unreserved_nanos:
            return False
        paid, entries = self._standing.fees.setdefault(name, {}), [(tax_nanos, "tax", "")]
        for item in items:
            if item.reversal:
                paid.pop(item.key, None)
                lasting.pop(item.key, None)
            else:
                paid[item.key] = replace(item, from_balance=True, prepaid_fee=True)
                if is_lasting(item) or str(item.first_day or name)[:7] < name:
                    lasting[item.key] = paid[item.key]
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
        """A counter is one more than the units that are paid: an add-on whose raise waits keeps its size."""
        wallet = self._wallet
        things = {(item.addon, item.line): 1 for item in waiting if item.kind in ("subscription", "addon")}
        if any(not addon for addon, _ in things):
            things["", ""] = 1  # for the phones that are no line
        for item in waiting:
            if item.reversal and item.kind == "addon":
                things[item.addon, item.line] = item.units + 1
        now = {unpaid_counter(addon, line, month): value for (addon, line), value in things.items()}
        before = {name for name in wallet.counters if name.startswith("unpaid|") and name.endswith(month)}
        for name in before | now.keys():
            if wallet.counters.get(name) != now.get(name):
                wallet.set_counter(name, now.get(name, 0))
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
        nanos = self._with_tax(_sum(self._due.changes(coming, coming.start_us(self._zone) + 1)), coming)
        if nanos > wallet.unreserved_nanos and notices.crossed(wallet, f"told|fee-due||{coming}", 1):
            amount = format_amount(nanos)
            message = f"{account.name} lacks the {amount} {account.currency} due on {coming.first_day}."
            notices.raise_alert(wallet, "fee-due", self._now_us, message, amount=amount, month=str(coming))


def _sum(items: Iterable[Item]) -> int:
    return sum(item.amount_nanos for item in items)
