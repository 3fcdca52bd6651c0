"""`markup_percent`: what a file adds to the prices that it inherits. Nothing is rounded here."""

from decimal import Context, Decimal
from typing import Any

from rater.errors import FieldError
from rater.tariff.language import TariffSpec
from rater.tariff.values import nanos

Markups = tuple[Decimal, ...]  # in percent, one for each extending file that has one, the nearest first

_MAX_PERCENT = 100_000
_MAX_PLACES = 6
_EXACT = Context(prec=1000)


def own_markup(spec: TariffSpec) -> Markups:
    percent = spec.markup_percent
    if not percent.is_finite() or not -100 < percent <= _MAX_PERCENT:
        raise FieldError("markup_percent", f"must be over -100, and at most {_MAX_PERCENT:,}.")
    if percent != round(percent, _MAX_PLACES):
        raise FieldError("markup_percent", f"has more than {_MAX_PLACES} decimal places. Round it.")
    if percent and not spec.extends:
        raise FieldError("markup_percent", "applies to inherited prices, and the file has no `extends`.")
    return (percent,) if percent else ()


def marked_up(amount: Decimal, markups: Markups) -> Decimal:
    if not markups or not amount.is_finite():
        return amount
    for percent in markups:
        amount = _EXACT.multiply(amount, 100 + percent).scaleb(-2, _EXACT)
    return amount.normalize(_EXACT)


def fee_nanos(amount: Decimal | None, key: str, markups: Markups) -> int | Decimal:
    """A Decimal only where the markup leaves a part of a nano."""
    written = nanos(amount, key)
    if not (markups and written):
        return written
    exact = marked_up(Decimal(written), markups)
    return int(exact) if exact == int(exact) < 2**63 else exact


def mark_up_fees(tables: dict[str, Any], markups: Markups) -> None:
    """Changes the fees for lines, numbers and add-ons in a file's keys, whose types are checked."""
    for part in (tables, *tables.get("version", ())) if markups else ():
        for fee in (fee for key in ("line_fee", "number_fee", "addon") for fee in part.get(key, {}).values()):
            variants = fee.get("variant_monthly", {})
            for prices, keys in ((fee, fee.keys() & {"monthly", "yearly", "once"}), (variants, [*variants])):
                for key in keys:
                    price = marked_up(Decimal(prices[key]), markups)
                    prices[key] = Decimal(f"{price:f}")


def markup_text(markups: Markups) -> str:
    return " and then ".join(f"{percent.normalize():f}%" for percent in markups)
