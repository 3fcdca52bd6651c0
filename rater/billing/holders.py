"""Who holds add-ons and pays fees: each line, and the account itself."""

from collections.abc import Callable
from typing import NamedTuple

from rater.ledger.account import Account, Line, Subscription
from rater.tariff.compiled import Tariff
from rater.tariff.terms import Fee, Terms

Plans = Callable[[str], Tariff]  # such as `Catalog.get`


class Holder(NamedTuple):
    line: str  # empty for the account
    variant: str
    start_us: int
    end_us: int | None
    addons: list[Subscription]  # the account's own list, so it can be changed through this

    @classmethod
    def of_line(cls, line: Line) -> "Holder":
        return cls(line.name, line.variant, line.start_us, line.end_us, line.addons)

    @classmethod
    def of_account(cls, account: Account) -> "Holder":
        return cls("", "", account.start_us, account.end_us, account.addons)

    def __str__(self) -> str:
        return f"line {self.line!r}" if self.line else "the account"

    def active(self, at_us: int) -> bool:
        return self.start_us <= at_us and (self.end_us is None or at_us < self.end_us)


def holders(account: Account) -> list[Holder]:
    return [*map(Holder.of_line, account.lines.values()), Holder.of_account(account)]


def payers(account: Account) -> list[Holder]:
    """Those who pay a line's fee. An account with no lines counts as one."""
    return holders(account)[:-1] or [Holder.of_account(account)]


def line_fee(terms: Terms, variant: str) -> Fee:
    return terms.line_fees.get(variant) or terms.line_fees.get("") or Fee(label="")
