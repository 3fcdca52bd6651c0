"""What a plan sells besides usage, as compiled: fees, bundles, add-ons, caps and fair use."""

from decimal import Decimal
from typing import Literal

import msgspec

from rater.tariff.values import MB

# The key that gives a bundle's size, and how many seconds, parts or bytes each is.
SIZE_KEYS = {"call": ("minutes", 60), "sms": ("messages", 1), "mms": ("messages", 1), "data": ("mb", MB)}


class Bundle(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    service: str
    covers: frozenset[str]  # usage with any of these tags
    size: int | None  # seconds, parts or bytes for each unit bought; None is unlimited
    shared: bool = False  # one pool for the whole account
    days: int | None = None  # lasts this many whole days after the day of purchase; None renews monthly
    rollover_months: int = 0
    pro_rata: bool = False  # a part of a month gives that part of the size
    increment: tuple[int, int] | None = None  # first and following; None takes the rate's
    order: int = 0  # the lowest is used first
    when_empty: Literal["charge", "block"] = "charge"


class Discount(msgspec.Struct, frozen=True, kw_only=True):
    """A step of a discount on an add-on's monthly fee. The highest step reached counts.

    The mean is the size of the add-on's first bundle times the units that the account holds, over the
    account's active lines, both at the start of the month.
    """

    from_mean: int  # seconds, parts or bytes for each line
    percent: Decimal


class Addon(msgspec.Struct, frozen=True, kw_only=True):
    """Anything a line or account can have or buy: a bundle, better prices, or only a fee."""

    name: str
    label: str
    monthly_nanos: int = 0  # for each unit
    yearly_nanos: int = 0
    once_nanos: int = 0
    bundles: tuple[Bundle, ...] = ()
    group: str = ""  # a line can have only one add-on of a group
    requires: tuple[str, ...] = ()  # one of these add-ons or groups
    max_units: int | None = 1
    max_per_month: int | None = None  # purchases for one line
    variant_monthly_nanos: dict[str, int] = {}  # replaces `monthly_nanos` on a line of that variant
    discounts: tuple[Discount, ...] = ()  # rising
    per_account: bool = False  # held by the account, not by a line
    # In the line's minimum term it can go up, but cannot end or go below its first size.
    tied_to_contract: bool = False
    notice_months: int = 0  # it runs on this long after it is cancelled
    bars: tuple[str, ...] = ()  # tags of the usage that it bars
    has_rates: bool = False  # it changes prices

    @property
    def one_off(self) -> bool:
        """Bought again and again, rather than held."""
        if self.monthly_nanos or self.yearly_nanos or self.has_rates or self.bars:
            return False
        return all(bundle.days is not None for bundle in self.bundles)


class Fee(msgspec.Struct, frozen=True, kw_only=True):
    """For a line or a telephone number."""

    label: str
    monthly_nanos: int = 0
    yearly_nanos: int = 0
    once_nanos: int = 0  # when it starts


class Cap(msgspec.Struct, frozen=True, kw_only=True):
    """A limit on spending in a day or month."""

    amount_nanos: int
    period: Literal["day", "month"] = "month"
    tag: str = ""  # only usage with this tag; empty is all usage
    per_line: bool = False


class FairUse(msgspec.Struct, frozen=True, kw_only=True):
    bundle: str  # the unlimited bundle whose use is compared
    times_mean: int
    months: int
    back_bill_plan: str


class Terms(msgspec.Struct, frozen=True, kw_only=True):
    bundles: tuple[Bundle, ...] = ()  # that come with the plan itself
    addons: dict[str, Addon] = {}
    caps: tuple[Cap, ...] = ()
    fair_use: FairUse | None = None
    before_start_plan: str = ""  # prices a line until its start date
    line_fees: dict[str, Fee] = {}  # by the line's variant; "" is the usual one
    number_fees: dict[str, Fee] = {}  # by prefix or kind of number; "" is for all others
    minimum_lines: int = 0  # an account with fewer pays for this many, from its own start
    in_advance: bool = False  # an invoice carries the next month's fees, and the first also its own month's
    pro_rata: bool = True  # a part of a month is charged by the day
    minimum_months: int = 0  # the minimum term, from a line's start
    only_up: bool = False  # in the minimum term, the plan can only change to one with a higher monthly fee
    tax_name: str = "VAT"
    tax_percent: Decimal = Decimal(0)
    versions: "tuple[tuple[int, Terms], ...]" = ()  # each from its moment, oldest first

    def at(self, at_us: int) -> "Terms":
        """With the fees and the tax that are in force then. Nothing else differs between versions."""
        for from_us, terms in reversed(self.versions):
            if from_us <= at_us:
                return terms
        return self
