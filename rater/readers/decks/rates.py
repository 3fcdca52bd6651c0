"""One row of a deck to its rates."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache

import msgspec

from rater.readers.decks import countries
from rater.readers.decks.columns import Layout
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.origins import EVERY_CALLER
from rater.readers.decks.prefixes import PrefixReader
from rater.readers.decks.status import SAYS_BLOCKED
from rater.readers.decks.terms import Terms, TermsReader
from rater.readers.decks.titles import JURISDICTION_FIELDS, PRICE_FIELDS
from rater.readers.sheets.cells import CellError, quoted, squash
from rater.readers.sheets.titles import words
from rater.readers.sheets.writing import unguarded
from rater.tariff.ranges import RangeBudget

EVERYWHERE = "+"
BLOCKED = "none"
_PER_CALL = re.compile(r"^(\w+ )?(call|gesprek|anruf|verbindung|polaczenie)$")
_NOT_PER_MINUTE = re.compile(r"^(?!.*\b60 ?s).*(\b|[0-9])(s|se[ck]\w*|hour|cents?|ct)\b|\b[2-9] ?min")
_PLAIN_PRICE = re.compile(r"0\.[0-9]{0,17}[1-9]")


class WithdrawnError(Exception):
    """The carrier no longer offers this row."""


class Rate(msgspec.Struct, gc=False):
    line: int
    targets: Sequence[str]  # prefixes, or one `to` such as `DE mobile`
    callers: Sequence[str]
    name: str
    price: str
    terms: Terms


def trie_key(target: str) -> str:
    return f"+{target}" if target[0].isdigit() else target if target == EVERYWHERE else f"@{target}"


class RateReader:
    def __init__(self, layout: Layout, options: DeckOptions, is_update: bool = False) -> None:
        """In an update, a deleted row needs no price or date, and gives rates that are `withdrawn`."""
        self._is_update = is_update
        self._layout = layout
        table = layout.table
        self._index = table.index
        budget = RangeBudget()
        self._prefixes = PrefixReader(options.dash, "prefix", budget)
        self._read_callers = PrefixReader(options.dash, "caller", budget).read
        self._callers = lru_cache(maxsize=1024)(self._caller_prefixes)
        self._price_fields = [name for name in PRICE_FIELDS if name in table.index]
        self._gaps: set[str] = set()
        self._terms = TermsReader(layout, options)
        self._at_prefix = (
            -1 if layout.area_field or "prefix_until" in table.index else table.index.get("prefix", -1)
        )
        self._at_name = table.index.get("name", table.index.get("country", -1))
        self._at_caller = table.index.get("caller", -1)
        self._plain_price = (
            self._price_fields == ["price"] and layout.units["price"] == 1 and "unit" not in table.index
        )
        texts = {table.index.get(name) for name in ("status", "name", "kind")}
        self._before_text = {
            name
            for name in self._price_fields
            if table.grid.delimiter == "," and table.index[name] + 1 in texts
        }

    def _cell(self, cells: list[str], name: str) -> str:
        return cells[self._index.get(name, -1)].strip()

    def _caller_prefixes(self, text: str) -> Sequence[str]:
        sets = self._layout.caller_sets
        if (name := squash(text)) in sets:
            return list(dict.fromkeys(prefix for cell in sets[name] for prefix in self._read_callers(cell)))
        if text == "*" or (name and name in EVERY_CALLER):
            return ()
        if sets and not text.lstrip("+")[:1].isdigit():
            raise CellError(
                f"the callers {quoted(text)} are not on the sheet that lists them. Add them there."
            )
        return self._read_callers(text)

    def _targets(self, cells: list[str], terms: Terms) -> Sequence[str]:
        layout, read = self._layout, self._prefixes.read
        written, code = self._cell(cells, layout.area_field or "prefix"), layout.country_code
        if layout.code_field and (country := self._cell(cells, layout.code_field)):
            codes = read(country, code)
            if not written.strip("-"):
                return codes
            if len(codes) != 1:
                raise CellError(
                    f"the country code {quoted(country)} must be one code, to go before {written}."
                )
            code = codes[0]
        elif layout.code_field and written:
            raise CellError("the country code is empty. Fill it in on every row.")
        if last := self._cell(cells, "prefix_until"):
            return self._prefixes.read_range(written, last, code)
        if written.lower() in ("*", "any", "default"):
            return [code or EVERYWHERE]
        if prefixes := read(written, code):
            return prefixes
        name = self._cell(cells, "name")
        country = self._cell(cells, "country")
        if name or country:
            is_message = terms.service != "call" or self._price_fields == ["sms_price"]
            return [self._place(cells, country, name, is_message)]
        if terms.service != "call":  # decks price messages once, for all the world
            return [EVERYWHERE]
        raise CellError("the prefix is empty.")

    def _place(self, cells: list[str], country: str, name: str, is_message: bool) -> str:
        kind, iso = self._cell(cells, "kind"), self._cell(cells, "iso")
        # Beside a country, a name may hold no more than `mobile`.
        is_more = bool(countries.split_kind(name)[0])
        written = (
            [f"{name} {kind}"] if is_more else [f"{each} {name} {kind}" for each in (country, iso) if each]
        )
        if is_message:  # its name is a network's, which a number's prefix does not tell
            written += filter(None, (country, iso))
        errors = []
        for text in written or [f"{name} {kind}"]:
            try:
                return countries.destination(text.strip())
            except CellError as error:
                errors.append(str(error))
        mend = (
            f" If the row prices all of {quoted(country)}, give --column name=."
            if country and is_more
            else ""
        )
        raise CellError(errors[0] + mend)

    def _price(self, cells: list[str], name: str, terms: Terms) -> tuple[str, Terms]:
        text, unit = self._cell(cells, name), self._cell(cells, "unit")
        if name in self._before_text and re.fullmatch(
            "[0-9]+,[0-9]{2,}", split := f"{text},{cells[self._index[name] + 1]}"
        ):
            raise CellError(f"the price {quoted(split)} is split over two columns. Put quotes around it.")
        price = self._terms.amount(text, name)
        if unit and name != "sms_price" and terms.service == "call":
            if _PER_CALL.search(words(unit)):
                return "0", msgspec.structs.replace(
                    terms, setup=f"{Decimal(price) + Decimal(terms.setup or 0):f}"
                )
            if _NOT_PER_MINUTE.search(words(unit)):
                raise CellError(
                    f"the unit {quoted(unit)} is not a minute or a call. If the price is for a minute, give "
                    "--column unit=; if not, give --price-unit too."
                )
        return price, terms

    def _rates_by_column(self, rate: Rate, cells: list[str]) -> list[Rate]:
        rates = []
        for name in self._price_fields:
            text, terms, targets = self._cell(cells, name), rate.terms, rate.targets
            if terms.blocked or SAYS_BLOCKED.fullmatch(text.lower()):
                price = BLOCKED
            elif terms.service != "call" and not text and terms.setup:
                price, terms = terms.setup, msgspec.structs.replace(terms, setup="")
            elif len(self._price_fields) > 1 and words(text) in ("", "n a"):
                if name in JURISDICTION_FIELDS[:2] and name not in self._gaps:
                    self._gaps.add(name)
                    self._layout.notes.append(
                        f"Warning: some rows, first on line {rate.line}, have no {name.replace('_', ' ')}. "
                        "Such calls cost the row's indeterminate price, or else its other price."
                    )
                continue
            else:
                price, terms = self._price(cells, name, terms)
            if name == "sms_price":
                terms = Terms(
                    "sms",
                    valid_from=terms.valid_from,
                    valid_until=terms.valid_until,
                    band=terms.band,
                    withdrawn=terms.withdrawn,
                )
            elif name in JURISDICTION_FIELDS:
                state = name.removesuffix("_price")
                terms = _in_jurisdiction(terms, "" if state == "indeterminate" else state)
            elif name != "price":
                if len(targets) != 1 or not re.fullmatch("[A-Z]{2}", targets[0]):
                    raise CellError(
                        f"{quoted(rate.name)} must be just a country, as there is a price for each kind."
                    )
                targets = [f"{targets[0]} {name.removesuffix('_price')}"]
            label = f"{rate.name} {name.removesuffix('_price')}" if targets is not rate.targets else rate.name
            rates.append(Rate(rate.line, targets, rate.callers, label, price, terms))
        if not rates:
            raise CellError("the row has no price.")
        calls = [each for each in rates if each.terms.service == "call"]
        if (
            self._price_fields[-1] in JURISDICTION_FIELDS
            and calls
            and all(each.terms.jurisdiction for each in calls)
        ):
            dearest = max(
                calls, key=lambda each: Decimal("Infinity" if each.price == BLOCKED else each.price)
            )
            rates.append(msgspec.structs.replace(dearest, terms=_in_jurisdiction(dearest.terms, "")))
        return rates

    def rates(self, line: int, cells: list[str]) -> list[Rate]:
        """One for each price in the row."""
        cells.append("")  # what a field that the deck lacks reads as
        terms = self._terms.read(cells)
        if terms.withdrawn and self._is_update:
            terms = msgspec.structs.replace(terms, blocked=True)  # so that its price is not read
        elif terms.withdrawn and not (
            terms.valid_until and any(self._cell(cells, n) for n in self._price_fields)
        ):
            raise WithdrawnError(f"its status is {quoted(self._cell(cells, 'status'))}.")
        prefix = cells[self._at_prefix]
        targets: Sequence[str]
        if prefix.isdigit() and prefix.isascii() and len(prefix) < 13 and prefix[0] != "0":
            code = self._layout.country_code
            targets = (prefix if code == "1" == prefix[0] else code + prefix,)
        else:
            targets = self._targets(cells, terms)
        callers = cells[self._at_caller].strip()
        name = cells[self._at_name]
        rate = Rate(
            line,
            targets,
            self._callers(callers) if callers else (),
            name and tidy_name(name),
            "",
            terms,
        )
        if self._plain_price and not terms.blocked:
            rate.price = cells[self._index["price"]]
            if _PLAIN_PRICE.fullmatch(rate.price):
                return [rate]
        return self._rates_by_column(rate, cells)


@lru_cache(maxsize=4096)
def _in_jurisdiction(terms: Terms, jurisdiction: str) -> Terms:
    return msgspec.structs.replace(terms, jurisdiction=jurisdiction)


@lru_cache(maxsize=4096)
def tidy_name(name: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(unguarded(name.strip()).split())[:200])
    return "".join(filter(str.isprintable, text))
