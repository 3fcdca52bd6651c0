"""A deck's days and hours to the time bands of a tariff."""

import re

import msgspec

from rater.readers.decks.titles import WEEKDAYS
from rater.readers.sheets.cells import CellError, parse_flag, plain, quoted
from rater.readers.sheets.titles import words

_DAY_MINUTES = 24 * 60
_DAY_SETS = {
    **dict.fromkeys(["", "all", "any", "daily", "all days", "all week", "every day"], WEEKDAYS),
    **dict.fromkeys(["weekday", "weekdays", "workdays"], WEEKDAYS[:5]),
    **dict.fromkeys(["weekend", "weekends"], WEEKDAYS[5:]),
}


class Band(msgspec.Struct, frozen=True, order=True):
    days: tuple[str, ...]
    start: str
    until: str

    @property
    def name(self) -> str:
        is_run = len(self.days) > 2 and " ".join(self.days) in " ".join(WEEKDAYS)
        days = f"{self.days[0]}-{self.days[-1]}" if is_run else "+".join(self.days)
        return f"{days} {self.start}-{self.until}"


def _minutes(text: str, is_end: bool) -> int:
    found = re.fullmatch(r"([0-9]{1,2})(?:[:.]([0-5][0-9])(?::(00|59))?)?", plain(text))
    minutes = int(found[1]) * 60 + int(found[2] or 0) if found else -1
    if not 0 <= minutes <= _DAY_MINUTES:
        raise CellError(f"the time of day {quoted(text)} is not like 08:00.")
    # 17:59 is the last minute of a band, and 18:00 the first after it.
    return (minutes + (minutes % 5 == 4) or _DAY_MINUTES) if is_end else minutes % _DAY_MINUTES


def _named_days(text: str) -> tuple[str, ...]:
    if words(text) in _DAY_SETS:
        return _DAY_SETS[words(text)]
    days: set[str] = set()
    for part in re.split(r"[,;+/ ]+", re.sub(r" ?- ?", "-", plain(text).lower())):
        ends = [
            [day for day in WEEKDAYS if len(end) > 1 and day.startswith(end[:3])] for end in part.split("-")
        ]
        if len(ends) > 2 or not all(ends):
            raise CellError(f"the days {quoted(text)} are not like mon-fri or sat,sun.")
        first, last = WEEKDAYS.index(ends[0][0]), WEEKDAYS.index(ends[-1][0])
        days.update(WEEKDAYS[(first + step) % 7] for step in range((last - first) % 7 + 1))
    return tuple(day for day in WEEKDAYS if day in days)


def read_band(cells: dict[str, str]) -> Band | None:
    """None if the row holds all week."""
    days = _named_days(cells.get("days", ""))
    if any(cells.get(day) for day in WEEKDAYS):
        days = tuple(day for day in WEEKDAYS if parse_flag(cells.get(day, ""), f"flag for {day}"))
        if not days:
            raise CellError("the row holds on no day of the week.")
    start = _minutes(cells.get("from_time") or "0", is_end=False)
    until = _minutes(cells.get("until_time") or "24", is_end=True)
    if start == until:
        start, until = 0, _DAY_MINUTES
    if days == WEEKDAYS and (start, until) == (0, _DAY_MINUTES):
        return None
    return Band(days, *(f"{minutes // 60:02}:{minutes % 60:02}" for minutes in (start, until)))
