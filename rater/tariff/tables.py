"""Reads a tariff's CSV or spreadsheet tables: rates, service prices, ported and own-network numbers."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import lru_cache
from operator import itemgetter
from pathlib import Path
from typing import Any

import msgspec

from rater.errors import FieldError, RaterError
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.cells import parse_phone
from rater.readers.sheets.header import Columns
from rater.readers.sheets.options import ReadOptions
from rater.readers.sheets.table import Table, is_remark, open_table
from rater.readers.sheets.writing import unguarded
from rater.readers.tomlfile import suggest
from rater.tariff.destinations import Destinations, Target
from rater.tariff.language import RateSpec, TableSpec, listed
from rater.tariff.rule_build import UNIT_PRICE_KEYS, unit_price

_PRICES = (*UNIT_PRICE_KEYS, "per_call", "setup", "printed")
_LIMITS = ("minimum", "maximum", "surcharge")
_DATES = ("valid_from", "valid_until")
_WORDS = (
    "class",
    "service",
    "direction",
    "band",
    "increment",
    "on_net",
    "addon",
    "service_price",
    "jurisdiction",
)
_SHARED = (*_WORDS, *_LIMITS, *_DATES, "tags", "caller", "roaming", "grace", "tiers")
_FIGURES = frozenset((*_PRICES, *_LIMITS, *_DATES, "grace"))
_NOTES = ["notes", "remark", "remarks", "comment", "comments"]
_RATE_COLUMNS = Columns(
    {"prefix": [], "to": [], "name": ["destination"], "note": _NOTES}
    | {key: [] for key in _PRICES + _SHARED},
    required=["prefix|to"],
)
_PORTED_COLUMNS = Columns({"number": ["prefix"], "as": [], "note": _NOTES}, required=["number", "as"])
_NETWORK_COLUMNS = Columns({"number": ["prefix"], "note": _NOTES}, required=["number"])
NO_PRICE = "none"
# A price that can be read only one way, unlike 1.234, and such a price after one whole prefix.
_PLAIN_PRICE = re.compile(r"0\.[0-9]{1,40}|[0-9]{1,9}(?:\.(?:[0-9]{1,2}|[0-9]{4,40}))?")
_PLAIN_ROW = re.compile(rf"\+?([1-9][0-9]{{0,19}}) (?:{_PLAIN_PRICE.pattern})")
_REMEMBERED = 65_536
_ZERO = Decimal(0)

# The reader's messages name the flags of a command. For a table they are keys of [[table]].
_FLAGS_AS_KEYS = (
    (r"--decimal point or --decimal comma", 'decimal = "." or decimal = "," in the [[table]]'),
    (r"--column (\w+)=(\w+)", r'columns.\1 = "\2" in the [[table]]'),
    (r"--date-order", "the [[table]] key date_order ="),
    (r"--(encoding|delimiter|sheet)", r"the [[table]] key \1 ="),
)


# The line, name, targets, all else that the row says, its price, its setup fee, and its printed price.
# Rows that differ in nothing else share one RateSpec.
TableRow = tuple[int, str, list[Target], RateSpec, Decimal, Decimal, Decimal | None]


@contextmanager
def _opened(path: Path, spec: TableSpec, columns: Columns) -> Iterator[Table]:
    options = ReadOptions(
        encoding=spec.encoding,
        delimiter=spec.delimiter,
        sheet=spec.sheet,
        decimal=spec.decimal,
        date_order=spec.date_order,
        columns={field: str(column) for field, column in spec.columns.items()},
    )
    try:
        with open_table(path, columns, options) as table:
            # A column that is silently skipped could be a misspelt fee.
            for at, title in enumerate(table.header.titles):
                if title and at not in table.index.values() and not spec.columns:
                    raise RaterError(
                        f"{path}, line {table.header.line}: the column {title[:40]!r} is not known. "
                        f"{suggest(title, columns.fields)}"
                    )
            yield table
    except RaterError as error:
        message = str(error)
        for flag, key in _FLAGS_AS_KEYS:
            message = re.sub(flag, key, message)
        raise RaterError(message) from None
    except OSError as error:
        raise RaterError(f"{path}: cannot be read: {error.strerror}.") from None


def _each_row(table: Table, read: Callable[[int, list[str]], Any]) -> Iterator[Any]:
    for row in table.rows():
        if isinstance(row, Problem):
            raise RaterError(row.describe(table.name))
        try:
            yield read(*row)
        except RaterError as error:
            if not is_remark(row[1]):
                raise RaterError(Problem(row[0], str(error)).describe(table.name)) from None


def read_numbers(
    path: Path, spec: TableSpec, read: Callable[[str, str], list[tuple[str, str]]]
) -> Iterator[tuple[str, str]]:
    """What `read` makes of each row's number and `as` cell."""
    with _opened(path, spec, _PORTED_COLUMNS if spec.kind == "ported" else _NETWORK_COLUMNS) as table:
        number_at, as_at = table.index["number"], table.index.get("as")

        def read_row(_: int, cells: list[str]) -> list[tuple[str, str]]:
            return read(parse_phone(cells[number_at]), "" if as_at is None else cells[as_at].strip())

        for entries in _each_row(table, read_row):
            yield from entries


def read_rates(path: Path, spec: TableSpec, destinations: Destinations) -> Iterator[TableRow]:
    with _opened(path, spec, _RATE_COLUMNS) as table:
        yield from _each_row(table, _RateReader(table, spec, destinations).read)


def read_cells(path: Path, spec: TableSpec) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's filled cells by their keys, with amounts and dates in the form that needs no guessing."""
    with _opened(path, spec, _RATE_COLUMNS) as table:
        numbers, dates = table.numbers(*_PRICES, *_LIMITS), table.dates(*_DATES)
        columns = sorted(table.index.items(), key=itemgetter(1))

        @lru_cache(_REMEMBERED)
        def plain(key: str, text: str) -> str:
            if key in _DATES:
                return dates.moment(text, key).isoformat().removesuffix("T00:00:00")
            if key == "grace":
                return str(numbers.seconds(text, key))
            if text.lower() == NO_PRICE or (key in _PRICES and _PLAIN_PRICE.fullmatch(text)):
                return text.lower()
            return f"{numbers.decimal(text, key):f}"

        def read_row(line: int, cells: list[str]) -> tuple[int, dict[str, str]]:
            texts = ((key, unguarded(cells[at].strip())) for key, at in columns)
            return line, {key: plain(key, text) if key in _FIGURES else text for key, text in texts if text}

        yield from _each_row(table, read_row)


class _RateReader:
    """A deck has up to millions of rows, so what rows share is read once."""

    def __init__(self, table: Table, defaults: TableSpec, destinations: Destinations) -> None:
        self._defaults = defaults
        self._destinations = destinations
        self._numbers = table.numbers(*_PRICES, *_LIMITS)
        self._dates = table.dates(*_DATES)
        self._price_columns = [(key, table.index[key]) for key in _PRICES if key in table.index]
        self._shared_keys = [key for key in _SHARED if key in table.index]
        self._main_key = next((key for key in UNIT_PRICE_KEYS if key in table.index), "per_minute")
        own = ("prefix", "to", "name", self._main_key)
        # A missing column reads the empty cell that `read` appends.
        self._own_cells = itemgetter(*(table.index.get(key, -1) for key in own))
        self._other_cells = itemgetter(
            *(at for key, at in table.index.items() if key not in (*own, "note")), -1
        )
        self._shared_cells = itemgetter(*(table.index[key] for key in self._shared_keys), -1, -1)
        self._spec = lru_cache(_REMEMBERED)(self._read_spec)
        self._rows_by_other_cells: dict[object, TableRow] = {}

    def read(self, line: int, cells: list[str]) -> TableRow:
        cells.append("")
        prefix, to, name, price = self._own_cells(cells)
        if to or not (plain := _PLAIN_ROW.fullmatch(f"{prefix} {price}")):
            return self._read_fully(line, cells)
        others = self._other_cells(cells)
        if like := self._rows_by_other_cells.get(others):
            name = unguarded(name.strip()) or like[3].name or prefix
            return line, name, [Target(f"+{plain[1]}")], like[3], Decimal(price), like[5], like[6]
        row = self._read_fully(line, cells)
        if len(self._rows_by_other_cells) < _REMEMBERED and not row[3].unpriced:
            self._rows_by_other_cells[others] = row
        return row

    def _read_fully(self, line: int, cells: list[str]) -> TableRow:
        prefix, to, name, _ = self._own_cells(cells)
        targets = self._targets(prefix, to)
        name = unguarded(name.strip())
        prices = {}
        for key, at in self._price_columns:
            if text := cells[at].strip():
                if text.lower() == NO_PRICE:
                    prices = {NO_PRICE: _ZERO}
                    break
                prices[key] = self._decimal(text, key)
        spec, key, price, setup = self._spec(self._shared_cells(cells), tuple(prices))
        price = prices.get(key, price)
        setup = prices.get("setup") or prices.get("per_call") or setup
        name = name or spec.name or (to or prefix).strip()[:60]
        return line, name, targets, spec, price, setup, prices.get("printed")

    def _decimal(self, text: str, key: str) -> Decimal:
        return Decimal(text) if _PLAIN_PRICE.fullmatch(text) else self._numbers.decimal(text, key)

    def _targets(self, prefix: str, to: str) -> list[Target]:
        targets = [
            Target(key) for text in _prefixes_in(prefix) for key in self._destinations.prefixes(text, True)
        ]
        places = [place for place in unguarded(to.strip()).split(";") if place.strip()]
        if not targets and not places:
            places = listed(self._defaults.to or [])
            if not places:
                raise RaterError("the row has no destination. Fill in its prefix or to.")
        return targets + [target for place in places for target in self._destinations.targets(place)]

    def _read_spec(
        self, shared: tuple[str, ...], price_keys: tuple[str, ...]
    ) -> tuple[RateSpec, str, Decimal, Decimal]:
        """With the key of the unit price, and the table's defaults for that price and for the setup fee."""
        given: dict[str, object] = (
            {"unpriced": True} if NO_PRICE in price_keys else dict.fromkeys(price_keys, _ZERO)
        )
        for key, cell in zip(self._shared_keys, shared, strict=False):
            if text := unguarded(cell.strip()):
                given[key] = self._value(key, text)
        try:
            row = msgspec.convert(given, RateSpec)
        except msgspec.ValidationError as error:
            key = str(error).rpartition("$.")[2].rstrip("`").partition("[")[0]
            raise FieldError(key, f"{given[key]!r} is not allowed here. See docs/tariffs.md.") from None
        fields = ["destination_class" if key == "class" else key for key in given]
        spec = msgspec.structs.replace(self._defaults, **{field: getattr(row, field) for field in fields})
        return spec, *unit_price(spec), spec.setup or spec.per_call or _ZERO

    def _value(self, key: str, text: str) -> object:
        if key in _LIMITS:
            return self._numbers.decimal(text, key)
        if key in _DATES:
            return self._dates.moment(text, key)
        if key == "tiers":
            return [self._tier(part) for part in text.split(";")]
        if key == "grace":
            return self._numbers.seconds(text, key)
        if key == "caller":
            parts = [part.strip() for part in re.split("[;,]", text)]
            if not any(part[:1].isalpha() for part in parts):
                return _prefixes_in(text)
            return [each for part in parts for each in ([part] if part[:1].isalpha() else _prefixes_in(part))]
        if key in ("tags", "roaming"):
            return [word.strip() for word in re.split("[;,]" if key == "roaming" else "[;, ]", text) if word]
        return text if key in ("band", "class", "addon") else text.lower()

    def _tier(self, text: str) -> dict[str, object]:
        found = re.fullmatch(r" *([0-9]{1,9}) *: *([^/]+?) *(?:/ *([0-9]{1,9}))? *", text)
        if not found:
            raise FieldError("tiers", f"{text[:40]!r} is not like `60: 0.05/6`: after, per minute, step.")
        step = int(found[3]) if found[3] else None
        return {
            "after_seconds": int(found[1]),
            "per_minute": self._decimal(found[2], "tiers"),
            "step_seconds": step,
        }


def _prefixes_in(cell: str) -> list[str]:
    """Spaces part a list, except in one number written as `+31 20` or `020 123`."""
    prefixes: list[str] = []
    for part in re.split(r"[;,]", re.sub(r"\s*-\s*", "-", parse_phone(cell, "prefix"))):
        words = part.split()
        one_number = part.strip().startswith(("+", "0")) and "+" not in part.strip()[1:]
        prefixes += ["".join(words)] if one_number else words
    return prefixes
