"""Dates and times as people, switches and spreadsheets write them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import cached_property

from rater.readers.sheets.cells import CellError, ColumnValues, plain, quoted, squash
from rater.units.times import to_us

# How each month's name starts in English, Dutch, German and Polish.
_MONTH_STARTS = (
    "jan sty", "feb lut", "mar maa mrt mrz", "apr kwi", "may mei mai maj", "jun cze",
    "jul lip", "aug sie", "sep wrz", "oct okt paz", "nov lis", "dec dez gru",
)  # fmt: skip
_MONTHS = {start: month for month, starts in enumerate(_MONTH_STARTS, 1) for start in starts.split()}
_ZONE_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8,
}  # fmt: skip
_TIME_FIRST = re.compile(r"([0-9]{1,2}:[0-9:]{2,5}(?: ?[A-Z]{2,4}){0,2}),? (.*[0-9]{2})")
_WORD = r"[^\W\d_]{3,12}"
_WRITTEN = re.compile(
    rf"(?:{_WORD},? (?=[0-9]{{1,2}}[^0-9,]\S|{_WORD} |[0-9]{{4}}-))??"  # a weekday
    rf"(?P<a>[0-9]{{1,4}}|{_WORD})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    rf"(?P<b>[0-9]{{1,2}}|{_WORD})(?:st|nd|rd|th)?[-/., ] ?(?P<c>[0-9]{{4}}|[0-9]{{1,2}})\.?"
    r"(?:(?:[T_:]|,? +)(?P<hour>[0-9]{1,2})[:.](?P<minute>[0-9]{2})"
    r"(?:[:.](?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]{1,9}))?)? ?(?:(?P<half>[AP])\.?M\.?)?)?"
    r" ?(?P<zone>[A-Z]{1,4})? ?(?:(?P<sign>[+-])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?)?",
    re.IGNORECASE,
)
_DAY_AND_MONTH = re.compile(
    r"\s*(?:[0-9]+:[0-9:]+ ?)?(?:[^\W\d]*,? ){0,2}([0-9]{1,2})[-/. ]+([0-9]{1,2})[-/. ]+[0-9]{2}"
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")
_UNIT_US_BY_DIGITS = {9: 10**6, 10: 10**6, 12: 1000, 13: 1000, 15: 1, 16: 1}


def _from_number(text: str) -> datetime:
    digits = len(text.partition(".")[0])
    if digits == 5:  # a spreadsheet's count of days, whose fraction is only good to the second
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(Decimal(text) * 86_400))
    if digits == 14 or (digits == 12 and text.startswith("20")):
        return datetime.fromisoformat(f"{text[:8]}T{text[8:]}")
    if digits not in _UNIT_US_BY_DIGITS:
        raise ValueError(text)
    return _EPOCH + timedelta(microseconds=int(Decimal(text) * _UNIT_US_BY_DIGITS[digits]))


def _written_zone(found: re.Match[str]) -> tzinfo | None:
    if found["sign"]:
        offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
        return timezone(-offset if found["sign"] == "-" else offset)
    if found["zone"] and found["zone"].upper() not in _ZONE_HOURS:
        raise CellError(
            f"the time zone of {quoted(found[0])} is unknown, or names several. Write an offset like +01:00, "
            "or remove it and give --timezone."
        )
    return timezone(timedelta(hours=_ZONE_HOURS[found["zone"].upper()])) if found["zone"] else None


def local_us(moment: datetime, zone: tzinfo, what: str) -> int:
    """A time with no offset. In the hour that autumn repeats it is the first of the two."""
    local = moment.replace(tzinfo=zone)
    first, second = zone.utcoffset(local), zone.utcoffset(local.replace(fold=1))
    if first is not None and second is not None and first < second and (moment.hour or moment.minute):
        raise CellError(
            f"the {what} {moment} does not exist in {zone}, where summer time skips that hour. "
            "Give the file's time zone, as in --timezone UTC."
        )
    return to_us(local)


class DateReader:
    """Reads the dates of one column, or of several that are written alike."""

    def __init__(self, order: str = "", values: ColumnValues = tuple) -> None:
        self._given_order = order
        self._values = values

    @cached_property
    def _proved_orders(self) -> set[str]:
        orders: set[str] = set()
        for batch in self._values():
            for found in map(_DAY_AND_MONTH.match, batch):
                if found and (int(found[1]) > 12) != (int(found[2]) > 12):
                    orders.add("dmy" if int(found[1]) > 12 else "mdy")
            if orders:
                break
        return orders

    def _order(self, first: int, second: int, mark: str, text: str, what: str) -> str:
        if self._given_order:
            return self._given_order
        if len(self._proved_orders) == 1:
            return next(iter(self._proved_orders))
        if first > 12 or second > 12 or first == second:
            return "mdy" if second > 12 else "dmy"
        if mark == "." and not self._proved_orders:  # nobody puts the month first with points
            return "dmy"
        clue = "other rows use both orders" if self._proved_orders else "no other row tells which"
        raise CellError(
            f"the {what} {quoted(text)} can have the day or the month first, and {clue}. "
            "Give --date-order dmy or --date-order mdy."
        )

    def _from_words(self, text: str, what: str) -> datetime:
        turned = _TIME_FIRST.fullmatch(text)
        found = _WRITTEN.fullmatch(f"{turned[2]} {turned[1]}" if turned else text)
        if not found or (int(found["hour"] or 0) > 12 and found["half"] in ("A", "a")):
            raise ValueError(text)
        a, b, c = found["a"], found["b"], found["c"]
        if not a.isdigit():
            order = "mdy"
        elif len(a) == 4 or (self._given_order == "ymd" and len(c) < 4):
            order = "ymd"
        else:
            order = self._order(int(a), int(b), found["mark"], text, what) if b.isdigit() else "dmy"
        parts = dict(zip(order, (a, b, c), strict=True))
        month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS[squash(parts["m"])[:3]]
        year = int(parts["y"]) + (0 if len(parts["y"]) != 2 else 2000 if int(parts["y"]) < 70 else 1900)
        hour = int(found["hour"] or 0)
        if found["half"]:
            hour = hour % 12 + (12 if found["half"].upper() == "P" else 0)
        clock = int(found["minute"] or 0), int(found["second"] or 0)
        microsecond = int((found["fraction"] or "").ljust(6, "0")[:6])
        return datetime(year, month, int(parts["d"]), hour, *clock, microsecond, tzinfo=_written_zone(found))

    def moment(self, text: str, what: str, any_year: bool = False) -> datetime:
        """A date, with its time and offset if it has them."""
        try:
            # fromisoformat would also take some counts of seconds for a date.
            if text[4:5] != "-" and len(text) != 8 and text[8:9] != "T":
                raise ValueError(text)
            moment = datetime.fromisoformat(text)
        except ValueError:
            text = plain(text)
            try:
                if re.fullmatch(r"[0-9]{8}(T[0-9:.+Z-]+)?", text):
                    moment = datetime.fromisoformat(text)
                elif re.fullmatch(r"[0-9]{1,16}([.,][0-9]{1,20})?", text):
                    moment = _from_number(text.replace(",", "."))
                else:
                    moment = self._from_words(text[:80], what)
            except (ValueError, KeyError):
                cause = f"{quoted(text)} is not a date" if text else "is empty"
                raise CellError(f"the {what} {cause}. Write it like 2026-03-17 14:05:00.") from None
        if not (any_year or 1970 <= moment.year <= 2200):
            raise CellError(f"the year of the {what} {quoted(text)} must be from 1970 to 2200.")
        return moment

    def moment_us(self, text: str, what: str, zone: tzinfo) -> int:
        moment = self.moment(text, what)
        return to_us(moment) if moment.tzinfo else local_us(moment, zone, what)
