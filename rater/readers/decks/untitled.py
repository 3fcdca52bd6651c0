"""A deck with no header: what each column seems to be, going by its values."""

import re

from rater.readers.decks.prefixes import is_calling_code
from rater.readers.decks.titles import WEEKDAYS, holds_amounts, holds_prefixes, looks_like_increments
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


def _tell_numbers_apart(kinds: list[str], columns: list[list[str]]) -> None:
    """Of several columns of digits, one is the prefix. The others may be its country code, and increments."""
    numeric = [at for at, kind in enumerate(kinds) if kind == "prefix"]
    price_at = kinds.index("price") if "price" in kinds else len(kinds)
    steps = [
        at
        for at in numeric[1:]
        if at > price_at and (looks_like_increments(columns[at]) or set(columns[at]) == {"1"})
    ]
    others = [at for at in numeric if at not in steps]
    for at in numeric:
        kinds[at] = ""
    for at, name in zip(steps[:2][::-1], ("increment", "first_increment"), strict=False):
        kinds[at] = name if "increment" not in kinds or name != "increment" else ""
    codes = tuple({value.lstrip("+0") for value in columns[others[0]]})
    if len(others) > 1 and all(map(is_calling_code, codes)):
        is_whole = mostly(lambda value: value.lstrip("+0").startswith(codes), columns[others[1]])
        if not is_whole:
            kinds[others[0]], kinds[others[1]] = "country_code", "area_code"
            return
        others = others[1:]
    # The one that varies most is likeliest, unless it only counts the rows.
    others = [at for at in others if not _counts_rows(columns[at])] or others
    kinds[max(others, key=lambda at: len(set(columns[at])))] = "prefix"


def _counts_rows(values: list[str]) -> bool:
    return values == [str(number) for number in range(1, len(values) + 1)]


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
    if kinds.count("prefix") > 1:
        _tell_numbers_apart(kinds, columns)
    fields: list[str] = []
    for kind in kinds:
        field = _SECOND_OF_A_KIND.get(kind, "") if kind in fields else kind
        fields.append("-" if field in ("", "flag", *fields) else field)
    return fields, certain and bool({"prefix", "name"} & set(fields)) and "from_time" not in fields
