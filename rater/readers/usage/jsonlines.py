"""JSON Lines as a table: each key is a column title."""

from collections.abc import Iterator
from functools import lru_cache

import msgspec

from rater.errors import RaterError
from rater.readers.sheets.blocks import Problem, Row, TextBlock
from rater.readers.sheets.cells import squash
from rater.readers.sheets.decoding import TextFile
from rater.readers.sheets.grid import Grid
from rater.readers.sheets.header import Header
from rater.readers.sheets.options import ReadOptions
from rater.readers.sheets.table import Table
from rater.readers.sheets.titles import time_unit
from rater.readers.usage.layouts import COLUMNS, RECORD_TITLES, SWITCH_TITLES
from rater.readers.usage.vocabulary import described

_FIELDS = [*RECORD_TITLES, *SWITCH_TITLES]
_decode = msgspec.json.Decoder(dict[str, object], float_hook=str).decode


@lru_cache(maxsize=1024)
def _keys_by_field(keys: tuple[str, ...], chosen: tuple[tuple[str, str], ...]) -> dict[str, str]:
    meanings = sorted(((found, key) for key in keys if (found := COLUMNS.meaning(key))), reverse=True)
    best = {field: key for (field, _), key in meanings}
    for field, wanted in chosen:
        best[field] = next((key for key in keys if squash(key) == squash(wanted)), "")
    return best


class JsonBlock(TextBlock):
    chosen: tuple[tuple[str, str], ...] = ()
    unit: str = "s"  # of the key that the file's first records give their quantity under

    def rows(self) -> list[Row | Problem]:
        rows: list[Row | Problem] = []
        for line, text in enumerate(self.text.split("\n"), self.first_line):
            text = text.strip().removesuffix(",")
            if text in ("", "[", "]") or text.startswith("//"):
                continue
            try:
                values = _decode(text)
            except (msgspec.DecodeError, RecursionError) as error:
                rows.append(Problem(line, f"this is not a JSON object ({error}). Put one on each line."))
                continue
            keys = _keys_by_field(tuple(values), self.chosen)
            found = {
                field: str(value) for field, key in keys.items() if (value := values.get(key)) is not None
            }
            unit = time_unit(keys["quantity"]) if "quantity" in found else self.unit
            if unit != self.unit and not described(found.get("service") or found.get("type", ""))[0]:
                found["quantity"] += f" {unit}"
            if found:
                rows.append((line, [found.get(field, "") for field in _FIELDS]))
            else:
                rows.append(Problem(line, "the object has no start, number or quantity. Add them."))
        return rows


class _JsonGrid(Grid):
    chosen: tuple[tuple[str, str], ...] = ()
    unit = "s"

    def blocks(self) -> Iterator[JsonBlock]:
        for block in super().blocks():
            if isinstance(block, TextBlock):
                yield JsonBlock(block.first_line, block.text, chosen=self.chosen, unit=self.unit)


def json_table(grid: Grid, options: ReadOptions) -> Table | None:
    """None if the file is not JSON."""
    if not isinstance(grid.source, TextFile):
        return None
    lines = [line.strip() for line in next(grid.source.chunks()).split("\n", 20)[:20]]
    lines = [line for line in lines if line and line != "[" and not line.startswith("//")]
    if lines and (lines[0] == "{" or lines[0].replace(" ", "").startswith("[{")):
        raise RaterError(
            f"{grid.name} is JSON, but not JSON Lines. Put one object on each line, as `jq -c '.[]'` does."
        )
    objects = [
        line.removesuffix(",") for line in lines if line.startswith("{") and '":' in line.replace(" ", "")
    ]
    if not objects or len(objects) * 2 < len(lines):
        return None
    json_grid = _JsonGrid(grid.name, grid.source)
    json_grid.chosen = tuple(options.columns.items())
    keys: dict[str, str] = {}
    for text in objects:
        try:
            keys |= _keys_by_field(tuple(_decode(text)), json_grid.chosen)
        except (msgspec.DecodeError, RecursionError):
            continue  # reported with its line when the rows are read
    json_grid.unit = time_unit(keys.get("quantity", ""))
    # Any record may bring a key of its own, but a switch's keys decide how the whole file is read.
    index = {field: at for at, field in enumerate(_FIELDS) if field in RECORD_TITLES or field in keys}
    header = Header(0, [keys.get(field, "") for field in _FIELDS], index)
    return Table(json_grid, header, msgspec.structs.replace(options, decimal=options.decimal or "."))
