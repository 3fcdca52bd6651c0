"""A price that explains itself, with no account."""

from datetime import datetime
from decimal import Decimal
from functools import cache

import msgspec

from rater.errors import FieldError
from rater.pricing.match import match
from rater.pricing.usage import DIRECTIONS, SERVICES, Usage
from rater.rating.rate import MAX_QUANTITY, price_alone
from rater.readers.tomlfile import suggest
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.tariff.wording import increment_text, row_price_text
from rater.units.money import MAX_NANOS, format_amount
from rater.units.times import now_us, to_datetime, to_us


class Quote(msgspec.Struct, frozen=True, kw_only=True):
    """A price and the reasons for it."""

    amount: Decimal
    currency: str
    vat_included: bool
    vat_percent: Decimal
    tax_name: str
    plan: str
    tariff_version: str
    at: str
    service: str
    direction: str
    roaming: str
    number: str
    destination: str
    destination_class: str = msgspec.field(name="class")
    tags: list[str]
    rule: str
    prefix: str
    band: str
    price: str
    service_price: str
    increment: str
    quantity: int
    billed: int
    bundle: str
    rounding: str


def quote_usage(
    tariff: Tariff, usage: Usage, addons: frozenset[str] = frozenset(), tell_markup: bool = True
) -> Quote:
    """Raises FieldError for a wrong argument, and NoPriceError if the tariff has no price."""
    _check(tariff, usage, addons)
    found = match(tariff, usage, addons)
    amount_nanos, billed, bundle = price_alone(found, usage.quantity, addons)
    if amount_nanos > MAX_NANOS:
        raise FieldError("quantity", "the price of so much is over the limit of an amount.")
    return Quote(
        amount=Decimal(format_amount(amount_nanos, tariff.places)),
        currency=tariff.currency,
        vat_included=tariff.prices_include_vat,
        vat_percent=tariff.terms.at(usage.start_us).tax_percent,
        tax_name=tariff.terms.at(usage.start_us).tax_name,
        plan=tariff.name,
        tariff_version=tariff.version_at(usage.start_us),
        at=to_datetime(usage.start_us, tariff.zone).isoformat(timespec="seconds"),
        service=usage.service,
        direction=usage.direction,
        roaming=usage.roaming,
        number=found.number,
        destination=found.destination,
        destination_class=found.destination_class,
        tags=sorted(tag for tag in found.tags if "+" not in tag),
        rule=found.rule_name,
        prefix=found.prefix,
        band=found.band,
        price=row_price_text(found.row, found.rule, tell_markup)
        + (", until another band begins" if found.by_bands else ""),
        service_price=row_price_text(*found.service_price, tell_markup) if found.service_price else "",
        increment=increment_text(found.rule),
        quantity=usage.quantity,
        billed=billed,
        bundle=bundle,
        rounding=tariff.rounding_text,
    )


def explain(
    tariff: Tariff, usage: Usage, addons: frozenset[str] = frozenset(), tell_markup: bool = True
) -> dict[str, object]:
    """`quote_usage`, ready for JSON. Amounts are decimal strings."""
    result = quote_usage(tariff, usage, addons, tell_markup)
    fields: dict[str, object] = msgspec.to_builtins(result)
    return fields | {"amount": format(result.amount, "f")}


def quote(plan: str, number: str, seconds: int, *, at: datetime | None = None, caller: str = "") -> Quote:
    """The price of a call on a built-in plan or a tariff file. An `at` with no zone is in the tariff's."""
    tariff = _catalog().get(plan)
    start_us = now_us() if at is None else to_us(at if at.tzinfo else at.replace(tzinfo=tariff.zone))
    return quote_usage(tariff, Usage(start_us, number, seconds, caller=caller))


@cache
def _catalog() -> Catalog:
    return Catalog()


def _check(tariff: Tariff, usage: Usage, addons: frozenset[str]) -> None:
    for field, value, known in (
        ("service", usage.service, SERVICES),
        ("direction", usage.direction, DIRECTIONS),
        *(("addon", addon, tuple(tariff.terms.addons)) for addon in addons),
    ):
        if value not in known:
            raise FieldError(field, f"{value[:40]!r} is not known. {suggest(value[:40], known)}")
    most = MAX_QUANTITY[usage.service]
    if not isinstance(usage.quantity, int) or not 0 <= usage.quantity <= most:
        raise FieldError("quantity", f"must be a whole number from 0 to {most:,}.")
    if usage.roaming and not (len(usage.roaming) == 2 and usage.roaming.isalpha()):
        raise FieldError("roaming", f"{usage.roaming[:40]!r} is not a country. Write its ISO code, like DE.")
