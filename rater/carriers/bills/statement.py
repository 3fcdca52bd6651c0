"""A carrier's CDR file: a usage file that may also have a price for each row."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice

import msgspec

from rater.carriers.bills.calls import Call, by_start
from rater.errors import FieldError, RaterError
from rater.readers.sheets.blocks import Block, Problem
from rater.readers.sheets.cells import CellError, quoted, squash
from rater.readers.sheets.numbers import CURRENCY_SIGNS, currency_in
from rater.readers.sheets.titles import words
from rater.readers.usage.reader import UsageFile
from rater.readers.usage.record import Entry, Skipped, UsageRecord
from rater.readers.usage.rows import UNANSWERED, redial
from rater.readers.usage.vocabulary import NULLS
from rater.readers.usage.workers import map_in_order
from rater.units.money import MAX_NANOS, PLACES
from rater.units.times import SECOND_US

PRICE = "price"
# Best first: a file that has both a cost and a price means the price of a minute by the second.
_PRICE_WORDS = (
    "costs?|kosten|koszt", "charges?|charged", "amount|bedrag|betrag|kwota|wartosc|montant", "total|totaal",
    "price|prijs|preis|cena|prix", "debit|value|net|netto",
)  # fmt: skip
_NOT_THE_PRICE = re.compile(
    r"\b(rate|per|unit|min\w*|sec\w*|duration|time|setup|connect\w*|cent(er|re)|code|type|band|currency|reason"
    r"|number|party|id|plan)\b"
)
_ABOUT_TAX = re.compile(r"\b(vat|tax|btw|mwst|gross|brutto|incl\w*)\b")
_WITHOUT_TAX = re.compile(r"\b(ex|excl\w*|without|before|net|netto|zzgl)\b")
_CENTS = re.compile(r"\b(cents?|ct|pence|gr)\b|¢")
_BATCH_ENTRIES = 2000


@dataclass
class Part:
    """What some rows of the file gave."""

    calls: list[Call] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    # The start of the first and of the last call, each with the offset from UTC that it is written in.
    edges: list[tuple[int, int]] = field(default_factory=list)
    has_local_times: bool = False


_encode = msgspec.msgpack.Encoder().encode
_decode_calls = msgspec.msgpack.Decoder(list[Call]).decode


class Statement:
    def __init__(self, file: UsageFile, price_column: str | None = None) -> None:
        """`price_column` is a title or a number from 1; empty is none, and None has it found."""
        self.file = file
        table = file.table
        self._price_at = None if file.switch_rows else _price_column(file, price_column)
        if self._price_at is not None:
            table.index[PRICE] = self._price_at
            table.width = max(table.width, self._price_at + 1)
        self.price_title = "" if self._price_at is None else table.title(PRICE) or f"{self._price_at + 1}"
        self._numbers = table.numbers(PRICE)
        self._dates = table.dates("start", "answer")
        self._times = file.rows.picker("answer start")
        self._places = PLACES - 2 if _CENTS.search(words(self.price_title)) else PLACES
        first = [] if self._price_at is None else table.grid.values(self._price_at, table.header.line)
        # Some carriers write a charge as a debit.
        charges = [text for text in first if re.search("[1-9]", text)]
        self._sign = -1 if charges and all(re.match("[^0-9]*-", text) for text in charges) else 1
        self.currency = self._currency(first)
        self._nanos = lru_cache(maxsize=65_536)(self._read_price)

    def parts(self, jobs: int) -> Iterator[Part]:
        if self.file.switch_rows:
            entries = iter(self.file)
            while batch := list(islice(entries, _BATCH_ENTRIES)):
                yield self._part([(entry, []) for entry in batch])
            return
        for part, packed in map_in_order(self._read_block, self.file.table.grid.blocks(), jobs):
            part.calls = _decode_calls(packed)
            yield part

    def _read_block(self, block: Block) -> tuple[Part, bytes]:
        entry = self.file.rows.entry
        rows = self.file.table.block_rows(block)
        part = self._part([(row, []) if isinstance(row, Problem) else (entry(*row), row[1]) for row in rows])
        # Between processes, msgpack is many times as quick as pickle.
        packed, part.calls = _encode(part.calls), []
        return part, packed

    def _part(self, entries: list[tuple[Entry, list[str]]]) -> Part:
        part, price_at = Part(), self._price_at
        dialling = None if self.file.switch_rows else self.file.rows.options.dialling
        for entry, cells in entries:
            if isinstance(entry, UsageRecord):
                usage = entry.usage
                try:
                    nanos = None if price_at is None else self._nanos(cells[price_at])
                except CellError as error:
                    part.problems.append(Problem(entry.line_number, str(error)))
                    continue
                if not (usage.quantity or nanos):
                    part.skipped.append(UNANSWERED)
                    continue
                if dialling:
                    redial(usage, dialling)
                part.calls.append(
                    Call(
                        usage.start_us, usage.number.partition(";")[0], usage.quantity, nanos,
                        entry.id or entry.unique_id, usage.caller, usage.service, usage.direction,
                        entry.line_number,
                    )
                )  # fmt: skip
            elif isinstance(entry, Skipped):
                part.skipped.append(entry.reason)
            else:
                part.problems.append(entry)
        if part.calls:
            ends = {call.line for call in (min(part.calls, key=by_start), max(part.calls, key=by_start))}
            part.edges = [
                (entry.usage.start_us, self._written_offset_us(cells))
                for entry, cells in entries
                if isinstance(entry, UsageRecord) and entry.line_number in ends
            ]
        part.has_local_times = bool(self.file.rows.local_zones)
        return part

    def _written_offset_us(self, cells: list[str]) -> int:
        for text in self._times(cells) if cells else ():
            with suppress(RaterError):
                moment, rows = self._dates.moment(text.strip(), "start"), self.file.rows
                zone = moment.tzinfo or rows.titled_zone or rows.options.local_zone("", "")
                offset = moment.replace(tzinfo=zone).utcoffset()
                return int(offset.total_seconds()) * SECOND_US if offset else 0
        return 0

    def _read_price(self, text: str) -> int | None:
        if text.strip() in ("", "-", *NULLS):
            return None
        value = self._numbers.decimal(text, PRICE)
        if abs(value) >= MAX_NANOS // 10**PLACES:
            raise CellError(f"the price {quoted(text)} is over the limit of an amount.")
        return self._sign * round(value.scaleb(self._places))

    def _currency(self, prices: list[str]) -> str:
        """The one that the file names, if it does."""
        table = self.file.table
        named = [currency_in(text) for text in prices]
        for at, title in enumerate(table.header.titles):
            if squash(title) in ("currency", "priceunit", "valuta", "waluta"):
                named += [text.strip().upper() for text in table.grid.values(at, table.header.line)]
        named += [CURRENCY_SIGNS.get(word.upper(), "") for word in words(self.price_title).split()]
        named += re.findall(r"(?<![A-Z])(?:EUR|USD|GBP|CHF|PLN|CAD|AUD)(?![A-Z])", self.price_title.upper())
        return next((code for code in named if re.fullmatch("[A-Z]{3}", code)), "")


def _price_column(file: UsageFile, asked: str | None) -> int | None:
    table = file.table
    titles = table.header.titles
    if asked is not None:
        by_title = [at for at, title in enumerate(titles) if squash(title) == squash(asked)]
        if not asked or by_title:
            return by_title[0] if asked else None
        if asked.isascii() and asked.isdecimal() and 0 < int(asked[:4]) <= (len(titles) or 1000):
            return int(asked) - 1
        raise FieldError("--column", f"{file.name} has no column {asked[:60]!r} for the price.")
    ranked = []
    for at, text in enumerate(map(words, titles)):
        ranks = [rank for rank, said in enumerate(_PRICE_WORDS) if re.search(rf"\b({said})\b", text)]
        values = table.grid.values(at, table.header.line)
        if (
            ranks
            and at not in table.index.values()
            and not _NOT_THE_PRICE.search(text)
            and any(re.search("[0-9]", value) for value in values)
        ):
            with_tax = bool(_ABOUT_TAX.search(text) and not _WITHOUT_TAX.search(text))
            ranked.append((with_tax, ranks[0], at))
    return min(ranked)[-1] if ranked else None
