"""An account as the operator set it up. Its history is kept, so any past call or month can be priced."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Literal

import msgspec

from rater.tariff.terms import Cap

TaxStatus = Literal["", "exempt", "reverse-charge"]


class Subscription(msgspec.Struct, kw_only=True, omit_defaults=True):
    """An add-on held from one moment to another, or bought once."""

    id: str
    addon: str
    units: int = 1
    start_us: int
    end_us: int | None = None  # exclusive
    paid_nanos: int = 0  # taken from the balance when it was bought
    tax_nanos: int = 0  # and this with it

    def active(self, at_us: int) -> bool:
        return self.start_us <= at_us and (self.end_us is None or at_us < self.end_us)


class HeldNumber(msgspec.Struct, omit_defaults=True):
    number: str
    start_us: int
    end_us: int | None = None


class Line(msgspec.Struct, kw_only=True, omit_defaults=True):
    """An extension or SIM."""

    name: str
    endpoints: list[str] = []  # "1001", or "pbx1/1001" for one switch only
    numbers: list[str] = []  # +E.164; the first gives the line's own area
    number_history: list[HeldNumber] = []  # for their rent; empty if it has had `numbers` from its start
    kind: str = "fixed"  # or "mobile"
    variant: str = ""  # picks among the plan's line fees, such as "sim-only"
    start_us: int
    end_us: int | None = None
    addons: list[Subscription] = []
    bars: list[str] = []
    pay_after_bundle: bool = False  # go on at the usual price where an empty bundle would block


class Tax(msgspec.Struct, frozen=True):
    name: str
    percent: Decimal


class PlanPeriod(msgspec.Struct, omit_defaults=True):
    plan: str  # a built-in name or an absolute path
    start_us: int
    billed_as: str = ""  # the lost plan that this one replaced, by which its fees are still known


class Account(msgspec.Struct, kw_only=True, omit_defaults=True):
    name: str
    plans: list[PlanPeriod]  # oldest first
    currency: str
    start_us: int
    created_us: int = 0
    end_us: int | None = None  # set by closing it
    erased_us: int | None = None
    prepaid: bool = False
    credit_limit_nanos: int | None = None  # how far below zero the balance may go
    low_balance_nanos: int | None = None
    caps: list[Cap] = []
    bars: list[str] = []  # tags of barred usage; "all" bars everything outgoing
    max_calls: int | None = None
    suspended: str = ""  # the reason, while it is
    email: str = ""
    address: str = ""
    legal_name: str = ""
    country: str = ""  # ISO code
    vat_number: str = ""
    discount_percent: Decimal = Decimal(0)  # off each invoice's net sum
    tax_status: TaxStatus = ""
    taxes: list[Tax] = []  # in place of the plan's
    lines: dict[str, Line] = {}
    addons: list[Subscription] = []

    def plan_at(self, at_us: int) -> str:
        for period in reversed(self.plans):
            if period.start_us <= at_us:
                return period.plan
        return self.plans[0].plan

    @property
    def floor_nanos(self) -> int | None:
        """The lowest the balance may go, if there is such a limit."""
        if self.credit_limit_nanos is not None:
            return -self.credit_limit_nanos
        return 0 if self.prepaid else None


def plans_of(accounts: Iterable[Account]) -> set[str]:
    """Every plan that one of them has, had or will have."""
    return {period.plan for account in accounts for period in account.plans}
