"""A moment is an integer count of microseconds since 1970 UTC, named `*_us`."""

import re
import time
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from rater.errors import FieldError

SECOND_US = 1_000_000
QUARTER_HOUR_US = 900 * SECOND_US
DAY_US = 86_400 * SECOND_US
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MINUTES = [f"{minute // 60:02}:{minute % 60:02}:" for minute in range(1440)]
_SECONDS = [f"{second:02}" for second in range(60)]


def now_us() -> int:
    return time.time_ns() // 1000


def to_us(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def to_datetime(moment_us: int, zone: tzinfo = UTC) -> datetime:
    return (_EPOCH + moment_us * _MICROSECOND).astimezone(zone)


def midnight_us(day: date, zone: tzinfo) -> int:
    return to_us(datetime(day.year, day.month, day.day, tzinfo=zone))


@lru_cache(maxsize=4096)
def _day_text(day: int) -> str:
    return f"{_EPOCH.date() + timedelta(days=day)}T"


def format_time(moment_us: int) -> str:
    """ISO 8601 in UTC. Looking the parts up is four times as fast as `isoformat`."""
    seconds = moment_us // SECOND_US
    fraction = f".{micro:06}" if (micro := moment_us % SECOND_US) else ""
    day = _day_text(seconds // 86_400)
    return f"{day}{_MINUTES[seconds // 60 % 1440]}{_SECONDS[seconds % 60]}{fraction}+00:00"


def parse_time(text: str, field: str, zone: tzinfo = UTC) -> int:
    """Read an ISO 8601 date or time. One without an offset is in `zone`."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise FieldError(
            field, f"{text[:40]!r} is not a time. Write it like 2026-03-17 or 2026-03-17T14:05:00+01:00."
        ) from None
    if not 1970 <= moment.year <= 2200:
        raise FieldError(field, f"the year of {text!r} must be from 1970 to 2200.")
    return to_us(moment if moment.tzinfo else moment.replace(tzinfo=zone))


@lru_cache(maxsize=256)
def parse_zone(text: str, field: str) -> tzinfo:
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])([01][0-9]):?([0-5][0-9])", text):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3])))
    try:
        return ZoneInfo("UTC" if text.upper() in ("UTC", "Z") else text)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise FieldError(field, f"{text[:40]!r} is unknown. Write it like Europe/Amsterdam or UTC.") from None


def started_seconds(answer_us: int, end_us: int) -> int:
    """The length of a leg. A started second counts."""
    return max(0, -((answer_us - end_us) // SECOND_US))
