"""A deck's rates as a tariff file and its rate table."""

import json
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product

from rater.readers.decks.bands import Band
from rater.readers.decks.claims import Claims
from rater.readers.decks.loading import Deck
from rater.readers.decks.options import DEFAULT_INCREMENT, DeckOptions
from rater.readers.decks.rates import BLOCKED, Rate
from rater.readers.decks.terms import Terms
from rater.readers.sheets.writing import csv_line
from rater.tariff.language import LANGUAGE_FORMAT
from rater.units.money import PLACES

FIRST_LINE = (
    "# Written by `rater tariff import`, which will replace this file. Remove this line to prevent that."
)
_CELL_PREFIXES = 50_000
_TERM_COLUMNS = (
    "service",
    "setup",
    "minimum",
    "maximum",
    "increment",
    "grace",
    "valid_from",
    "valid_until",
    "jurisdiction",
)
_Row = tuple[Rate, Sequence[str], Sequence[str], list[str]]  # with its callers, targets and cells


def _string(text: str) -> str:
    """JSON's escapes are TOML's too."""
    return json.dumps("".join(char if char.isprintable() else "?" for char in text), ensure_ascii=False)


def band_section(band: Band) -> str:
    return (
        f'\n[[band]]\nname = "{band.name}"\ndays = {json.dumps(band.days)}\n'
        f'from = "{band.start}"\nuntil = "{band.until}"\n'
    )


def table_section(file: str) -> str:
    return f"\n[[table]]\nfile = {_string(file)}\n"


def _places(rates: list[Rate], terms: set[Terms], default_increment: str) -> int:
    """Enough that whole minutes and tenths of one are exact, and single seconds nearly so."""
    amounts = {rate.price for rate in rates} | {
        fee for each in terms for fee in (each.setup, each.minimum, each.maximum, each.next_price)
    }
    decimals = max((len(amount.partition(".")[2]) for amount in amounts), default=0)
    steps = {int(step) for each in terms for step in (each.increment or default_increment).split("/")}
    if all(step % 60 == 0 for step in steps):
        return min(max(decimals, 4), PLACES)
    return min(max(decimals + 2, 6), PLACES)


def _in_tiers(rate: Rate, default_increment: str) -> tuple[str, str, str]:
    """The price, increment and tiers that give a row's included seconds and its next price."""
    terms, price = rate.terms, rate.price
    if (
        price == BLOCKED
        or terms.service != "call"
        or not (terms.included_seconds or terms.next_price not in ("", price))
    ):
        return price, terms.increment, ""
    first, following = map(int, (terms.increment or default_increment).split("/"))
    free = terms.included_seconds
    later = f"{free + first}: {terms.next_price or price}/{following}"
    if not free:
        return price, f"{first}/{following}", later
    return "0", f"{free}/{first}", f"{free}: {price}/{first}; {later}"


def in_cells(
    kept: Iterator[tuple[Sequence[str], Sequence[str]]],
) -> Iterator[tuple[Sequence[str], Sequence[str]]]:
    """A long range takes several rows, to stay within what a cell may hold."""
    for callers, targets in kept:
        if len(targets) <= _CELL_PREFIXES >= len(callers):
            yield callers, targets
            continue
        for at, start in product(
            range(0, len(callers) or 1, _CELL_PREFIXES), range(0, len(targets), _CELL_PREFIXES)
        ):
            yield callers[at : at + _CELL_PREFIXES], targets[start : start + _CELL_PREFIXES]


class TariffWriter:
    def __init__(self, deck: Deck, options: DeckOptions) -> None:
        self._claims: Claims = deck.claims
        self._currency = deck.currency
        self._options = options
        self.terms = {rate.terms for rate in deck.claims.rates}
        self.increment = options.increment or DEFAULT_INCREMENT
        self.bands = sorted({each.band for each in self.terms if each.band})
        self.has_given_places = options.places is not None
        self.places = (
            _places(deck.claims.rates, self.terms, self.increment)
            if options.places is None
            else options.places
        )

    def tariff(self, name: str, country: str, table_file: str) -> Iterator[str]:
        keys = {
            "name": name,
            "currency": self._currency,
            "country": country,
            "timezone": self._options.timezone,
        }
        yield f"{FIRST_LINE}\nformat = {LANGUAGE_FORMAT}\n"
        yield from (f"{key} = {_string(value)}\n" for key, value in keys.items() if value)
        yield f'places = {self.places}\nrounding = "{self._options.rounding}"\n'
        yield f'increment = "{self.increment}"\n'
        yield from map(band_section, self.bands)
        yield table_section(table_file)

    def table(self) -> Iterator[str]:
        columns, rows = self.rows()
        yield csv_line(columns)
        yield from (csv_line(row[3]) for row in rows)

    def rows(self) -> tuple[list[str], Iterator[_Row]]:
        """Only the columns that hold something."""
        rates, plain = self._claims.rates, Terms()
        has_tiers = any(each.next_price or each.included_seconds for each in self.terms)
        shared = [
            key
            for key in _TERM_COLUMNS
            if any(getattr(each, key) != getattr(plain, key) for each in self.terms)
            and not (has_tiers and key == "increment")
        ]
        has_bands = any(each.band for each in self.terms)
        has_places = not all(rate.targets[0].isdigit() for rate in rates)
        has_callers = any(rate.callers for rate in rates)
        has_messages = "service" in shared

        @lru_cache(maxsize=65_536)
        def shared_cells(terms: Terms) -> list[str]:
            return [getattr(terms, key) for key in shared] + [
                terms.band.name if terms.band else ""
            ] * has_bands

        optional = ["to"] * has_places + ["caller"] * has_callers + ["per_message"] * has_messages
        optional += ["increment", "tiers"] * has_tiers

        def rows() -> Iterator[_Row]:
            for rate in rates:
                is_call = rate.terms.service == "call"
                price, *tiers = _in_tiers(rate, self.increment) if has_tiers else (rate.price,)
                for callers, targets in in_cells(self._claims.kept(rate)):
                    written = " ".join(targets)
                    is_place = not written[0].isdigit()
                    cells = ["" if is_place else written, rate.name, price if is_call else ""]
                    if has_places:
                        cells.append(written if is_place else "")
                    if has_callers:
                        cells.append(" ".join(f"+{caller}" for caller in callers if caller))
                    if has_messages:
                        cells.append("" if is_call else rate.price)
                    yield rate, callers, targets, cells + tiers + shared_cells(rate.terms)

        return ["prefix", "name", "per_minute", *optional, *shared, *["band"] * has_bands], rows()
