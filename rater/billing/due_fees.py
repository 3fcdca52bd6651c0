"""Which fees of a month are still to be taken from a balance, and which to be given back."""

from babel.numbers import get_currency_precision
from msgspec.structs import replace

from rater.billing.fees import MonthFees, plan_of_month
from rater.billing.holders import Plans
from rater.billing.invoice import Item
from rater.billing.months import Month
from rater.billing.standing import Standing
from rater.billing.yearly import as_billed
from rater.ledger.account import Account


def is_lasting(item: Item) -> bool:
    """A one-off or yearly fee, or the credit for one. It outlives a month that was never served."""
    return item.kind == "one-off" or bool(item.refund_of) or str(item.last_day or "")[:7] > item.month


class DueFees:
    def __init__(self, account: Account, plans: Plans, standing: Standing) -> None:
        self._account, self._plans, self._standing = account, plans, standing
        self._places = get_currency_precision(account.currency)

    def changes(self, month: Month, begun_by_us: int) -> list[Item]:
        """Refunds of what no longer is due, and then what is due and not yet paid or invoiced."""
        name, lasting = str(month), self._standing.lasting
        due, paid = self._of(month, begun_by_us), self._standing.fees.get(name, {})
        gone = [item for key, item in paid.items() if key not in due and self._is_given_back(item, month)]
        new = [item for key, item in due.items() if key not in paid and key not in lasting]
        return [*map(_refund, gone), *new]

    def carried(self, month: Month, begun_by_us: int, beside: list[Item]) -> list[Item]:
        """The lasting fees of earlier months that are still unpaid, as fees of this one."""
        standing, lines, items = self._standing, self._account.lines, []
        for origin in list(standing.carried_months):
            due = self._of(Month.parse(origin), begun_by_us).values()
            if unpaid := [item for item in due if is_lasting(item) and item.key not in standing.lasting]:
                items += unpaid
            else:
                standing.carried_months.remove(origin)
        credited = {item.refund_of for item in (*standing.lasting.values(), *items, *beside)}

        def never_served(item: Item) -> bool:
            line = lines.get(item.line)
            ended = line is not None and line.end_us is not None and line.end_us < begun_by_us
            return item.key in credited or bool(item.refund_of) or (ended and not item.addon)

        items = [replace(item, amount_nanos=0) if never_served(item) else item for item in items]
        # The account paid for setting up as if it were a line, and its first line now pays for that.
        own = [
            each
            for each in standing.lasting.values()
            if each.kind == "one-off" and not (each.line or each.addon)
        ]
        refunded = {item.key for item in beside}
        items += [_refund(item) for item in own if lines and item.prepaid_fee and item.key not in refunded]
        return [replace(item, month=str(month)) for item in items]

    def _is_given_back(self, paid: Item, month: Month) -> bool:
        """For a fee that was paid in this month, and is not among those that are due for it."""
        name, standing, lines = str(month), self._standing, self._account.lines.values()
        if lines and not (paid.line or paid.addon):
            # The account paid it as if it were a line. The balance must do what the invoices will.
            if paid.kind == "one-off" and paid.key in standing.lasting:
                return True
            if paid.kind == "subscription" and name <= standing.last_invoiced:
                end_us = month.end_us(plan_of_month(self._account, self._plans, month).zone)
                if all(line.start_us >= end_us for line in lines):
                    return False
        # One that was carried over from an earlier month is not among this month's own.
        return str(paid.first_day or name)[:7] >= name

    def _of(self, month: Month, begun_by_us: int) -> dict[str, Item]:
        items = MonthFees(self._account, self._plans, month, self._places, begun_by_us).items()
        due = {
            item.key: as_billed(item, self._standing.lasting, self._places)
            for item in items
            if not item.from_balance
        }
        # A year that was never paid is not refunded.
        known = due.keys() | self._standing.lasting.keys() | {""}
        return {
            key: item if item.refund_of in known else replace(item, amount_nanos=0)
            for key, item in due.items()
        }


def _refund(item: Item) -> Item:
    return replace(item, amount_nanos=-item.amount_nanos, reversal=True)
