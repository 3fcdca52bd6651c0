"""A deck's table, with what is known of its columns."""

from dataclasses import dataclass, field
from decimal import Decimal

from rater.readers.decks.origins import CallerSets
from rater.readers.sheets.table import Table


@dataclass
class Layout:
    table: Table
    currency: str = ""
    country_code: str = ""
    area_field: str = ""  # the field that follows each row's `code_field`, where a prefix is in two columns
    code_field: str = ""
    units: dict[str, Decimal] = field(default_factory=dict)  # by price field: what a 1 in it is worth
    in_minutes: set[str] = field(default_factory=set)  # the increments that are not in seconds
    by_jurisdiction: bool = False
    caller_sets: CallerSets = field(default_factory=dict)
    settled: set[int] = field(default_factory=set)  # columns that are not read, for a known reason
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
