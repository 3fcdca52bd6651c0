"""The time zone that a country implies."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

# Where several zones keep one time, the one that people know.
_BEST_KNOWN = ("Berlin", "Buenos_Aires", "Nicosia", "Almaty", "Majuro", "Kuala_Lumpur", "Hebron", "Tashkent")
_NOT_IN_CLDR = {"XK": "Europe/Belgrade", "AC": "Atlantic/St_Helena", "TA": "Atlantic/St_Helena"}


def country_zone(country: str) -> str:
    """Empty if its zones keep different times this year."""
    from babel.core import get_global

    names: list[str] = sorted(get_global("territory_zones").get(country, ()))
    if len(names) < 2:
        return names[0] if names else _NOT_IN_CLDR.get(country, "")
    year = datetime.now(UTC).year
    days = [datetime(year, month, day, tzinfo=UTC) for month in range(1, 13) for day in (1, 8, 15, 22)]
    if len({tuple(day.astimezone(ZoneInfo(name)).utcoffset() for day in days) for name in names}) > 1:
        return ""
    return next((name for name in names if name.endswith(_BEST_KNOWN)), names[0])
