"""Calendar months."""

import calendar
import re
from datetime import date, tzinfo
from functools import lru_cache
from typing import NamedTuple, Self

from rater.errors import FieldError
from rater.units.times import midnight_us, to_datetime, to_us


class Month(NamedTuple):
    year: int
    number: int

    @classmethod
    def parse(cls, text: str) -> Self:
        found = re.fullmatch(r"([0-9]{4})-(0?[1-9]|1[0-2])", text.strip())
        if not found or not 1970 <= int(found[1]) <= 2200:
            raise FieldError("month", f"{text[:40]!r} is not a month. Write it like 2026-03.")
        return cls(int(found[1]), int(found[2]))

    @classmethod
    def at(cls, moment_us: int, zone: tzinfo) -> Self:
        moment = to_datetime(moment_us, zone)
        return cls(moment.year, moment.month)

    def __str__(self) -> str:
        return f"{self.year}-{self.number:02}"

    @property
    def first_day(self) -> date:
        return date(self.year, self.number, 1)

    @property
    def days(self) -> int:
        return calendar.monthrange(self.year, self.number)[1]

    def plus(self, months: int) -> "Month":
        year, index = divmod(self.year * 12 + self.number - 1 + months, 12)
        return Month(year, index + 1)

    def until(self, end: "Month") -> list["Month"]:
        """From this month up to, and not including, another."""
        return [self.plus(n) for n in range((end.year - self.year) * 12 + end.number - self.number)]

    def start_us(self, zone: tzinfo) -> int:
        return _start_us(self.year, self.number, zone)

    def end_us(self, zone: tzinfo) -> int:
        return _start_us(self.year + self.number // 12, self.number % 12 + 1, zone)


# These two are cached because an invoice may go over the fees of all its account's months.
@lru_cache(maxsize=4096)
def _start_us(year: int, number: int, zone: tzinfo) -> int:
    return midnight_us(date(year, number, 1), zone)


@lru_cache(maxsize=4096)
def months_later_us(moment_us: int, months: int, zone: tzinfo) -> int:
    """The same day and time in a later month, or that month's last day if it is shorter."""
    if not months:
        return moment_us
    moment = to_datetime(moment_us, zone)
    month = Month(moment.year, moment.month).plus(months)
    return to_us(moment.replace(year=month.year, month=month.number, day=min(moment.day, month.days)))
