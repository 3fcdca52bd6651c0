"""The taxes that an account pays, and the totals of an invoice."""

from fractions import Fraction

from rater.billing.invoice import TaxLine, round_nanos
from rater.ledger.account import Account, Tax
from rater.tariff.compiled import Tariff


def plan_tax(plan: Tariff, at_us: int) -> Tax:
    terms = plan.terms.at(at_us)
    return Tax(terms.tax_name, terms.tax_percent)


class Taxing:
    """For one account and month, by the plan and its rate at the month's last moment."""

    def __init__(self, account: Account, plan: Tariff, at_us: int) -> None:
        own = plan_tax(plan, at_us)
        self.taxes = [] if account.tax_status else account.taxes or [own]
        self.percent = sum(tax.percent for tax in self.taxes) or own.percent * 0
        self._included = Fraction(own.percent) if plan.prices_include_vat else None
        # From an amount as the plan prices it to what the account pays.
        self.factor = (100 + Fraction(self.percent)) / (100 + (self._included or 0))

    def tax_on(self, nanos: int) -> int:
        """To debit with an amount. It is below zero where prices include a tax that the account is spared."""
        whole = -(-abs(nanos) * self.factor.numerator // self.factor.denominator) - abs(nanos)
        return whole if nanos >= 0 else -whole

    def within(self, nanos: int) -> int:
        """The largest amount that this much pays for, tax and all."""
        return nanos * self.factor.denominator // self.factor.numerator

    def split(self, rounded_nanos: int, places: int) -> tuple[int, list[TaxLine]]:
        """The net sum and each tax, from the rounded sum of the items."""
        net = rounded_nanos
        if self._included is not None:
            net -= round_nanos(rounded_nanos * self._included / (100 + self._included), places)
        amounts = [round_nanos(net * Fraction(tax.percent) / 100, places) for tax in self.taxes]
        if amounts and self._included is not None and self.factor == 1:
            amounts[-1] += rounded_nanos - net - sum(amounts)  # a gross price stays what the list says
        lines = zip(self.taxes, amounts, strict=True)
        return net, [TaxLine(tax.name, f"{tax.percent.normalize():f}", nanos) for tax, nanos in lines]
