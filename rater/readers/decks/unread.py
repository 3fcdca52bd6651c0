"""Warns of each column that is not read and could change a price."""

import re
from collections.abc import Iterator

from rater.readers.decks.prefixes import is_calling_code
from rater.readers.decks.titles import COLUMNS, MONEY, PRICE_FIELDS, holds_amounts, looks_like_increments
from rater.readers.sheets.cells import mostly
from rater.readers.sheets.table import Table
from rater.readers.sheets.titles import words

_FORMER = re.compile(r"\b(old|prev|previous|prior|last|diff\w*|delta|change|oude?|alter?|stara|current)\b")
_IDENTIFIER = re.compile(r"\b(id|nr|no|row|lata|ocn|mcc|mnc|tier|zone)$")
_TIMING = re.compile(
    r"\b(dur\w*|secs?|se[ck][ou]nd\w*|inc|incr\w*|interval\w*|steps?|bill\w*|pulse|takt\w*|blocks?)\b"
)
_FIRST = re.compile(r"\b(min\w*|init\w*|first|1st|1)\b")
_FREE_TIME = re.compile(r"\b(free|incl\w*|grace)\b")
_FEE = re.compile(rf"{MONEY}|surch|levy|\b(tax|vat|toll|extra|discount|markup)\b")
_UNIT_TITLE = re.compile(r"\b(units?|per|basis|divisor|multiplier|factor|scale|uom)\b")
_UNIT_VALUE = re.compile(
    r"(?i)(per |/ ?)?([0-9]+ ?)?(sec(ond)?s?|calls?|cents?|hours?|pence|msg|sms|messages?)"
)
_CALLER = re.compile(r"\b(orig\w*|caller|calling|cli|ani|a (number|party))\b")
_DATE = re.compile(r"[0-9]{1,4}[-/.]\w{1,3}[-/.][0-9]{2,4}")
_TIME = re.compile(r"[0-9]{1,2}:[0-9]{2}.*|(?i:(off.?)?peak|weekend|evening)")
_CURRENCY = re.compile("USD|EUR|GBP|CHF|PLN|CAD|AUD")
_DECIMAL = re.compile(r"[.,][0-9]*[1-9]")

# The field that would read it, what it may be, and what was assumed.
_Doubt = tuple[str, str, str]


def _doubt(table: Table, at: int, title: str, default_increment: str) -> _Doubt | None:
    values, said, index = table.grid.values(at, table.header.line), words(title), table.index
    meant = (COLUMNS.meaning_above(title, values) or ("", 0))[0] if title else ""
    numeric = holds_amounts(values) or not values
    price = next((table.title(name) or "one column" for name in PRICE_FIELDS if name in index), "")
    if _FORMER.search(said) or _IDENTIFIER.search(said) or not (title or values):
        return None
    if values and said.endswith(" per"):
        return "unit", "the unit of the price", "Prices are for a minute"
    if _is_country_code(table, values):
        return "country_code", "a country code", "Each prefix was taken to be whole"
    if (meant in PRICE_FIELDS or meant == "next_price") and values and numeric:
        return (
            "next_price" if meant == "next_price" else "price",
            "the price",
            f"Calls are priced by {price!r}",
        )
    if numeric and _FREE_TIME.search(said) and not any(map(_DECIMAL.search, values)):
        return "included", "seconds that each call gets free", "Every second is billed"
    if (meant in ("increment", "first_increment") and values) or looks_like_increments(values) or (
        _TIMING.search(said) and values and numeric and not any(map(_DECIMAL.search, values))
    ):  # fmt: skip
        has_pairs = any("/" in value for value in values)
        first = _FIRST.search(said) or ("increment" in index and "first_increment" not in index)
        used = " and ".join(
            repr(table.title(each) or each) for each in ("first_increment", "increment") if each in index
        )
        assumed = f"Calls are billed by {used} alone" if used else f"Calls are billed at {default_increment}"
        return "first_increment" if first and not has_pairs else "increment", "an increment", assumed
    if numeric and (_FEE.search(said) or meant == "setup"):
        field = meant if meant.endswith("_charge") else "setup"
        return (
            field,
            "a limit on a call's price" if field != "setup" else "a fee for each call",
            "It is not charged",
        )
    if values and (mostly(_UNIT_VALUE.fullmatch, values) or _UNIT_TITLE.search(said)):
        return "unit", "the unit of the price", "Prices are for a minute, in whole units of the currency"
    if (
        values
        and holds_amounts(values)
        and any(re.match(r"\D{0,4}0[.,][0-9]*[1-9]", value) for value in values)
    ):
        return "setup", "a fee for each call", "It is not charged"
    if values and _CALLER.search(said) and "caller" not in index:
        return "caller", "the callers that a row is for", "Each row holds for every caller"
    if values and mostly(_CURRENCY.fullmatch, values) and "currency" not in index:
        return "currency", "the currency", "All prices were taken to be in one"
    if values and mostly(_DATE.match, values) and "valid_from" not in index:
        return "valid_from", "the effective date", "Each row holds from now"
    if (
        values
        and mostly(_TIME.fullmatch, values)
        and not index.keys() & {"from_time", "band", "valid_from_time"}
    ):
        return "from_time", "the hour from which a row holds", "Each row holds all day"
    return None


def _is_country_code(table: Table, values: list[str]) -> bool:
    if "prefix" not in table.index or "country_code" in table.index or not values:
        return False
    codes = tuple({value.lstrip("+0") for value in values})
    if not all(map(is_calling_code, codes)) or set(codes) <= {"1", "20", "30", "60"}:
        return False
    prefixes = table.grid.values(table.index["prefix"], table.header.line)
    return not mostly(lambda prefix: prefix.lstrip("+0").startswith(codes), prefixes)


def unread_notes(table: Table, settled: set[int], default_increment: str) -> Iterator[str]:
    """`settled` are the columns that need no warning, though no field reads them."""
    titles = table.header.titles
    width = len(titles) or max(len(cells) for _, cells in table.grid.head)
    unread = {at: titles[at] if titles else "" for at in range(width) if at not in table.index.values()}
    if named := [title for title in unread.values() if title]:
        yield f"Not read: {', '.join(map(repr, named))}. --column FIELD=TITLE reads one."
    for at, title in unread.items():
        doubt = None if at in settled else _doubt(table, at, title, default_increment)
        if doubt is None or table.options.columns.get(doubt[0]) == "":
            continue
        field, meaning, assumed = doubt
        name = repr(title[:60]) if title else f"column {at + 1}"
        mend = f"give --column {field}={at + 1}"
        if field == "unit" and holds_amounts(table.grid.values(at, table.header.line)):
            mend = "give --price-unit with what turns a price into one for a minute"
        if field not in table.index:
            mend += f"; if not, --column {field}= ends this warning"
        yield f"Warning: {name} was not read, and may be {meaning}. {assumed}. If it is, {mend}."
