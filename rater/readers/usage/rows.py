"""One row of any usage file to a record. A switch's rows are sifted further by its own module."""

import re
from collections.abc import Callable, Sequence
from datetime import tzinfo
from operator import itemgetter
from typing import Any

from rater.errors import RaterError
from rater.pricing import sms
from rater.pricing.usage import Usage
from rater.rating.rate import MAX_QUANTITY
from rater.readers.sheets.blocks import Block, Problem
from rater.readers.sheets.cells import CellError, parse_phone, plain, quoted, squash
from rater.readers.sheets.dates import local_us
from rater.readers.sheets.numbers import UNIT_SECONDS
from rater.readers.sheets.table import Table, is_remark
from rater.readers.sheets.titles import time_unit, zone_in
from rater.readers.sheets.writing import unguarded
from rater.readers.usage.record import INTERNAL, Dialling, Entry, Skipped, UsageOptions, UsageRecord
from rater.readers.usage.vocabulary import NULLS, VisitedCountries, described, is_unanswered, word
from rater.units.times import DAY_US, parse_zone, started_seconds, to_us

UNANSWERED = "not answered"

_EPOCH_TIME = re.compile(r" *[0-9]{9,}(\.[0-9]+)? *")
_CLOCK = re.compile(r"[ T]+[0-9]{1,2}:[0-9:.]+ ?([AP]M)?$", re.IGNORECASE)
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? ?AM)$")


def _label(text: str) -> str:
    return text if text.isalnum() else unguarded(text.strip())


class RowReader:
    def __init__(self, table: Table, options: UsageOptions) -> None:
        self.table = table
        self.options = options
        self._index = dict(table.index)
        if "start" in table.options.columns and "answer" not in table.options.columns:
            self._index.pop("answer", None)
        self._dates = table.dates("start", "answer", "time", "end")
        self._numbers = table.numbers("quantity")
        self._unit = time_unit(table.title("quantity"))
        self._unit_seconds = UNIT_SECONDS.get(self._unit, 60)
        self._has_point_for_colon = bool(re.search(r"mm?[.,]ss", table.title("quantity").lower()))
        self._holds_any_unit = squash(table.title("quantity")) in ("", "quantity", "qty")
        self._disposition_title = table.title("disposition")
        self._visited = VisitedCountries(self.first_values("roaming"))
        starts = ["answer"] if table.title("answer") and "answer" in self._index else ["time", "start"]
        self.titled_zone = next(filter(None, (zone_in(table.title(field)) for field in starts)), None)
        self._data_in_bytes = not re.search(r"(?<![a-z])[kmg]i?b\b", table.title("quantity"), re.IGNORECASE)
        self._in_plain_units = self._unit == "s" and self._data_in_bytes and not self._has_point_for_colon
        self._usage_cells = self.picker("answer start time number quantity service direction caller roaming")
        self._label_cells = self.picker("id account line plan trunk end on_net disposition type timezone")
        self._text_cell = self.picker("text")
        self._lrn_at = self._index.get("lrn")
        self.times_by_end = not self._index.keys() & {"quantity", "text"}
        self._logs_answers = "answer" in self._index and bool(
            table.title("answer") or not table.header.titles
        )
        self.local_zones: set[tzinfo] = set()
        self._is_switch_file = bool(self._index.keys() & {"dstchannel", "hangup_cause", "bleg_uuid"})

    def first_values(self, field: str) -> list[str]:
        table = self.table
        return table.grid.values(self._index[field], table.header.line) if field in self._index else []

    def picker(self, fields: str) -> Callable[[Sequence[str]], Any]:
        """Takes these fields from a row that `entry` has seen. One that the file lacks is empty."""
        return itemgetter(*(self._index.get(field, -1) for field in fields.split()))

    def moment_us(self, text: str, what: str, account: str, plan: str, zone_name: str) -> int:
        moment = self._dates.moment(text, what)
        if moment.tzinfo:
            return to_us(moment)
        if zone_name := zone_name.strip():
            return local_us(moment, parse_zone(zone_name, "timezone"), what)
        if self.titled_zone:
            return local_us(moment, self.titled_zone, what)
        zone = self.options.local_zone(account, plan)
        self.local_zones.add(zone)
        return local_us(moment, zone, what)

    def _quantity(self, text: str, service: str, cells: Sequence[str]) -> int:
        text = text.strip()
        if service == "call":
            if self._unit in ("h", "h:mm") and text.count(":") == 1:
                text += ":00"
            elif self._has_point_for_colon:
                text = re.sub("[.,]", ":", text if re.search("[.,:]", text) else f"{text}.00")
            return self._numbers.seconds(text, "quantity", self._unit_seconds)
        if service == "data":
            if not self._data_in_bytes or re.search(r"[kmg]i?b$", text, re.IGNORECASE):
                raise CellError("the data is not in bytes, and a KB may be 1000 or 1024 of them. Give bytes.")
            text = re.sub(r"(?i) ?(bytes?|b)$", "", text)
        elif not text and (message := self._text_cell(cells)):
            return sms.parts(message) if service == "sms" else 1
        return self._numbers.count(text, "quantity")

    def _typed(self, text: str, service: str, direction: str) -> tuple[str, str]:
        """A column of types fills in the service and direction that the row does not give."""
        typed_service, typed_direction = described(text)
        if typed_service == "data" and not service and not self._holds_any_unit:
            raise CellError(
                f"the type {quoted(text)} is data, but {self.table.title('quantity')!r} is not bytes. "
                "Title the column `quantity` if it is, or ignore the type with --column type=."
            )
        return service or typed_service, direction or typed_direction

    def _record(self, line: int, cells: list[str]) -> UsageRecord | Skipped:
        answer, start, time, number, count, service, direction, caller, roaming = self._usage_cells(cells)
        id, account, line_name, plan, trunk, end, on_net, disposition, kind, zone = self._label_cells(cells)
        if disposition and is_unanswered(disposition, self._disposition_title):
            return Skipped(line, UNANSWERED)
        if kind:
            if is_unanswered(kind):
                return Skipped(line, UNANSWERED)
            service, direction = self._typed(kind, service, direction)
        account, plan = account and _label(account), plan.strip()
        if service != "call":
            is_message = not service and not count.strip() and self._text_cell(cells)
            service = "sms" if is_message else word("service", service)
        if self.times_by_end:
            if service != "call":
                raise CellError(f"the file has no quantity for this {service}. Give --column quantity=TITLE.")
            quantity = 0
        elif count.isdecimal() and len(count) < (7 if service != "data" else 15) and self._in_plain_units:
            quantity = int(count)
        else:
            quantity = self._quantity(count, service, cells)
            if quantity > (limit := MAX_QUANTITY[service]):
                raise CellError(f"the quantity {quoted(count)} is over the limit of {limit:,}.")
        if answer and (answer := answer.strip()) and answer != "0" and answer not in NULLS:
            start = answer
        elif quantity == 0 and self._logs_answers and service == "call":
            return Skipped(line, UNANSWERED)
        elif time and ":" not in (day := _MIDNIGHT.sub("", start.strip())) and not _EPOCH_TIME.fullmatch(day):
            start = f"{day} {time.strip()}"
        start_us = self.moment_us(start.strip(), "start", account, plan, zone)
        if direction != "out":
            direction = word("direction", direction)
            if direction == INTERNAL and not self._is_switch_file:
                return Skipped(line, INTERNAL)
        if not (number.isascii() and number.removeprefix("+").isdigit()):
            number = parse_phone(number)
            if not number and service != "data" and direction == "out" and not self._is_switch_file:
                raise CellError("the number is empty.")
        if self._lrn_at is not None and (lrn := cells[self._lrn_at].strip()) and lrn not in NULLS:
            number = f"{number};rn={parse_phone(lrn, 'lrn')}"
        if caller in NULLS:
            caller = ""
        usage = Usage(
            start_us, number, quantity, service, direction, caller and parse_phone(caller, "caller"),
            roaming and self._visited.code(roaming), on_net and word("on_net", on_net),
        )  # fmt: skip
        end_us = self.moment_us(end.strip(), "end", account, plan, zone) if end and self._has_date(end) else 0
        if self.times_by_end:
            end_us = end_us or self._end_by_clock_us(start, end, start_us, (account, plan, zone))
            usage.quantity = started_seconds(start_us, end_us)
            if end_us < start_us or usage.quantity > MAX_QUANTITY["call"]:
                raise CellError(f"the end {quoted(end)} is before the start, or over a year after it.")
        return UsageRecord(
            line,
            usage,
            _label(id),
            account,
            line_name and _label(line_name),
            plan,
            trunk and _label(trunk),
            end_us,
        )

    def _end_by_clock_us(self, start: str, end: str, start_us: int, place: tuple[str, str, str]) -> int:
        """An end that is only a time of day is on the start's day, or else on the next."""
        day, found = _CLOCK.subn("", start.strip())
        if not found or ":" not in end:
            raise CellError("the row has no end, and the file no duration.")
        end_us = self.moment_us(f"{day} {end.strip()}", "end", *place)
        return end_us + DAY_US if end_us < start_us else end_us

    @staticmethod
    def _has_date(text: str) -> bool:
        """An end that is only a time of day adds nothing to the start and the duration."""
        if text in NULLS:
            return False
        return len(text) > 12 or not re.fullmatch(r"0?|[0-9]{1,2}:[0-9:]+ ?([AP]M)?", plain(text))

    def entry(self, line: int, cells: list[str]) -> Entry:
        cells.append("")  # what `picker` takes for a field that the file lacks
        try:
            return self._record(line, cells)
        except RaterError as error:
            return Skipped(line, "totals or comments") if is_remark(cells) else Problem(line, str(error))

    def entries(self, block: Block) -> list[Entry]:
        entry, dialling = self.entry, self.options.dialling
        entries = [row if isinstance(row, Problem) else entry(*row) for row in self.table.block_rows(block)]
        if dialling:
            for record in entries:
                if isinstance(record, UsageRecord):
                    redial(record.usage, dialling)
        return entries


def redial(usage: Usage, dialling: Dialling) -> None:
    """Put the numbers that were sent to a trunk in a form that a tariff reads."""
    number, mark, parameters = usage.number.partition(";")
    usage.number = dialling.number(number) + mark + parameters
    usage.caller = dialling.caller(usage.caller)


def proves_e164(sent: str, dialled: str) -> bool:
    """Whether the dialplan turned `dialled` into `sent`, an international number with no `+`."""
    if not sent.isdigit() or sent[0] == "0" or len(sent) < 7:
        return False
    national = dialled[1:] if dialled[:1] == "0" else ""
    return dialled in (f"+{sent}", f"00{sent}", f"011{sent}") or (
        sent.endswith(national) and 0 < len(sent) - len(national) <= 3
    )
