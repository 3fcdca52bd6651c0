"""The shape of a tariff file as it is written. docs/tariffs.md describes each key."""

from decimal import Decimal
from typing import Annotated, Any, Literal

import msgspec

LANGUAGE_FORMAT = 1

Names = str | list[str]
Count = Annotated[int, msgspec.Meta(ge=0, le=10**9)]
Positive = Annotated[int, msgspec.Meta(ge=1, le=10**9)]
Service = Literal["call", "sms", "mms", "data"]
Rounding = Literal["up", "down", "half-up", "half-even"]
Moment = Any  # a TOML date or time, or the same in quotes


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else names


class Strict(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    note: str = ""


class TierSpec(Strict, kw_only=True):
    after_seconds: Positive
    per_minute: Decimal
    step_seconds: Positive | None = None


class RateSpec(Strict, kw_only=True):
    name: str = ""
    destination_class: str = msgspec.field(name="class", default="")
    tags: Names = []

    to: Names | None = None
    service: Service | None = None
    direction: Literal["out", "in"] = "out"
    roaming: Names = "home"
    on_net: Literal["", "fixed", "mobile", "account", "network"] = ""
    caller: Names = []
    same_area: bool = False
    jurisdiction: Literal["", "interstate", "intrastate", "indeterminate"] = ""
    band: str = ""
    valid_from: Moment = None
    valid_until: Moment = None
    addon: str = ""

    unpriced: bool = False
    per_minute: Decimal | None = None
    per_increment: Decimal | None = None
    per_message: Decimal | None = None
    per_mb: Decimal | None = None
    per_call: Decimal | None = None
    setup: Decimal | None = None
    increment: str = ""
    tiers: list[TierSpec] = []
    grace: Count = 0
    minimum: Decimal | None = None
    maximum: Decimal | None = None
    surcharge: Decimal | None = None
    service_price: Literal["", "optional", "required"] = ""
    printed: Decimal | None = None  # the list's price on the other VAT basis, for `check`


class TableSpec(RateSpec, kw_only=True):
    file: str
    kind: Literal["rates", "service-prices", "ported", "own-network"] = "rates"
    decimal: Literal["", ".", ","] = ""
    date_order: Literal["", "dmy", "mdy", "ymd"] = ""
    encoding: str = ""
    delimiter: str = ""
    sheet: str = ""
    columns: dict[str, str | int] = {}


class Prices(Strict, kw_only=True):
    rate: list[RateSpec] = []
    service_price: list[RateSpec] = []
    table: list[TableSpec] = []


class FeeSpec(Strict, kw_only=True):
    label: str = ""
    monthly: Decimal = Decimal(0)
    yearly: Decimal = Decimal(0)
    once: Decimal = Decimal(0)


class AddonFeeSpec(FeeSpec, kw_only=True):
    variant_monthly: dict[str, Decimal] = {}


class VersionSpec(Prices, kw_only=True):
    valid_from: Moment
    vat_percent: Decimal | None = None
    tax_name: str = ""
    line_fee: dict[str, FeeSpec] = {}
    number_fee: dict[str, FeeSpec] = {}
    addon: dict[str, AddonFeeSpec] = {}
    edition: str = ""
    replace: bool = False


class BandSpec(Strict, kw_only=True):
    name: str
    days: Names = msgspec.field(default_factory=lambda: ["mon-sun", "holiday"])
    start: str = msgspec.field(name="from", default="00:00")
    until: str = "24:00"


class RewriteSpec(Strict, kw_only=True):
    prefix: Annotated[str, msgspec.Meta(max_length=24)]
    replace: Annotated[str, msgspec.Meta(max_length=24)] = ""
    length: Count = 0


class ServiceCapSpec(Strict, kw_only=True):
    to: Names = []
    above_per_minute: Decimal = Decimal(0)
    maximum: Decimal | None = None


class BundleSpec(Strict, kw_only=True):
    service: Service = "call"
    covers: Names = []
    unlimited: bool = False
    minutes: Positive | None = None
    messages: Positive | None = None
    mb: Positive | None = None
    shared: bool = False
    days: Positive | None = None
    rollover_months: Count = 0
    pro_rata: bool = False
    increment: str = ""
    order: int = 0
    when_empty: Literal["charge", "block"] = "charge"


class DiscountSpec(Strict, kw_only=True):
    from_mean: Count
    percent: Decimal


class AddonSpec(AddonFeeSpec, kw_only=True):
    bundle: BundleSpec | None = None
    discounts: list[DiscountSpec] = []
    group: str = ""
    requires: Names = []
    max_units: Positive | Literal["any"] = 1
    max_per_month: Positive | None = None
    per_account: bool = False
    tied_to_contract: bool = False
    notice_months: Count = 0
    bars: Names = []


class ContractSpec(Strict, kw_only=True):
    minimum_lines: Count = 0
    in_advance: bool = False
    pro_rata: bool = True
    minimum_months: Count = 0
    only_up: bool = False
    before_start_plan: str = ""


class CapSpec(Strict, kw_only=True):
    amount: Decimal | None = None
    period: Literal["day", "month"] = "month"
    tag: str = ""
    per_line: bool = False


class FairUseSpec(Strict, kw_only=True):
    bundle: str = ""
    times_mean: Positive = 4
    months: Positive = 3
    back_bill_plan: str = ""


class TariffSpec(Prices, kw_only=True):
    """Every key is optional here, because a file that extends another gives only what differs."""

    format: int = LANGUAGE_FORMAT
    extends: str = ""
    markup_percent: Decimal = Decimal(0)
    name: str = ""
    edition: str = ""
    valid_from: Moment = None

    currency: str = ""
    vat_percent: Decimal = Decimal(0)
    tax_name: str = ""
    prices_include_vat: bool = False
    places: Annotated[int, msgspec.Meta(ge=0, le=9)] = 4
    rounding: Rounding = "half-up"
    increment: str = "60/60"
    minimum: Decimal | None = None

    country: str = ""
    area_code: str = ""
    emergency: list[str] = []
    crisis: list[str] = []
    rewrite: Annotated[list[RewriteSpec], msgspec.Meta(max_length=1000)] = []
    own_network: list[str] = []
    ported: dict[str, str] = {}
    price_as_fixed: tuple[str, ...] = (
        "toll-free",
        "shared-cost",
        "personal",
        "voip",
        "uan",
        "pager",
        "voicemail",
    )
    zones: dict[str, list[str]] = {}
    service_cap: ServiceCapSpec | None = None

    timezone: str = ""
    holidays: list[Moment] = []
    band_boundary: Literal["answer", "split"] = "answer"
    band: list[BandSpec] = []
    version: list[VersionSpec] = []

    contract: ContractSpec = msgspec.field(default_factory=ContractSpec)
    line_fee: dict[str, FeeSpec] = {}
    number_fee: dict[str, FeeSpec] = {}
    bundle: dict[str, BundleSpec] = {}
    addon: dict[str, AddonSpec] = {}
    cap: dict[str, CapSpec] = {}
    fair_use: FairUseSpec | None = None
