"""Works out how a deck is laid out, and stops with the flag to give where that cannot be known."""

import re
from decimal import Decimal

import msgspec

from rater.errors import RaterError
from rater.readers.decks.columns import Layout
from rater.readers.decks.options import DEFAULT_INCREMENT, DeckOptions
from rater.readers.decks.price_columns import settle_prices
from rater.readers.decks.titles import COLUMNS, PRICE_FIELDS
from rater.readers.decks.unread import unread_notes
from rater.readers.decks.untitled import first_data_line, guess_fields
from rater.readers.sheets.cells import squash
from rater.readers.sheets.grid import Grid
from rater.readers.sheets.header import Header, NoHeaderError
from rater.readers.sheets.table import Table, choose_table
from rater.readers.sheets.titles import words

# CDRTool's titles mislead: `Rate` is the plan's name, and `Duration` the price in ten-thousandths.
_CDRTOOL_TITLES = {"rate", "destination", "app", "connect", "duration"}
_CDRTOOL_UNPRICED = {
    "ops",
    "reseller",
    "rate",
    "connin",
    "durationin",
}  # the last two are what a call costs us
_CDRTOOL_COLUMNS = {"prefix": "Destination", "price": "Duration", "setup": "Connect", "service": "App"}
_GROSS = re.compile(r"\b(in[ck]l?\w* (vat|btw|mwst|ust|tax)|brutto|gross|z vat)\b")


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
        titles = layout.table.header.titles
        layout.settled.update(at for at, title in enumerate(titles) if squash(title) in _CDRTOOL_UNPRICED)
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


def describe(layout: Layout, options: DeckOptions) -> None:
    table = layout.table
    used = sorted((at, name) for name, at in table.index.items())
    meanings = ", ".join(
        f"{repr(table.title(name)) if table.title(name) else at + 1} as {name}" for at, name in used
    )
    layout.notes.insert(0, f"Read the columns {meanings}.")
    layout.notes[1:1] = unread_notes(table, layout.settled, options.increment or DEFAULT_INCREMENT)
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
    index = layout.table.index
    if "next_price" in index and not index.keys() & set(PRICE_FIELDS):
        index["price"] = index.pop("next_price")
    layout.settled.update(index[name] for name in ("country_code", "band") if name in index)
    _settle_prefix_columns(layout, options)
    settle_prices(layout, options)
    _settle_increments(layout)
    _check_bands(layout, options)
    return layout
