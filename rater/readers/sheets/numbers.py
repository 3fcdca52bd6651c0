"""Decimals and durations as people write them, read exactly."""

import re
from decimal import Decimal
from functools import cached_property
from math import ceil

from rater.readers.sheets.cells import CellError, ColumnValues, plain, quoted

CURRENCY_SIGNS = {
    "€": "EUR",
    "$": "$",
    "£": "GBP",
    "ZŁ": "PLN",
    "ZL": "PLN",
    "¥": "¥",
    "₴": "UAH",
    "₹": "INR",
}
_MONEY = r"(?:[A-Z]{0,2}\$|[€£¥₴₹]|(?i:z[łl]|eur|usd|gbp|pln|chf)|[A-Z]{3})"
_DECORATED = re.compile(
    rf"([+-]?) ?({_MONEY})? ?([+-]?)([0-9.,][0-9.,' ]{{0,40}}?)([eE][+-]?[0-9]{{1,2}})? ?({_MONEY})?"
)
_WRITTEN = {
    ".": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:[,' ][0-9]{3})+)(?:\.[0-9]*)?"),
    ",": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:[.' ][0-9]{3})+)(?:,[0-9]*)?"),
}
_CLOCK = re.compile(r"(?:([0-9]{1,4}):(?=[0-5]?[0-9]:))?([0-9]{1,6}):([0-5][0-9])(?:[.,]([0-9]{1,9}))?")
UNIT_SECONDS: dict[str, int | Decimal] = {
    "ms": Decimal("0.001"),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "sek", "seconden", "sekunden"], 1),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes", "minuten"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours", "uur", "std", "godz"], 3600),
}
_WITH_UNIT = re.compile(r"([0-9][0-9.,]{0,20}) ?([a-z]+)\.? ?")


def _possible_marks(digits: str) -> str:
    return "".join(mark for mark, written in _WRITTEN.items() if written.fullmatch(digits))


def currency_in(text: str) -> str:
    """The currency written beside an amount: an ISO code, a sign that several share, or nothing."""
    found = _DECORATED.fullmatch(plain(text))
    sign = (found[2] or found[6] or "").upper() if found else ""
    return "$" if sign.endswith("$") else CURRENCY_SIGNS.get(sign, sign)


class NumberReader:
    """Reads the numbers of one column, or of several that are written alike."""

    def __init__(self, decimal_mark: str = "", values: ColumnValues = tuple) -> None:
        self._given_mark = decimal_mark
        self._values = values

    @cached_property
    def _clues(self) -> set[str]:
        """The decimal marks that the column's values prove, and `whole` if some have no mark."""
        clues: set[str] = set()
        for batch in self._values():
            for text in set(batch):
                if found := _DECORATED.fullmatch(plain(text)):
                    marks = _possible_marks(found[4])
                    clues.add("whole" if found[4].isdigit() else marks if len(marks) == 1 else "")
            if clues & {".", ","}:
                break
        return clues

    def _settle(self, digits: str, text: str, what: str, is_count: bool) -> str:
        """The decimal mark of a number like `1,234`."""
        proved = self._clues & {".", ","}
        # A stray 1,234 among prices like 0.05 is a slip more often than it is over a thousand.
        if len(proved) == 1 and (is_count or min(proved) in digits):
            return min(proved)
        # No price is over a thousand with no decimals, but among whole seconds 3.641 may well be.
        if "." in digits and "," not in proved and not (is_count and "whole" in self._clues):
            return "."
        raise CellError(
            f"the {what} {quoted(text)} can be read two ways, and the other rows do not settle it. "
            "Give --decimal point or --decimal comma."
        )

    def decimal(self, text: str, what: str, is_count: bool = False) -> Decimal:
        found = _DECORATED.fullmatch(plain(text))
        digits = found[4] if found and not (found[1] and found[3]) else ""
        marks = _possible_marks(digits) if digits.strip(".,") else ""
        if not found or not marks:
            if not text.strip():
                raise CellError(f"the {what} is empty.")
            example = "65" if is_count else "0.075 or 0,075"
            raise CellError(f"the {what} {quoted(text)} is not a number. Write it like {example}.")
        mark = marks[0]
        if len(marks) == 2 and ("." in digits or "," in digits):
            mark = self._given_mark or self._settle(digits, text, what, is_count)
        whole, _, fraction = digits.partition(mark)
        return Decimal(f"{found[1] or found[3]}0{re.sub('[^0-9]', '', whole)}.{fraction}{found[5] or ''}")

    def count(self, text: str, what: str, unit: int | Decimal = 1) -> int:
        """So many of `unit`, as a whole number. One that is started counts."""
        value = self.decimal(text, what, is_count=unit < 60) * unit
        if value < 0:
            raise CellError(f"the {what} {quoted(text)} is negative.")
        return ceil(value)

    def seconds(self, text: str, what: str, unit_seconds: int | Decimal = 1) -> int:
        """A duration: `65`, `64.2`, `1:05`, `0:01:05` or `1m 5s`. A started second counts."""
        text = plain(text)
        if clock := _CLOCK.fullmatch(text):
            return int(clock[1] or 0) * 3600 + int(clock[2]) * 60 + int(clock[3]) + bool(int(clock[4] or 0))
        parts = _WITH_UNIT.findall(text.lower())
        if parts and not _WITH_UNIT.sub("", text.lower()) and all(unit in UNIT_SECONDS for _, unit in parts):
            return sum(self.count(digits, what, UNIT_SECONDS[unit]) for digits, unit in parts)
        if text and not re.fullmatch(r"[-+0-9.,' eE]+", text):
            raise CellError(f"the {what} {quoted(text)} is not a duration. Write it like 65 or 1:05.")
        return self.count(text, what, unit_seconds)
