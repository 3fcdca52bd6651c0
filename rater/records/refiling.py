"""After a restore, the daily files hold calls that the archive has forgotten, and is then told of again."""

import csv
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rater.errors import RaterError
from rater.rating.cdr import Cdr
from rater.readers.sheets.writing import unguarded
from rater.units.times import SECOND_US, parse_time

_FROM_A_FILE = "usage:"
# A switch's file has whole seconds, and its own idea of the answer.
_SAME_END_US = 2 * SECOND_US


def not_in(paths: Iterable[Path], cdrs: list[Cdr]) -> list[Cdr]:
    """A call that was filed live comes back from the switch's file, under another id."""
    ids, calls = {cdr.id for cdr in cdrs}, {_call(cdr) for cdr in cdrs if _may_have_been_live(cdr)}
    amounts: dict[tuple[str, str], object] = {}
    ends: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row in (row for path in paths for row in _rows(path)):
        with suppress(KeyError, RaterError):  # a line that somebody has edited
            if row["id"] in ids:
                amounts[row["id"], str(row["revision"])] = row["amount"] or ""
            call = (row["account"], row["direction"], row["number"])
            if call in calls and not (row["id"].startswith(_FROM_A_FILE) or int(row["revision"])):
                ends[call].append(parse_time(row["end"], "end"))

    def is_filed(cdr: Cdr) -> bool:
        amount = amounts.get((cdr.id, str(cdr.revision)))
        if amount is not None:
            return not cdr.revision or amount == cdr.amount
        near = ends[_call(cdr)] if _may_have_been_live(cdr) else []
        end_us = min(near, key=lambda each: abs(each - cdr.end_us), default=0)
        if abs(end_us - cdr.end_us) > _SAME_END_US:
            return False
        near.remove(end_us)
        return True

    return [cdr for cdr in cdrs if not is_filed(cdr)]


def _may_have_been_live(cdr: Cdr) -> bool:
    return cdr.id.startswith(_FROM_A_FILE) and cdr.service == "call" and not cdr.revision


def _call(cdr: Cdr) -> tuple[str, ...]:
    return cdr.account, cdr.direction, cdr.number


def _rows(path: Path) -> Iterator[dict[str, Any]]:
    with (
        suppress(FileNotFoundError, csv.Error),
        path.open(encoding="utf-8", errors="replace", newline="") as file,
    ):
        if path.suffix == ".csv":
            for row in csv.DictReader(file, restval=""):
                yield {name: unguarded(cell) for name, cell in row.items() if name}
        else:
            for line in file:
                with suppress(ValueError):
                    yield json.loads(line)
