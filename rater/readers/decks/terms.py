"""The amounts of a deck, and all that a row says besides its destination and price."""

import re
from datetime import datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache

import msgspec

from rater.readers.decks.bands import Band, read_band
from rater.readers.decks.columns import Layout
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.price_columns import CENTS, is_currency
from rater.readers.decks.status import read_status
from rater.readers.decks.titles import PRICE_FIELDS, WEEKDAYS
from rater.readers.sheets.cells import CellError, parse_flag, plain, quoted
from rater.readers.sheets.numbers import CURRENCY_SIGNS, currency_in
from rater.readers.sheets.titles import words, zone_in
from rater.units.money import PLACES

MAX_PRICE = 1_000_000
MAX_PRICE_PLACES = 18
MAX_INCREMENT_SECONDS = 3600

_TERM_FIELDS = (
    "service", "setup", "minimum_charge", "maximum_charge", "first_increment", "increment", "grace",
    "valid_from", "valid_until", "status", "currency", "days", "from_time", "until_time", *WEEKDAYS,
    "valid_from_time", "blocked", "next_price", "included", "jurisdiction",
)  # fmt: skip
_DATE_FIELDS = ("valid_from", "valid_until")
_SERVICES = {
    "call": "call",
    "calls": "call",
    "voice": "call",
    "audio": "call",
    "": "call",
    "sms": "sms",
    "mms": "mms",
}
_SHOWN_COMMENTS = 5
_PER_MINUTE = re.compile(r"(?i) ?(/|per|pro) ?min\w*\.?$")
_IN_CENTS = re.compile(rf"(?i)(?<=[0-9]) ?({CENTS}|p|¢)$")


class Terms(msgspec.Struct, frozen=True, gc=False, cache_hash=True):
    """All of a row but its destination and price. Most rows share theirs."""

    service: str = "call"
    setup: str = ""
    minimum: str = ""
    maximum: str = ""
    increment: str = ""
    grace: str = ""
    valid_from: str = ""
    valid_until: str = ""
    band: Band | None = None
    blocked: bool = False
    withdrawn: bool = False
    next_price: str = ""  # of a minute after the first increment
    included_seconds: int = 0  # free at the start of each call, before the first increment
    jurisdiction: str = ""  # interstate or intrastate; a row with none prices the other calls


def parse_increment(first: str, following: str, default: str = "") -> str:
    """From `60/1` in one cell, or seconds in one or two. Empty if the deck leaves it open."""
    text = "/".join(filter(None, (plain(first), plain(following)))).lower()
    text = {"per second": "1", "per minute": "60"}.get(text, text)
    parts = re.split(r" ?[/+:\-] ?", re.sub(r" ?(seconds?|secs?|s)\b|[.,]0+\b", "", text)) if text else []
    if len(parts) == 3 and first and re.search(r"[/+]", following):
        parts = parts[1:]  # a minimum beside `60/1` only repeats it
    if (
        len(parts) > 2
        or not all(re.fullmatch("[0-9]{1,4}", part) for part in parts)
        or any(int(part) > MAX_INCREMENT_SECONDS for part in parts)
    ):
        hint = " A spreadsheet made a date of it: format the column as text." if len(parts) > 2 else ""
        raise CellError(f"the increment {quoted(text)} is not like 60/60, 30/6 or 1.{hint}")
    seconds = [int(part) for part in parts if int(part)]
    if len(seconds) == 1 and default and not following.strip("0"):
        return f"{seconds[0]}/{default.partition('/')[2]}"
    return f"{seconds[0]}/{seconds[-1]}" if seconds else ""


def _jurisdiction(text: str) -> str:
    said = words(text).replace(" ", "")
    if said in ("inter", "intra", "interstate", "intrastate"):
        return f"{said[:5]}state"
    if said and not re.fullmatch(r"ij|ind\w*|unknown|all|any", said):
        raise CellError(f"the jurisdiction {quoted(text)} is not interstate, intrastate or indeterminate.")
    return ""


def _iso(moment: datetime | None) -> str:
    return moment.isoformat().removesuffix("T00:00:00") if moment else ""


class TermsReader:
    def __init__(self, layout: Layout, options: DeckOptions) -> None:
        self._layout, self._options = layout, options
        table = layout.table
        self._numbers = table.numbers(*layout.units)
        self._dates = table.dates(*_DATE_FIELDS)
        self._term_fields = [name for name in _TERM_FIELDS if name in table.index]
        self._term_places = [table.index[name] for name in self._term_fields]
        self._zones = {
            name: zone_in(table.title(name) + table.title(f"{name}_time")) for name in _DATE_FIELDS
        }
        self._comments: set[str] = set()
        self._terms = lru_cache(maxsize=65_536)(self._read_terms)
        self.amount = lru_cache(maxsize=65_536)(self._read_amount)

    def read(self, cells: list[str]) -> Terms:
        return self._terms(tuple([cells[at] for at in self._term_places]))

    def _read_amount(self, text: str, name: str) -> str:
        what = "connection fee" if name == "setup" else name.replace("_", " ")
        digits, in_cents = _IN_CENTS.subn("", _PER_MINUTE.sub("", plain(text)))
        if words(digits) in ("free", "gratis", "kostenlos", "bezplatnie"):
            return "0"
        amount = self._numbers.decimal(digits, what) * (
            Decimal("0.01") if in_cents else self._layout.units[name]
        )
        self._check_currency(currency_in(digits))
        if not 0 <= amount <= MAX_PRICE:
            raise CellError(f"the {what} {quoted(text)} must be from 0 to {MAX_PRICE:,}.")
        written = format(abs(amount).normalize(), "f")
        places = MAX_PRICE_PLACES if name in (*PRICE_FIELDS, "next_price") else PLACES
        if len(written.partition(".")[2]) > places:
            raise CellError(f"the {what} {quoted(text)} has over {places} decimals. Round it.")
        return written

    def _check_currency(self, sign: str) -> None:
        if not is_currency(CURRENCY_SIGNS.get(sign.upper(), sign.upper()), self._layout.currency):
            raise CellError(
                f"the price is in {sign[:10]}, not {self._layout.currency}. Import each --currency by itself."
            )

    def _moment(self, text: str, name: str, what: str) -> datetime | None:
        if not text.strip("- ") or words(text) in ("n a", "none", "immediate", "immediately", "now"):
            return None
        moment = self._dates.moment(text, what, any_year=True)
        if not moment.tzinfo:
            moment = moment.replace(tzinfo=self._zones[name])
        return moment if 1970 < moment.year < 2200 else None  # 1900 and 9999 stand for always

    def _status(self, cells: dict[str, str]) -> tuple[bool, bool]:
        text = cells.get("status", "")
        blocked, withdrawn, is_unclear = read_status(text, self._layout.table.title("status"))
        if is_unclear and text not in self._comments and len(self._comments) < _SHOWN_COMMENTS:
            self._comments.add(text)
            self._layout.notes.append(
                f"Warning: rows with the comment {quoted(text)} were loaded as in force."
            )
        flag = cells.get("blocked", "")
        return blocked or read_status(flag, "")[0] or parse_flag(flag, "blocked flag"), withdrawn

    def _seconds(self, cells: dict[str, str], name: str) -> str:
        text = cells.get(name, "")
        if name not in self._layout.in_minutes:
            return text
        return re.sub(r"[0-9.,]+", lambda found: str(self._numbers.count(found[0], "increment", 60)), text)

    def _read_terms(self, texts: tuple[str, ...]) -> Terms:
        cells = dict(zip(self._term_fields, map(str.strip, texts), strict=True))
        self._check_currency(cells.get("currency", ""))
        service = _SERVICES.get(words(cells.get("service", "")))
        if service is None:
            raise CellError(
                f"the service {quoted(cells['service'])} is not call, sms or mms. "
                "If the column means something else, leave it out with --column service=."
            )
        day = cells.get("valid_from", "")
        if day and ":" not in day:
            day = f"{day} {cells.get('valid_from_time', '')}".strip()
        start = self._moment(day or self._options.valid_from, "valid_from", "effective date")
        until = self._moment(cells.get("valid_until", ""), "valid_until", "end date")
        if until and ":" not in cells["valid_until"] and until.time() == time():
            until += timedelta(days=1)  # an end date is the last day
        elif until and until.second == 59:
            until += timedelta(seconds=1)
        if start and until and until.replace(tzinfo=None) <= start.replace(tzinfo=None):
            raise CellError("the row ends before it takes effect. Check its dates, and --date-order.")
        blocked, withdrawn = self._status(cells)
        if withdrawn and not until:
            start, until = None, start  # its date is that of the withdrawal
        increment = parse_increment(
            self._seconds(cells, "first_increment"),
            self._seconds(cells, "increment"),
            self._options.increment,
        )
        fees = [
            self.amount(cells[name], name) if cells.get(name, "").strip("-") else "0"
            for name in ("setup", "minimum_charge", "maximum_charge")
        ]
        grace = self._numbers.seconds(cells.get("grace") or "0", "grace time")
        setup, minimum, maximum = ("" if fee == "0" else fee for fee in fees)
        next_price = cells.get("next_price", "").strip("-") and self.amount(cells["next_price"], "next_price")
        included = self._numbers.seconds(cells.get("included") or "0", "included time")
        if included > MAX_INCREMENT_SECONDS:
            raise CellError(f"the included time {quoted(cells['included'])} is over an hour.")
        return Terms(
            service, setup, minimum, maximum, increment, str(grace or ""), _iso(start), _iso(until),
            read_band(cells), blocked, withdrawn, next_price, included,
            _jurisdiction(cells.get("jurisdiction", "")),
        )  # fmt: skip
