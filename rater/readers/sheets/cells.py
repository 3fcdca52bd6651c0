"""What the readers of single cells share, and the cells that need no clue from other rows."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal

from rater.errors import RaterError

# A column's values, a block at a time. It is only called when a cell is ambiguous.
ColumnValues = Callable[[], Iterable[list[str]]]

_DASHES = dict.fromkeys(map(ord, "‐‑‒–—−"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u202d"))
_PLAIN_LETTERS = str.maketrans({"ł": "l", "ø": "o", "đ": "d"})
_EXPONENT = re.compile(r"\+?([0-9])(?:[.,]([0-9]+))?[eE]\+?([0-9]{1,2})")
_YES = {"1", "x", "y", "yes", "true", "ja", "j", "tak", "t", "waar", "wahr", "prawda", "on"}
_NO = {"", "0", "n", "no", "false", "nee", "nein", "nie", "f", "onwaar", "falsch", "falsz", "off"}


class CellError(RaterError):
    """A cell cannot be read. The caller adds the file and line."""


def squash(text: str) -> str:
    """Letters and digits only, with no case or accents, so that `Price / min` equals `price_min`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold())).translate(
        _PLAIN_LETTERS
    )


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")


def plain(text: str) -> str:
    """Without the no-break spaces, long dashes and wide digits that pasting brings along."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_DASHES).translate(_INVISIBLE)
    return text.strip()


def parse_flag(text: str, what: str) -> bool:
    word = squash(text)
    if word not in _YES and word not in _NO:
        raise CellError(f"the {what} {quoted(text)} is not yes or no.")
    return word in _YES


def parse_phone(text: str, what: str = "number") -> str:
    """Undo what spreadsheets do to a number or prefix. Its spaces, brackets and `+` stay."""
    if text.isdigit() and text.isascii():
        return text
    text = plain(text).removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    if found := _EXPONENT.fullmatch(text):
        if len(found[2] or "") < int(found[3]):
            raise CellError(
                f"the {what} {quoted(text)} lost its last digits in a spreadsheet. Export the file again "
                "with that column formatted as text or, if another column has all the digits, "
                f"name it with --column {what.replace(' ', '_')}=TITLE."
            )
        text = format(Decimal(text.replace(",", ".")), "f")
    return text[:-2] if text.endswith((".0", ",0")) and text[:-2].lstrip("+").isdigit() else text


def mostly(fits: Callable[[str], object], values: list[str]) -> bool:
    return sum(map(bool, map(fits, values))) * 2 > len(values)
