"""A deck with no header: what each column seems to be, going by its values."""

import re

from rater.readers.decks.titles import WEEKDAYS, holds_amounts, holds_prefixes
from rater.readers.sheets.cells import mostly
from rater.readers.sheets.grid import Grid

_SHAPES = {
    "from_time": re.compile(r"[0-9]{1,2}:[0-9]{2}(:[0-9]{2})?"),
    "valid_from": re.compile(
        r"([0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.]\w{1,3}[-/.]20[0-9]{2}).*"
    ),
    "increment": re.compile(r"(1|6|30|60)[/+](1|6|30|60)"),
    "currency": re.compile(r"USD|EUR|GBP|CHF|PLN|UAH|CAD|AUD|SEK|NOK|DKK|CZK"),
}
_SECOND_OF_A_KIND = {"from_time": "until_time", "valid_from": "valid_until"}


def first_data_line(grid: Grid) -> int:
    """0 if a row above it could be a header."""
    for line, cells in grid.head:
        if any(holds_prefixes([cell.strip()]) or re.search("0[.,][0-9]", cell) for cell in cells[1:]):
            return line
        if sum(bool(cell.strip()) for cell in cells) > 1:
            break
    return 0


def _kind(values: list[str]) -> str:
    if not values:
        return ""
    if shaped := [field for field, shape in _SHAPES.items() if mostly(shape.fullmatch, values)]:
        return shaped[0]
    if holds_amounts(values) and any(re.match(r"\D{0,4}0[.,][0-9]", value) for value in values):
        return "price"
    if "0" in values and set(values) <= {"0", "1"}:
        return "flag"
    return "prefix" if holds_prefixes(values) else "name"


def guess_fields(grid: Grid, first_line: int) -> tuple[list[str], bool]:
    """The field of each column or `-`, and whether that is beyond doubt."""
    columns = [grid.values(at, first_line - 1) for at in range(max(len(cells) for _, cells in grid.head))]
    kinds = list(map(_kind, columns))
    certain = (
        "price" in kinds and "flag" not in kinds and all(kinds.count(kind) == 1 for kind in kinds if kind)
    )
    for at in range(len(kinds) - 6):
        if all(values and set(values) <= {"0", "1"} for values in columns[at : at + 7]):
            kinds[at : at + 7] = WEEKDAYS
            break
    if kinds.count("prefix") > 1:  # the one that varies most is likeliest
        numeric = [at for at, kind in enumerate(kinds) if kind == "prefix"]
        varied = max(numeric, key=lambda at: len(set(columns[at])))
        kinds = ["" if at in numeric and at != varied else kind for at, kind in enumerate(kinds)]
    fields: list[str] = []
    for kind in kinds:
        field = _SECOND_OF_A_KIND.get(kind, "") if kind in fields else kind
        fields.append("-" if field in ("", "flag", *fields) else field)
    return fields, certain and bool({"prefix", "name"} & set(fields)) and "from_time" not in fields
