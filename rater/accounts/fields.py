"""Checking the values that an operator types or sends."""

import re
from collections.abc import Iterable
from decimal import Decimal

from rater.errors import FieldError
from rater.ledger.account import Tax, TaxStatus
from rater.pricing.match import normalise
from rater.readers.tomlfile import suggest
from rater.tariff.compiled import Tariff
from rater.units.money import parse_amount

ALL_OUTGOING = "all"


def check_text(text: str, field: str, longest: int = 200, lines: bool = False) -> str:
    text = text.strip()
    if len(text) > longest:
        raise FieldError(field, f"it is over the limit of {longest} characters.")
    if not (text.replace("\n", "") if lines else text).replace("\xa0", " ").isprintable():
        raise FieldError(field, f"{text[:40]!r} holds a control character.")
    return text


def check_name(name: str, field: str = "name") -> str:
    name = check_text(name, field, 80)
    if not name.strip(".") or "|" in name:
        raise FieldError(field, f"{name!r} cannot be a name. Use 1 to 80 characters, and no |.")
    return name


def check_email(email: str) -> str:
    email = check_text(email, "email")
    if email and not re.fullmatch(r"[^\s@<>,;]+@[^\s@<>,;]+", email):
        raise FieldError("email", f"{email!r} is not one e-mail address.")
    return email


def positive_amount(text: str, field: str, or_zero: bool = False) -> int:
    nanos = parse_amount(text, field)
    if nanos < 0 or (nanos == 0 and not or_zero):
        raise FieldError(field, f"{text!r} must be {'zero or more' if or_zero else 'more than zero'}.")
    return nanos


def check_tag(tag: str, tariff: Tariff, field: str, also: Iterable[str] = ()) -> str:
    """A misspelt bar or cap would silently guard nothing."""
    known = {*tariff.tags, *also}
    if tag not in known:
        raise FieldError(field, f"{tariff.name} has no class or tag {tag[:40]!r}. {suggest(tag, known)}")
    return tag


def check_bars(bars: list[str], tariff: Tariff) -> list[str]:
    return sorted({check_tag(bar, tariff, "bars", [ALL_OUTGOING]) for bar in bars})


def full_number(number: str, tariff: Tariff) -> str:
    full = normalise(tariff, number)
    if not re.fullmatch(r"\+[0-9]{7,15}", full):
        raise FieldError("numbers", f"{number[:40]!r} is not a full number. Write it like +31201234567.")
    return full


def percent(text: str, field: str) -> Decimal:
    found = re.fullmatch(r"([0-9]{1,3}(?:[.,][0-9]{1,4})?)\s*%?", text.strip())
    if not found or (value := Decimal(found[1].replace(",", "."))) > 100:
        raise FieldError(field, f"{text[:40]!r} is not a percentage from 0 to 100. Write it like 10 or 7.5.")
    return value


def check_taxes(texts: list[str]) -> tuple[TaxStatus, list[Tax]]:
    if texts == ["exempt"]:
        return "exempt", []
    if texts == ["reverse-charge"]:
        return "reverse-charge", []
    parts = [check_text(text, "taxes", 60).rpartition("=") for text in texts]
    names = {name.strip() for name, _, _ in parts}
    if len(parts) > 2 or "" in names or len(names) < len(parts):
        raise FieldError(
            "taxes", "give exempt, or reverse-charge, or one or two taxes like GST=5 and QST=9.975."
        )
    return "", [Tax(name.strip(), percent(rate, "taxes")) for name, _, rate in parts]


def check_country(code: str) -> str:
    from babel import Locale

    code = code.strip().upper()
    if code and not (
        code.isalpha() and code in Locale("en").territories and code not in ("EU", "EZ", "UN", "ZZ")
    ):
        raise FieldError("country", f"{code[:40]!r} is not a country. Write its ISO code, like DE or GB.")
    return code


def currency_places(currency: str) -> int:
    from babel.numbers import get_currency_precision

    return get_currency_precision(currency)
