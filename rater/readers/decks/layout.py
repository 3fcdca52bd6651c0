"""Works out how a deck is laid out, and stops with the flag to give where that cannot be known."""

import re
from dataclasses import dataclass, field
from decimal import Decimal

import msgspec
from babel.numbers import list_currencies

from rater.errors import RaterError
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.titles import COLUMNS, PRICE_FIELDS
from rater.readers.decks.untitled import first_data_line, guess_fields
from rater.readers.sheets.cells import mostly
from rater.readers.sheets.grid import Grid
from rater.readers.sheets.header import Header, NoHeaderError, squash
from rater.readers.sheets.numbers import CURRENCY_SIGNS, currency_in
from rater.readers.sheets.table import Table, choose_table
from rater.readers.sheets.titles import words

CENTS = r"cents?|ct|c|centen|eurocents?|pence|gr|groszy|grosze"
# CDRTool's titles mislead: `Rate` is the plan's name, and `Duration` the price in ten-thousandths.
_CDRTOOL_TITLES = {"rate", "destination", "app", "connect", "duration"}
_CDRTOOL_COLUMNS = {"prefix": "Destination", "price": "Duration", "setup": "Connect", "service": "App"}
# In these, a minute for ten or more is no everyday price.
_DEAR_CURRENCIES = {"USD", "EUR", "GBP", "CHF", "PLN", "CAD", "AUD", "NZD", "SGD"}
_GROSS = re.compile(r"\b(in[ck]l?\w* (vat|btw|mwst|ust|tax)|brutto|gross|z vat)\b")
_DOLLARS = {"USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "BRL", "ARS", "CLP", "COP", "TWD"}


@dataclass
class Layout:
    table: Table
    currency: str = ""
    country_code: str = ""
    area_field: str = ""  # the field that follows each row's `code_field`, where a prefix is in two columns
    code_field: str = ""
    units: dict[str, Decimal] = field(default_factory=dict)  # by price field: what a 1 in it is worth
    in_minutes: set[str] = field(default_factory=set)  # the increments that are not in seconds
    notes: list[str] = field(default_factory=list)

    def values(self, name: str) -> list[str]:
        table = self.table
        return table.grid.values(table.index[name], table.header.line) if name in table.index else []

    def is_chosen(self, name: str) -> bool:
        return name in self.table.options.columns

    @property
    def preamble(self) -> list[str]:
        """The rows above the header."""
        above = [cells for line, cells in self.table.grid.head if line < self.table.header.line]
        return [" ".join(filter(None, map(str.strip, cells))) for cells in above]


def is_currency(sign: str, currency: str) -> bool:
    return sign in ("", currency) or currency in {"$": _DOLLARS, "¥": ("JPY", "CNY")}.get(sign, ())


def _untitled_table(grid: Grid, first_line: int, options: DeckOptions) -> Table:
    fields, is_certain = guess_fields(grid, first_line)
    if not is_certain:
        raise RaterError(
            f"{grid.name}, line {first_line}: the deck has no header, and its values leave doubt. Name the "
            f"columns in order, with - for one to skip. By their look: --columns {','.join(fields)}"
        )
    index = {name: at for at, name in enumerate(fields) if name != "-"}
    return Table(grid, Header(first_line - 1, [], index), options.read)


def _find_table(grids: list[Grid], options: DeckOptions) -> Layout:
    read = options.read
    if any(set(map(squash, cells)) >= _CDRTOOL_TITLES for grid in grids for _, cells in grid.head[:10]):
        read = msgspec.structs.replace(read, columns=_CDRTOOL_COLUMNS | read.columns)
        layout = Layout(choose_table(grids, COLUMNS, read))
        if options.price_unit is None:
            layout.units = dict.fromkeys(("price", "setup"), Decimal("0.0001"))
            layout.notes.append(
                "This is CDRTool's layout, so prices were read in ten-thousandths (--price-unit)."
            )
        return layout
    try:
        return Layout(choose_table(grids, COLUMNS, read))
    except NoHeaderError:
        if len(grids) != 1 or read.columns or not (first_line := first_data_line(grids[0])):
            raise
    return Layout(_untitled_table(grids[0], first_line, options))


def _settle_prefix_columns(layout: Layout, options: DeckOptions) -> None:
    table, index = layout.table, layout.table.index
    layout.country_code = options.country_code
    if not options.country_code and squash(table.title("prefix")) in ("npanxx", "npa", "lrn"):
        layout.country_code = "1"
        layout.notes.append(f"{table.title('prefix')} is North American, so 1 was put before each prefix.")
    if "area_code" in index and squash(table.title("prefix")) == "npa":
        layout.code_field, layout.area_field = "prefix", "area_code"
        return
    area = "prefix" if "prefix" in index else "area_code" if "area_code" in index else ""
    if "country_code" not in index:
        # With `Code` beside `City code`, the first is the country's.
        if "area_code" in index and "prefix" in index and all(len(v) <= 4 for v in layout.values("prefix")):
            layout.code_field, layout.area_field = "prefix", "area_code"
        elif area:
            index["prefix"] = index.pop(area)
            index.pop("area_code", None)
    elif not area:
        index["prefix"] = index.pop("country_code")
    elif _repeats_country_code(layout, area):
        index["prefix"] = index.pop(area)
        index.pop("area_code", None)
        del index["country_code"]
    else:
        layout.code_field, layout.area_field, layout.country_code = "country_code", area, ""


def _repeats_country_code(layout: Layout, area: str) -> bool:
    table = layout.table
    if area == "area_code" and layout.is_chosen(area):
        return False
    at_code, at_area = table.index["country_code"], table.index[area]
    rows = [cells + [""] * table.width for line, cells in table.grid.head if line > table.header.line]
    digits = [[re.sub("[^0-9]", "", cells[at]).lstrip("0") for at in (at_code, at_area)] for cells in rows]
    repeats = [code.startswith(country) for country, code in digits if country]
    if len(repeats) * 4 < sum(repeats) * 10 < len(repeats) * 9:
        raise RaterError(
            f"{table.name}: only some codes in column {at_area + 1} start with their country code. "
            f"If they are whole prefixes give --column country_code=, else --column area_code={at_area + 1}."
        )
    return sum(repeats) * 10 >= len(repeats) * 9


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
    if not span or name not in PRICE_FIELDS or (span[0] == "s" and "per s" not in title):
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
    for name in (*PRICE_FIELDS, "setup", "minimum_charge", "maximum_charge"):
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


def _settle_increments(layout: Layout) -> None:
    for name in ("first_increment", "increment"):
        title = layout.table.title(name)
        # `(min)` above 30 or 60 is a minimum, in seconds.
        is_small = all(re.fullmatch(r"[0-9](\W[0-9]+)?", value) for value in layout.values(name))
        if is_small and re.search(r"[(\[]mins?\.?[)\]]|minut(es|en|y)", title.lower()):
            layout.in_minutes.add(name)
            layout.notes.append(f"Going by its title, {title!r} was read in minutes.")


def _check_bands(layout: Layout, options: DeckOptions) -> None:
    table = layout.table
    bands = set(layout.values("band"))
    is_filtered = squash(table.title("band")) in map(squash, options.where)
    if len(bands) > 1 and "from_time" not in table.index and not is_filtered:
        raise RaterError(
            f"{table.name} has the time bands {', '.join(sorted(bands)[:5])}, but not their hours. Add the "
            f"columns days, from_time and until_time, or load one band with "
            f"--where '{table.title('band')}={min(bands)}'."
        )
    table.index.pop("band", None)


def _describe(layout: Layout) -> None:
    table = layout.table
    used = sorted((at, name) for name, at in table.index.items())
    meanings = ", ".join(
        f"{repr(table.title(name)) if table.title(name) else at + 1} as {name}" for at, name in used
    )
    layout.notes.insert(0, f"Read the columns {meanings}.")
    unused = [
        title for at, title in enumerate(table.header.titles) if title and at not in table.index.values()
    ]
    if unused:
        layout.notes.insert(1, f"Not read: {', '.join(map(repr, unused))}. --column FIELD=TITLE reads one.")
    for line in layout.preamble:
        if re.search(r"effective|valid|increment|billing|takt|\b[0-9]{1,2}/[0-9]{1,2}\b(?!/)", line.lower()):
            layout.notes.append(
                f"Not applied: {line[:80]!r}, above the header. See --increment and --valid-from."
            )
    if any(_GROSS.search(words(table.title(name))) for name in PRICE_FIELDS):
        layout.notes.append(
            "Warning: the prices include VAT. Add vat_percent and prices_include_vat = true to the tariff."
        )
    prefixes = layout.values("prefix")
    is_local = len(prefixes) >= 10 and all(re.fullmatch(r"([2-9][0-9]{2}-?){2}", value) for value in prefixes)
    code = layout.country_code
    if code not in ("", "1") and prefixes and all(prefix.startswith(code) for prefix in prefixes):
        layout.notes.append(
            f"Warning: the prefixes already start with {code}, and --country-code adds it again."
        )
    if is_local and not layout.country_code:
        layout.notes.append("Warning: the prefixes look like NPA-NXX. If they are, give --country-code 1.")


def find_layout(grids: list[Grid], options: DeckOptions) -> Layout:
    layout = _find_table(grids, options)
    _settle_prefix_columns(layout, options)
    _settle_price_columns(layout)
    _settle_currency(layout, options)
    _settle_units(layout, options)
    _settle_increments(layout)
    _check_bands(layout, options)
    _describe(layout)
    return layout
