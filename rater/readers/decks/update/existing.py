"""The tariff that is updated: the history of each code, and its files with the new rows in them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import time
from decimal import Decimal
from itertools import chain, groupby
from pathlib import Path

from msgspec.structs import replace

from rater.errors import RaterError
from rater.readers.decks.update.history import Cells, Code, Dated, History, price_of
from rater.readers.decks.writing import in_cells, table_section
from rater.readers.sheets.decoding import read_text
from rater.readers.sheets.writing import csv_line
from rater.tariff import rules
from rater.tariff.language import TableSpec
from rater.tariff.markup import marked_up
from rater.tariff.price_list import PriceLine, PriceList
from rater.tariff.sources import load_sources
from rater.tariff.tables import NO_PRICE, read_cells
from rater.units.money import format_amount
from rater.units.times import to_datetime

PLACE_COLUMNS = ("prefix", "to", "caller", "valid_from", "valid_until")
_HARMLESS_DEFAULTS = ("file", "note", "name", "destination_class", "tags", "increment", "date_order")


def _can_be_rewritten(table: TableSpec) -> bool:
    bare = replace(TableSpec(file=""), **{key: getattr(table, key) for key in _HARMLESS_DEFAULTS})
    return table == bare and table.file.lower().endswith(".csv")


class Existing:
    def __init__(self, path: Path) -> None:
        self.prices = prices = PriceList(load_sources(str(path)))
        self.path, spec = prices.sources.files[-1]
        self.text = read_text(self.path)
        if any(version.replace for version in spec.version):
            raise RaterError(
                f"{path} has a [[version]] with replace = true, which would hide the deck's prices. "
                "Import the deck into a tariff of its own, and let this one extend that."
            )
        usable = [table for table in spec.table if _can_be_rewritten(table)]
        names = [self.path.with_suffix(suffix).name for suffix in (".rates.csv", ".updates.csv")]
        own = [table for table in usable if table.file in names] or usable[: len(usable) == 1]
        table = own[0] if own else TableSpec(file=names[self.path.with_name(names[0]).exists()])
        self.table = self.path.parent / table.file
        self.increment = table.increment or prices.settings.increment
        self.layer = sum(1 + len(base.version) for _, base in prices.sources.files[:-1])
        self.own: dict[Code, History] = {}  # in the table
        self.others: dict[Code, History] = {}  # in a [[rate]], another table or an extended plan
        self._rows = dict(read_cells(self.table, table)) if own else {}
        self._codes_of_row: dict[int, list[Code]] = {}
        self._lone_rates: dict[str, int] = {}  # the number of each [[rate]] that prices just one code
        if not own:
            if self.table.exists():
                raise RaterError(f"the update would write over {self.table}. Move that file away.")
            self.text += table_section(table.file)
        for _, lines in groupby(prices.lines(), lambda line: (line.path, line.position)):
            self._take(list(lines))

    def _take(self, lines: list[PriceLine]) -> None:
        """One rate or row."""
        line = lines[0]
        rule = self.prices.rules[line.rule]
        when = rule.when or rules.ALWAYS
        if (rule.book, rule.direction) != (rules.USUAL_BOOK, "out") or "" not in rule.visited:
            return
        if when.same_area or when.from_us >= when.until_us:
            return
        targets = [target for each in lines for target in each.targets]
        callers = sorted(when.callers) or [""]
        codes = [
            Code(target.key, rule.service, caller, when.band, when.jurisdiction)
            for caller in callers
            for target in targets
            if not target.length and target.key[0] in "+@" and caller[:1] in "+"
        ]
        is_whole = len(codes) == len(targets) * len(callers) and rule.visited == rules.AT_HOME
        if is_whole and line.path == self.table and isinstance(line.position, int):
            cells, origin = self._rows[line.position], ""
            self._codes_of_row[line.position] = codes
        else:
            cells, origin = _as_cells(line, rule), line.origin
            number = re.fullmatch(r"rate #([0-9]+)", str(line.position))
            if number and is_whole and len(codes) == 1 and line.path == self.path:
                self._lone_rates[origin] = int(number[1])
        row = Dated(when.from_us, when.until_us, price_of(cells, self.increment), cells, rule.layer, origin)
        for code in codes:
            (self.others if origin else self.own).setdefault(code, []).append(row)

    def end_rate(self, code: Code, row: Dated, end_us: int) -> None:
        """Gives a [[rate]] of the tariff file its end."""
        headers = list(re.finditer(r"(?m)^[ \t]*\[\[ *rate *\]\].*\n", self.text))
        number, key = self._lone_rates.get(row.elsewhere), f'valid_until = "{self._date(end_us)}"'
        rates = self.prices.sources.files[-1][1].rate
        if not number or len(headers) != len(rates) or row.until_us < rules.NEVER_US:
            raise RaterError(
                f"the deck ends {code}, whose price is in {row.elsewhere}, where an update cannot end it. "
                f"Give that code a rate or row of its own with {key}, and update again."
            )
        at = headers[number - 1].end()
        self.text = f"{self.text[:at]}{key}\n{self.text[at:]}"

    def table_lines(self, changed: Mapping[Code, History]) -> Iterator[str]:
        """Rows of no changed code stay as they are. The others follow them."""
        rows = []
        for line, cells in self._rows.items():
            codes = self._codes_of_row.get(line, [])
            kept = [code for code in codes if code not in changed]
            rows += [cells] if len(kept) == len(codes) else _for_codes(cells, kept)
        alike: dict[tuple[int, int, int], tuple[Dated, list[Code]]] = {}
        for code, history in changed.items():
            for row in sorted(history, key=lambda row: row.from_us):
                alike.setdefault((id(row.cells), row.from_us, row.until_us), (row, []))[1].append(code)
        for row, codes in alike.values():
            dates = {"valid_from": self._date(row.from_us), "valid_until": self._date(row.until_us)}
            rows += _for_codes(row.cells | dates, codes)
        columns = list(dict.fromkeys(chain(["prefix", "name", "per_minute"], chain.from_iterable(rows))))
        yield csv_line(columns)
        for cells in rows:
            yield csv_line([cells.get(column, "") for column in columns])

    def _date(self, moment_us: int) -> str:
        if moment_us in (0, rules.NEVER_US):
            return ""
        moment = to_datetime(moment_us, self.prices.zone)
        return str(moment.date()) if moment.time() == time() else moment.isoformat()


def _for_codes(cells: Cells, codes: list[Code]) -> list[Cells]:
    """The row, for these codes alone."""
    keys_of_caller = defaultdict(list)
    for code in codes:
        keys_of_caller[code.caller].append(code.key)
    callers_of_keys = defaultdict(list)
    for caller, keys in keys_of_caller.items():
        callers_of_keys[tuple(keys)].append(caller)
    rows = []
    for some_callers, some_keys in in_cells((callers, keys) for keys, callers in callers_of_keys.items()):
        places = {
            "prefix": " ".join(key[1:] for key in some_keys if key[1:].isdigit()),
            "to": "; ".join(key.lstrip("@") for key in some_keys if not key[1:].isdigit()),
            "caller": " ".join(some_callers),
        }
        rows.append({column: text for column, text in (cells | places).items() if text})
    return rows


def _as_cells(line: PriceLine, rule: rules.Rule) -> Cells:
    """A price from elsewhere, as a row of the table would say it."""
    price, setup = (f"{marked_up(amount, rule.markups):f}" for amount in (line.price, line.setup))
    key = "per_message" if rule.service != "call" else "per_minute" if rule.per == 60 else "per_increment"
    fees = {"minimum": rule.minimum_nanos, "maximum": rule.maximum_nanos, "surcharge": rule.surcharge_nanos}
    cells = {
        "name": line.name,
        key: NO_PRICE if rule.unpriced else price,
        "setup": setup if Decimal(setup) else "",
        "increment": "{}/{}".format(*rule.increment) if rule.service == "call" else "",
        "grace": str(rule.grace or ""),
        "tiers": "; ".join(f"{t.after_seconds}: {t.per_minute}/{t.step_seconds}" for t in rule.tiers),
        "class": rule.destination_class,
        "tags": " ".join(sorted(rule.tags - {rule.service, rule.destination_class})),
    } | {name: format_amount(int(nanos)) for name, nanos in fees.items() if nanos}
    return {column: text for column, text in cells.items() if text}
