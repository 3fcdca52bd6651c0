"""Time bands: which of them are in force at a moment, by the tariff's own clock."""

import re
from bisect import bisect_right
from datetime import date, datetime, tzinfo

import msgspec

from rater.errors import RaterError
from rater.tariff.language import BandSpec, listed
from rater.tariff.values import located, moment_us
from rater.units.times import to_datetime

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday")
DAY_SECONDS = 86_400
HOLIDAY_YEARS = range(2000, 2101)
_HOLIDAY = DAYS.index("holiday")
_CLOCK_CHANGE_GRID_SECONDS = 900  # clocks change on a quarter of an hour


class Calendar(msgspec.Struct, frozen=True):
    """Each of `DAYS` is cut into periods. A public holiday is not also a weekday."""

    ends: list[list[int]]  # each period's end, in seconds from midnight
    bands: list[list[frozenset[str]]]  # the bands in force in each period
    holidays: frozenset[int]  # as ordinals

    def at(self, second: int, zone: tzinfo) -> tuple[frozenset[str], int]:
        """The bands in force at a second since 1970, and the seconds on the clock until that period ends."""
        local = datetime.fromtimestamp(second, zone)
        day = _HOLIDAY if local.toordinal() in self.holidays else local.weekday()
        clock = local.hour * 3600 + local.minute * 60 + local.second
        period = bisect_right(self.ends[day], clock)
        return self.bands[day][period], self.ends[day][period] - clock

    def stretch(self, second: int, zone: tzinfo) -> tuple[frozenset[str], int]:
        """The bands in force, and for how many real seconds at least, also across a change of the clocks."""
        bands, left = self.at(second, zone)
        offsets = {datetime.fromtimestamp(moment, zone).utcoffset() for moment in (second, second + left)}
        if len(offsets) > 1:
            left = min(left, _CLOCK_CHANGE_GRID_SECONDS - second % _CLOCK_CHANGE_GRID_SECONDS)
        return bands, left

    def periods(self) -> list[tuple[str, int, int, frozenset[str]]]:
        """Each period's day, start, end and bands."""
        return [
            (day, start, end, bands)
            for day, ends, in_force in zip(DAYS, self.ends, self.bands, strict=True)
            if day != "holiday" or self.holidays
            for start, end, bands in zip([0, *ends], ends, in_force, strict=False)
        ]


def build_calendar(specs: list[BandSpec], holidays: list[object], zone: tzinfo) -> Calendar:
    windows: list[list[tuple[int, int, str]]] = [[] for _ in DAYS]
    for spec in specs:
        with located(f"band {spec.name!r}"):
            start, end = _clock_seconds(spec.start), _clock_seconds(spec.until)
            spans = [(start, end)] if start < end else [(0, end), (start, DAY_SECONDS)]
            for days in listed(spec.days):
                for day in _days(days):
                    windows[day] += [(*span, spec.name) for span in spans]
    ends = [sorted({DAY_SECONDS, *(edge for window in day for edge in window[:2])} - {0}) for day in windows]
    bands = [
        [frozenset(name for start, until, name in day if start < end <= until) for end in day_ends]
        for day, day_ends in zip(windows, ends, strict=True)
    ]
    with located("holidays"):
        days_off = frozenset(day.toordinal() for entry in holidays for day in _holidays(entry, zone))
    return Calendar(ends, bands, days_off)


def _clock_seconds(text: str) -> int:
    if found := re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9]))?", text):
        seconds = int(found[1]) * 3600 + int(found[2]) * 60 + int(found[3] or 0)
        if seconds <= DAY_SECONDS:
            return seconds
    raise RaterError(f'{text[:40]!r} is not a time of day. Write it like "08:00", up to "24:00".')


def _days(text: str) -> list[int]:
    names = text.lower().replace(" ", "").split("-")
    if names == ["holiday"]:
        return [_HOLIDAY]
    if len(names) > 2 or any(name not in DAYS[:7] for name in names):
        raise RaterError(f"{text[:40]!r} is not a day. Write it like mon, mon-fri or holiday.")
    first, last = DAYS.index(names[0]), DAYS.index(names[-1])
    return [(first + step) % 7 for step in range((last - first) % 7 + 1)]


def _holidays(entry: object, zone: tzinfo) -> list[date]:
    if not isinstance(entry, str) or entry[:1].isdigit():
        return [to_datetime(moment_us(entry, "date", zone), zone).date()]
    import holidays

    country, _, subdivision = entry.partition("-")
    try:
        return list(holidays.country_holidays(country, subdiv=subdivision or None, years=HOLIDAY_YEARS))
    except (NotImplementedError, TypeError):
        raise RaterError(
            f"none are known for {entry[:40]!r}. Write a country like DE, a region like DE-BY, or dates."
        ) from None
