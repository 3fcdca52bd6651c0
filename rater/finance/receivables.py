"""Who owes what, by age, and what switching `[billing] post_fees_from` on would do."""

import copy
from datetime import UTC

import msgspec

from rater.accounts.catching_up import catch_up_all, prepare_catch_up
from rater.billing.months import Month
from rater.billing.settings import BillingSettings
from rater.billing.standing import Settlement, Standing, load_standing
from rater.charging.fee_posting import post_fees
from rater.ledger.wallet import ACCRUED, Wallet
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.units.times import DAY_US, now_us

_AGES = {"days_1_to_30": 30, "days_31_to_60": 60, "days_61_to_90": 90}


class OpenInvoice(msgspec.Struct):
    number: str
    state: str
    due: str
    days_overdue: int


class Debtor(msgspec.Struct, kw_only=True):
    """`owed` is the sum of the five ages, which count the days past the due date."""

    account: str
    currency: str
    owed: str
    not_yet_due: str
    days_1_to_30: str
    days_31_to_60: str
    days_61_to_90: str
    older: str
    suspended: str
    invoices: list[OpenInvoice]


class Switched(msgspec.Struct):
    account: str
    currency: str
    balance: str
    balance_after: str
    available_after: str | None  # null when there is no limit
    accrued: str  # fees that count against the limit until their invoice is closed
    waiting: str  # fees that a prepaid account could not pay
    owed: str
    assumed_paid: str  # fees and tax of earlier invoices that no payment shows, and that count as paid


async def debtors(runtime: Runtime) -> list[Debtor]:
    """Those who are longest overdue come first."""
    found = [_debtor(each, now_us()) async for each in catch_up_all(runtime) if _standing(each).owed_nanos]
    return sorted(found, key=lambda debtor: -max(each.days_overdue for each in debtor.invoices))


async def try_switching(runtime: Runtime, billing: BillingSettings) -> list[Switched]:
    """Each account as it would be once the first month has begun. Nothing is stored."""
    rules, rows = copy.copy(runtime.rules), []
    rules.billing = billing
    for name in await runtime.ledger.names():
        before = await runtime.ledger.do(name, Wallet.copy)
        now = (await prepare_catch_up(runtime, before, runtime.rules))(before.copy())
        after = (await prepare_catch_up(runtime, now, rules))(now)
        # Two days in, that month has begun in every zone.
        post_fees(after, rules, max(now_us(), Month.parse(billing.first_month).start_us(UTC) + 2 * DAY_US))
        account, standing = after.existing(), _standing(after)
        available = None if account.floor_nanos is None else format_amount(after.available_nanos)
        amounts = (
            after.counters.get(ACCRUED, 0),
            standing.waiting_nanos,
            standing.owed_nanos,
            sum(each.excused_nanos or 0 for each in standing.invoices),
        )
        balances = format_amount(before.balance_nanos), format_amount(after.balance_nanos)
        rows.append(Switched(name, account.currency, *balances, available, *map(format_amount, amounts)))
    return rows


def _standing(wallet: Wallet) -> Standing:
    return load_standing(wallet) or Standing()


def _debtor(wallet: Wallet, at_us: int) -> Debtor:
    def days(each: Settlement) -> int:
        return (at_us - each.invoice.pay_by_us) // DAY_US + 1 if each.state(at_us) == "overdue" else 0

    account, ages = wallet.existing(), dict.fromkeys(["not_yet_due", *_AGES, "older"], 0)
    unpaid = [each for each in _standing(wallet).settle()[0] if each.due_nanos > 0]
    for each in unpaid:
        age = next((name for name, most in _AGES.items() if days(each) <= most), "older")
        ages[age if days(each) else "not_yet_due"] += each.due_nanos
    return Debtor(
        account=account.name,
        currency=account.currency,
        owed=format_amount(sum(ages.values())),
        **{name: format_amount(nanos) for name, nanos in ages.items()},
        suspended=account.suspended,
        invoices=[
            OpenInvoice(each.invoice.number, each.state(at_us), format_amount(each.due_nanos), days(each))
            for each in unpaid
        ],
    )
