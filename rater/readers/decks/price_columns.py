"""Settles which columns of a deck are its prices, and their currency and unit."""

import re
from decimal import Decimal

from babel.numbers import list_currencies

from rater.errors import RaterError
from rater.readers.decks.columns import Layout
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.titles import JURISDICTION_FIELDS, PRICE_FIELDS
from rater.readers.sheets.cells import mostly, squash
from rater.readers.sheets.numbers import CURRENCY_SIGNS, currency_in
from rater.readers.sheets.titles import words

CENTS = r"cents?|ct|c|centen|eurocents?|pence|gr|groszy|grosze"
# In these, a minute for ten or more is no everyday price.
_DEAR_CURRENCIES = {"USD", "EUR", "GBP", "CHF", "PLN", "CAD", "AUD", "NZD", "SGD"}
_NPA_NXX = re.compile(r"[2-9][0-9]{2}-?[2-9][0-9]{2,3}")
_DOLLARS = {"USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "BRL", "ARS", "CLP", "COP", "TWD"}


def is_currency(sign: str, currency: str) -> bool:
    return sign in ("", currency) or currency in {"$": _DOLLARS, "¥": ("JPY", "CNY")}.get(sign, ())


def _settle_price_columns(layout: Layout) -> None:
    """Prices for fixed and mobile side by side go by country; a prefix has one price."""
    table, index = layout.table, layout.table.index
    by_kind: list[str] = [name for name in ("fixed_price", "mobile_price") if name in index]
    if not (by_kind and index.keys() & {"prefix", "area_code"}):
        return
    if layout.is_chosen("price"):
        for name in by_kind:
            del index[name]
    elif (
        "price" not in index
        and index.keys() & {"name", "country"}
        and len(by_kind) == 2
        and all(len(value.lstrip("+0")) <= 4 for value in layout.values("prefix"))
    ):
        for name in ("prefix", "area_code", "country_code"):
            index.pop(name, None)
        layout.code_field = layout.area_field = ""
    else:
        raise RaterError(
            f"{table.name}: {table.title(by_kind[0])!r} prices a kind of number, but the rows are prefixes. "
            f"Choose one price, as in --column price={index[by_kind[0]] + 1}, or go by country name "
            "with --column prefix=."
        )


def _settle_jurisdictions(layout: Layout) -> None:
    table, index = layout.table, layout.table.index
    found = [name for name in JURISDICTION_FIELDS if name in index]
    if layout.is_chosen("price") and "price" in index:
        for name in found:
            if not layout.is_chosen(name):
                del index[name]
        found = [name for name in found if name in index]
    if len(found) == 1 and "price" not in index:
        index["price"] = index.pop(found.pop())
    if not found and "jurisdiction" not in index:
        return
    prefixes = layout.values("prefix")
    if not layout.country_code and mostly(_NPA_NXX.fullmatch, prefixes):
        layout.country_code = "1"
        layout.notes.append("The prices are North American, so 1 was put before each prefix.")
    if prefixes and layout.country_code != "1" and not any(each.lstrip("+")[:1] == "1" for each in prefixes):
        first = min(index[name] for name in PRICE_FIELDS if name in index)
        raise RaterError(
            f"{table.name} has prices by US jurisdiction, but its prefixes do not start with 1. Give "
            f"--country-code 1, or choose one price, as in --column price={first + 1}."
        )
    layout.by_jurisdiction = True
    if found and "price" in index:  # the plain price is the one that no other column gives
        is_plain = not re.search("local|peak|toll|wireless|intl|international", words(table.title("price")))
        at, missing = index.pop("price"), [name for name in JURISDICTION_FIELDS if name not in index]
        if missing and is_plain:
            index[missing[0]] = at
    if found and "indeterminate_price" not in index:
        layout.notes.append(
            "Warning: no column has the indeterminate price, so a call from no known state costs "
            "the higher of the two. --column indeterminate_price=N names one."
        )


def _settle_messages(layout: Layout) -> None:
    """A deck by mobile network, or whose rows say SMS, prices messages whatever its price is titled."""
    table, index = layout.table, layout.table.index
    titles = list(map(squash, table.header.titles))
    by_network = not {"mcc", "mccmnc"}.isdisjoint(titles) and "prefix" not in index
    says_sms = mostly(re.compile(r"\bSMS\b").search, layout.values("name"))
    is_open = "price" in index and not index.keys() & {"sms_price", "service", "increment", "first_increment"}
    if (
        is_open
        and (by_network or says_sms)
        and not layout.is_chosen("price")
        and "min" not in squash(table.title("price"))
    ):
        index["sms_price"] = at = index.pop("price")
        layout.notes.append(
            f"Warning: the deck looks like one for SMS, so {table.title('sms_price')!r} was read as for "
            f"a message. If it is for a minute, give --column price={at + 1}."
        )
    iso = [at for at, title in enumerate(titles) if title in ("iso", "isocode", "countryiso", "iso2")]
    if iso and iso[0] not in index.values() and "prefix" not in index:
        index["iso"] = iso[0]


def _settle_currency(layout: Layout, options: DeckOptions) -> None:
    table = layout.table
    titles = " ".join(table.title(name) for name in PRICE_FIELDS)
    stated = [
        line for line in layout.preamble if re.search(r"currency|valuta|wahrung|waluta| in ", words(line))
    ]
    signs = re.findall(r"(?<![A-Za-z])[A-Z]{3}(?![A-Za-z])|[€$£]|zł", " ".join([titles, *stated]))
    signs += re.findall(r"\b(?:eur|usd|gbp|pln|chf)\b", words(titles))
    known = (list_currencies() | {"$"}) - {"ALL"}
    named = {CURRENCY_SIGNS.get(sign.upper(), sign.upper()) for sign in signs} & known
    in_rows = {CURRENCY_SIGNS.get(value.upper(), value.upper()) for value in layout.values("currency")}
    in_rows |= {currency_in(value) for name in PRICE_FIELDS for value in layout.values(name)}
    codes = (named | in_rows) & known - {"$"}
    layout.currency = options.currency or (codes.pop() if len(codes) == 1 else options.fallback_currency)
    if not layout.currency:
        raise RaterError(f"{table.name} does not name one currency. Give it, as in --currency USD.")
    for found in (named, in_rows & known):
        if found and not any(is_currency(sign, layout.currency) for sign in found):
            raise RaterError(
                f"{table.name} is priced in {' and '.join(sorted(found))}, not {layout.currency}, and "
                "prices are never converted. Give the deck's own --currency."
            )


def _titled_unit(layout: Layout, name: str) -> Decimal:
    """What turns a price in cents, or for so many seconds, into one in whole units for a minute."""
    title = words(layout.table.title(name))
    # Outside Britain, p/min is per minute.
    cents = f"{CENTS}|p|ppm" if layout.currency == "GBP" else CENTS
    unit = Decimal("0.01") if re.search(rf"\b({cents})\b|¢", title) else Decimal(1)
    span = re.search(r"\b(?:([1-9][0-9]*) ?)?(s|sec|secs|se[ck][ou]nd\w*|min\w*|hour)\b", title)
    if not span or name not in (*PRICE_FIELDS, "next_price") or (span[0] == "s" and "per s" not in title):
        return unit
    seconds = int(span[1] or 1) * {"s": 1, "m": 60, "h": 3600}[span[2][0]]
    if 60 % seconds:
        raise RaterError(
            f"{layout.table.name}: {layout.table.title(name)!r} is not a price for one minute. "
            "Give what turns it into one with --price-unit."
        )
    return unit * (60 // seconds)


def _settle_units(layout: Layout, options: DeckOptions) -> None:
    table = layout.table
    for name in (*PRICE_FIELDS, "next_price", "setup", "minimum_charge", "maximum_charge"):
        if name not in table.index or name in layout.units:
            continue
        layout.units[name] = options.price_unit or _titled_unit(layout, name)
        if options.price_unit is None and layout.units[name] != 1:
            layout.notes.append(
                f"Going by its title, {table.title(name)!r} was multiplied by {layout.units[name]}."
            )
    if options.price_unit is not None or any(unit != 1 for unit in layout.units.values()):
        return
    prices = [value for name in PRICE_FIELDS for value in layout.values(name) if value.strip("0.,")]
    says_cents = [line for line in layout.preamble if re.search(r"\b(euro)?cents?\b|\bpence\b", words(line))]
    is_dear = layout.currency in _DEAR_CURRENCIES and mostly(re.compile(r"[1-9][0-9]+").fullmatch, prices)
    if says_cents or is_dear:
        clue = (
            f"it says {says_cents[0][:80]!r}" if says_cents else f"they are whole numbers such as {prices[0]}"
        )
        raise RaterError(
            f"{table.name}: the prices may not be in whole {layout.currency}, as {clue}. "
            "Give --price-unit 0.01 for cents, 0.0001 for ten-thousandths, or 1."
        )


def settle_prices(layout: Layout, options: DeckOptions) -> None:
    _settle_price_columns(layout)
    _settle_jurisdictions(layout)
    _settle_messages(layout)
    _settle_currency(layout, options)
    _settle_units(layout, options)
