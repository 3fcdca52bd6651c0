"""What a deck says of each code, in the terms of a rate table."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from rater.readers.decks.loading import Deck
from rater.readers.decks.rates import trie_key
from rater.readers.decks.terms import Terms
from rater.readers.decks.update.existing import PLACE_COLUMNS
from rater.readers.decks.update.history import UNIT_PRICES, Cells, Code
from rater.readers.decks.writing import TariffWriter
from rater.tariff.rules import NEVER_US
from rater.tariff.tables import NO_PRICE
from rater.units.times import parse_time

_PRICE_COLUMNS = (*UNIT_PRICES, "per_call", "printed", "tiers")
_COLUMN_OF_FIELD = {
    "setup": "setup",
    "unit": "setup",
    "minimum_charge": "minimum",
    "maximum_charge": "maximum",
    "grace": "grace",
}


class Offer(NamedTuple):
    from_us: int | None  # None if the row has no date
    until_us: int
    cells: Cells | None  # None if the code is deleted, from `from_us`
    line: int


def read_offers(deck: Deck, writer: TariffWriter, zone: tzinfo) -> Iterator[tuple[Code, Offer]]:
    @lru_cache(maxsize=4096)
    def moment_us(text: str) -> int | None:
        return parse_time(text, "date", zone) if text else None

    columns, rows = writer.rows()
    for rate, callers, targets, cells in rows:
        terms = rate.terms
        own = {
            key: text for key, text in zip(columns, cells, strict=True) if text and key not in PLACE_COLUMNS
        }
        offer = Offer(moment_us(terms.valid_from), moment_us(terms.valid_until) or NEVER_US, own, rate.line)
        yield from ((code, offer) for code in _codes(terms, callers, targets))
    for rate in deck.deleted:
        offer = Offer(moment_us(rate.terms.valid_until), NEVER_US, None, rate.line)
        yield from ((code, offer) for code in _codes(rate.terms, rate.callers, rate.targets))


def _codes(terms: Terms, callers: Sequence[str], targets: Sequence[str]) -> Iterator[Code]:
    band = terms.band.name if terms.band else ""
    for caller in callers or ("",):
        for target in targets:
            yield Code(trie_key(target), terms.service, caller and f"+{caller}", band, terms.jurisdiction)


def given_columns(deck: Deck) -> set[str]:
    """Those in which an empty cell means that there is none."""
    return {*_PRICE_COLUMNS, *PLACE_COLUMNS, *(_COLUMN_OF_FIELD.get(field, "") for field in deck.fields)}


def completed(new: Cells, old: Cells, given: set[str]) -> Cells:
    """What the deck does not speak of, such as a start fee or a class, stays as it was."""
    kept = {column: text for column, text in old.items() if column not in given}
    if "tiers" in old or "per_increment" in old:
        kept.pop("increment", None)  # which was made to fit them
    if not any(text == NO_PRICE or Decimal(text) for text in (old.get(key, "0") for key in UNIT_PRICES)):
        kept.pop("setup", None)  # which was the price of a whole call
    return kept | new
