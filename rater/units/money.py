"""Money is an integer count of nanos, billionths of the currency's unit."""

import re

from rater.errors import FieldError

PLACES = 9
NANOS = 10**PLACES
# Keeps every stored amount inside the signed 64 bits of msgpack and SQL.
MAX_NANOS = 9_000_000_000 * NANOS

_AMOUNT = re.compile(r"([+-]?)([0-9]{0,30})(?:[.,]([0-9]{1,30}))?")


def parse_amount(text: str, field: str = "amount") -> int:
    """Read a typed amount such as `12.50` or `12,50`, exactly."""
    found = _AMOUNT.fullmatch(text.strip())
    if not found or not (found[2] or found[3]):
        raise FieldError(field, f"{text[:40]!r} is not an amount. Write it like 12.50.")
    sign, whole, fraction = found[1], found[2] or "0", found[3] or ""
    if "," in text and len(fraction) == 3 and int(whole):
        raise FieldError(
            field, f"{text!r} can be read two ways. Write {whole}{fraction} or {whole}.{fraction}."
        )
    fraction = fraction.rstrip("0")
    if len(fraction) > PLACES:
        raise FieldError(field, f"{text!r} has more than {PLACES} decimal places.")
    nanos = int(whole + fraction.ljust(PLACES, "0"))
    if nanos > MAX_NANOS:
        raise FieldError(field, f"{text!r} is over the limit of {MAX_NANOS // NANOS}.")
    return -nanos if sign == "-" else nanos


def format_amount(nanos: int, places: int = 2) -> str:
    """Write an amount with at least `places` decimals. It never rounds."""
    digits = str(abs(nanos)).rjust(PLACES + 1, "0")
    fraction = digits[-PLACES:].rstrip("0").ljust(places, "0")
    return f"{'-' if nanos < 0 else ''}{digits[:-PLACES]}{'.' if fraction else ''}{fraction}"
