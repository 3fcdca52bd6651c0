"""One row of any usage file to a record. A switch's rows are sifted further by its own module."""

import re
from collections.abc import Callable, Sequence
from datetime import tzinfo
from decimal import Decimal
from functools import lru_cache
from operator import itemgetter
from typing import Any

from rater.errors import RaterError
from rater.pricing import sms
from rater.pricing.usage import Usage
from rater.rating import MAX_QUANTITY
from rater.sheets.blocks import Block, Problem
from rater.sheets.cells import CellError, parse_phone, plain, quoted
from rater.sheets.dates import local_us
from rater.sheets.header import squash
from rater.sheets.table import Table, is_remark
from rater.sheets.writing import unguarded
from rater.times import to_us
from rater.usage.record import Dialling, Entry, Skipped, UsageOptions, UsageRecord

UNANSWERED = "not answered"

_WORDS = {
    "service": {
        "call": ("", "calls", "voice", "audio", "gesprek", "anruf"),
        "sms": ("text",),
        "mms": (),
        "data": ("internet", "gprs", "daten", "dane"),
    },
    "direction": {
        "out": ("", "outbound", "outgoing", "mo", "uit", "uitgaand", "ausgehend", "wychodzace"),
        "in": ("inbound", "incoming", "mt", "inkomend", "eingehend", "przychodzace"),
    },
    "on_net": {"": ("no", "false", "0"), "network": ("yes", "true", "1"), "fixed": (), "mobile": ()},
}
_EPOCH_TIME = re.compile(r" *[0-9]{9,}(\.[0-9]+)? *")
_NOT_ANSWERED = re.compile(r"no ?answer|not answered|unanswered|busy|failed|congestion|cancel+(ed)?|missed")


@lru_cache(maxsize=1024)
def _word(field: str, text: str) -> str:
    for word, others in _WORDS[field].items():
        if squash(text) in (word, *others):
            return word
    raise CellError(
        f"the {field} {quoted(text)} is unknown. Write {' or '.join(filter(None, _WORDS[field]))}; "
        f"if the column means something else, leave it out with --column {field}=."
    )


@lru_cache(maxsize=1024)
def _country(text: str) -> str:
    code = squash(text).upper()
    if code and not (len(code) == 2 and code.isascii() and code.isalpha()):
        raise CellError(
            f"the roaming country {quoted(text)} is not a code. Write it like BE, or leave it empty."
        )
    return code


def _unit_seconds(title: str) -> int | Decimal:
    if re.search(r"(?<![a-z])(ms|millisec\w*)\b|billmsec", title, re.IGNORECASE):
        return Decimal("0.001")
    return 60 if re.search(r"(?<![a-z])min(s|utes?|uten)?\b(?!:)", title, re.IGNORECASE) else 1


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
        self._unit_seconds = _unit_seconds(table.title("quantity"))
        self._data_in_bytes = not re.search(r"(?<![a-z])[kmg]i?b\b", table.title("quantity"), re.IGNORECASE)
        self._in_plain_units = self._unit_seconds == 1 and self._data_in_bytes
        self._usage_cells = self.picker("answer start time number quantity service direction caller roaming")
        self._label_cells = self.picker("id account line plan trunk end on_net disposition")
        self._text_cell = self.picker("text")
        self._logs_answers = "answer" in self._index and bool(
            table.title("answer") or not table.header.titles
        )
        self.local_zones: set[tzinfo] = set()
        self._needs_number = not self._index.keys() & {"dstchannel", "hangup_cause", "bleg_uuid"}

    def picker(self, fields: str) -> Callable[[Sequence[str]], Any]:
        """Takes these fields from a row that `entry` has seen. One that the file lacks is empty."""
        return itemgetter(*(self._index.get(field, -1) for field in fields.split()))

    def moment_us(self, text: str, what: str, account: str, plan: str) -> int:
        moment = self._dates.moment(text, what)
        if moment.tzinfo:
            return to_us(moment)
        zone = self.options.local_zone(account, plan)
        self.local_zones.add(zone)
        return local_us(moment, zone, what)

    def _quantity(self, text: str, service: str, cells: Sequence[str]) -> int:
        text = text.strip()
        if service == "call":
            return self._numbers.seconds(text, "quantity", self._unit_seconds)
        if service == "data":
            if not self._data_in_bytes or re.search(r"[kmg]i?b$", text, re.IGNORECASE):
                raise CellError("the data is not in bytes, and a KB may be 1000 or 1024 of them. Give bytes.")
            text = re.sub(r"(?i) ?(bytes?|b)$", "", text)
        elif not text and (message := self._text_cell(cells)):
            return sms.parts(message) if service == "sms" else 1
        return self._numbers.count(text, "quantity")

    def _record(self, line: int, cells: list[str]) -> UsageRecord | Skipped:
        answer, start, time, number, count, service, direction, caller, roaming = self._usage_cells(cells)
        id, account, line_name, plan, trunk, end, on_net, disposition = self._label_cells(cells)
        if disposition and _NOT_ANSWERED.fullmatch(disposition.strip().lower()):
            return Skipped(line, UNANSWERED)
        account, plan = account and _label(account), plan.strip()
        if service != "call":
            is_message = not service and not count.strip() and self._text_cell(cells)
            service = "sms" if is_message else _word("service", service)
        if count.isdecimal() and len(count) < (7 if service != "data" else 15) and self._in_plain_units:
            quantity = int(count)
        else:
            quantity = self._quantity(count, service, cells)
            if quantity > (limit := MAX_QUANTITY[service]):
                raise CellError(f"the quantity {quoted(count)} is over the limit of {limit:,}.")
        if answer and (answer := answer.strip()) and answer != "0":
            start = answer
        elif quantity == 0 and self._logs_answers and service == "call":
            return Skipped(line, UNANSWERED)
        elif time and ":" not in start and not _EPOCH_TIME.fullmatch(start):
            start = f"{start.strip()} {time.strip()}"
        start_us = self.moment_us(start.strip(), "start", account, plan)
        if direction != "out":
            direction = _word("direction", direction)
        if not (number.isascii() and number.removeprefix("+").isdigit()):
            number = parse_phone(number)
            if not number and service != "data" and direction == "out" and self._needs_number:
                raise CellError("the number is empty.")
        usage = Usage(
            start_us, number, quantity, service, direction, caller and parse_phone(caller, "caller"),
            roaming and _country(roaming), on_net and _word("on_net", on_net),
        )  # fmt: skip
        end_us = self.moment_us(end.strip(), "end", account, plan) if end and self._has_date(end) else 0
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

    @staticmethod
    def _has_date(text: str) -> bool:
        """An end that is only a time of day adds nothing to the start and the duration."""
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
    usage.number = dialling.number(usage.number)
    usage.caller = dialling.caller(usage.caller)


def proves_e164(sent: str, dialled: str) -> bool:
    """Whether the dialplan turned `dialled` into `sent`, an international number with no `+`."""
    if not sent.isdigit() or sent[0] == "0" or len(sent) < 7:
        return False
    national = dialled[1:] if dialled[:1] == "0" else ""
    return dialled in (f"+{sent}", f"00{sent}", f"011{sent}") or (
        sent.endswith(national) and 0 < len(sent) - len(national) <= 3
    )
