"""What a plan sells besides usage, as compiled: bundles, add-ons, caps and fair use."""

from typing import Literal

import msgspec


class Bundle(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    service: str
    covers: frozenset[str]  # usage with any of these tags
    size: int | None  # seconds, parts or bytes for each unit bought; None is unlimited
    shared: bool = False  # one pool for the whole account
    days: int | None = None  # lasts this many whole days after the day of purchase; None renews monthly
    rollover_months: int = 0
    increment: tuple[int, int] | None = None  # first and following; None takes the rate's
    order: int = 0  # the lowest is used first
    when_empty: Literal["charge", "block"] = "charge"


class Addon(msgspec.Struct, frozen=True, kw_only=True):
    """Anything a line or account can have or buy: a bundle, better prices, or only a fee."""

    name: str
    label: str
    monthly_nanos: int = 0  # for each unit
    once_nanos: int = 0
    bundles: tuple[Bundle, ...] = ()
    group: str = ""  # a line can have only one add-on of a group
    requires: tuple[str, ...] = ()  # one of these add-ons or groups
    max_units: int | None = 1
    max_per_month: int | None = None  # purchases for one line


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
