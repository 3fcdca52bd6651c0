"""Checks of the single values in a tariff: amounts, increments and moments."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, tzinfo
from decimal import Decimal

from rater.errors import FieldError, RaterError
from rater.units.money import NANOS
from rater.units.times import parse_time

MAX_PRICE = 10**9
MAX_PRICE_PLACES = 40
KB = 1024
MB = KB * KB


@contextmanager
def located(where: object) -> Iterator[None]:
    """Puts the file and key in front of any error."""
    try:
        yield
    except RaterError as error:
        raise RaterError(f"{where}: {error}") from None


def scaled(price: Decimal, key: str) -> tuple[int, int]:
    """A price's digits as an integer, and how many of them are decimals."""
    text = str(price)
    if text[:2] == "0." and len(text) <= MAX_PRICE_PLACES:  # nearly all prices, in a third of the time
        return int(text[2:]), len(text) - 2
    if not price.is_finite() or not 0 <= price < MAX_PRICE:
        raise FieldError(key, f"{price} is not a price. It must be 0 or more, and under {MAX_PRICE:,}.")
    if price.adjusted() >= -MAX_PRICE_PLACES:
        whole, _, decimals = format(price, "f").partition(".")
        if len(decimals) <= MAX_PRICE_PLACES:
            return int(whole + decimals), len(decimals)
    raise FieldError(key, f"the price has more than {MAX_PRICE_PLACES} decimal places. Round it.")


def nanos(amount: Decimal | None, key: str) -> int:
    if amount is None:
        return 0
    digits, places = scaled(amount, key)
    whole, rest = divmod(digits * NANOS, 10**places)
    if rest:
        raise FieldError(key, f"{amount} has more than 9 decimal places. Round it.")
    return int(whole)


def parse_increment(text: str) -> tuple[int, int]:
    found = re.fullmatch(r" *([0-9]{1,9}) *(?:[/+] *([0-9]{1,9}) *)?", text)
    if not found or not int(found[1]) or not int(found[2] or 1):
        raise FieldError(
            "increment", f"{text[:40]!r} is not an increment. Write first/following, like 60/60 or 30/1."
        )
    return int(found[1]), int(found[2] or found[1])


def moment_us(moment: object, key: str, zone: tzinfo) -> int:
    return parse_time(moment.isoformat() if isinstance(moment, date) else str(moment), key, zone)
