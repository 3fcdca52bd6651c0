"""What a column's title says about its values: their unit or time zone."""

import re
import unicodedata
from datetime import timedelta, timezone, tzinfo
from functools import lru_cache

from rater.readers.sheets.cells import squash

_TIME_UNITS = {
    "ms": r"ms|msecs?|millis|millise[ck]\w*|billmsec",
    "h:mm": r"^(?!.*\bss?\b).*\b(hh? mm|(hours|hrs) min\w*$)",
    "s": r"mm ss|min se[ck]",
    "min": r"mins?|minut\w*",
    "h": r"hours?|hrs?|stunden|uren|h$",
}
_UTC = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([+-]) ?(1[0-4]|0?[0-9]):?([0-5][0-9])?)?")


def _spaced(title: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|MS|UTC|GMT)", " ", unicodedata.normalize("NFKC", title))


def words(title: str) -> str:
    """In lower case with no accents, and one space between words, also those of camelCase."""
    return " ".join(squash(word) or word for word in re.findall(r"[^\W_]+|[%€$£¢]", _spaced(title)))


@lru_cache(maxsize=1024)
def time_unit(title: str) -> str:
    """`ms`, `s`, `min`, `h`, or `h:mm` where 1:05 is over an hour."""
    text = re.sub("^duration", "duration ", words(title))
    return next((unit for unit, said in _TIME_UNITS.items() if re.search(rf"\b({said})\b", text)), "s")


def zone_in(title: str) -> tzinfo | None:
    """Of `Start (UTC)` or `Date GMT+2`. Names such as CET are not read: people use them in summer too."""
    if not (found := _UTC.search(_spaced(title).lower())):
        return None
    offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
    return timezone(-offset if found[1] == "-" else offset)


def without_zone(title: str) -> str:
    return _UTC.sub("", _spaced(title).lower())
