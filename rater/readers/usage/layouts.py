"""The columns of usage files: their titles, and their order in the files that switches write with none."""

import re

from rater.readers.sheets.cells import mostly, squash
from rater.readers.sheets.grid import Grid
from rater.readers.sheets.header import Columns, Header
from rater.readers.sheets.titles import without_zone
from rater.readers.usage.vocabulary import NULLS

RECORD_TITLES = {
    "id": ["record id", "cdr id", "call id", "reference"],
    "account": ["accountcode", "account name"],
    "line": [],
    "plan": [],
    "trunk": ["sip_gateway_name", "gateway"],
    "answer": ["answer_uepoch", "answer_stamp", "answer_epoch", "answer time", "answered at", "connect time"],
    "start": [
        "start time", "start_stamp", "start_epoch", "started at", "started", "start date", "timestamp",
        "date time", "date and time", "call date", "date", "begin", "datum", "starttijd", "beginn",
        "startzeit", "data połączenia",
    ],
    "time": ["call time", "time of day", "tijd", "zeit", "uhrzeit", "godzina", "hour"],
    "timezone": ["tz"],
    "end": [
        "end_uepoch", "end_stamp", "end_epoch", "end time", "ended at", "end date", "ended", "stop time",
        "stop date", "disconnect time", "hangup time", "release time", "call end", "eindtijd", "endzeit",
    ],
    "number": [
        "called number", "dialled number", "dialed number", "destination_number", "dst", "called", "callee",
        "dialled", "dialed", "b number", "to", "phone number", "nummer", "gekozen nummer", "rufnummer",
        "zielrufnummer", "numer", "dialed digits", "dialled digits", "to number",
        "destination",
    ],
    "quantity": [
        "billsec", "billable seconds", "billmsec", "billable duration", "talk time", "talk duration",
        "talking", "seconds", "duration seconds",
        "duration sec", "duration s", "duration", "call duration", "duration ms", "duration minutes",
        "duration min", "minutes", "qty", "duur",
        "length", "call length", "dauer", "czas trwania",
    ],
    "text": ["sms text", "message", "body"],
    "service": [],
    "direction": ["call direction"],
    "lrn": ["rn", "routing number", "called lrn", "dialed lrn", "dst lrn"],
    "caller": [
        "caller number", "calling number", "caller_id_number", "src", "a number", "from", "ani", "caller id",
    ],
    "roaming": ["roaming country", "visited country"],
    "on_net": [],
    "disposition": ["call status", "answered", "call result", "status", "result"],
    "type": ["call type", "usage type", "record type", "soort", "typ", "art", "rodzaj"],
}  # fmt: skip
SWITCH_TITLES = {
    "channel": ["channel_name"],
    "dstchannel": ["destination channel"],
    "lastapp": [],
    "lastdata": [],
    "uniqueid": ["uuid", "xml_cdr_uuid"],
    "did": ["caller_destination"],
    "context": ["dcontext"],
    "hangup_cause": [],
    "bridge_channel": [],
    "bleg_uuid": [],
    "originating_leg_uuid": [],
    "bridge_uuid": [],
    "leg": [],
    "extension": [],
    "domain_name": [],
    "ringing": [],
}


_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9:.,]+ ?([AP]M)?", re.IGNORECASE)


class _UsageColumns(Columns):
    def meaning(self, title: str) -> tuple[str, int] | None:
        return super().meaning(title) or super().meaning(without_zone(title[:200]))

    def meaning_above(self, title: str, values: list[str]) -> tuple[str, int] | None:
        meaning = self.meaning(title)
        if not meaning or not values:
            return meaning
        field, rank = meaning
        # An `answer` of yes or no, and a `destination` that holds names, are unknown columns.
        if field in ("answer", "end", "time") or squash(title) == "destination":
            values = [value for value in values if value not in NULLS]
            if values and not any(re.search(r"[0-9]\W?[0-9]|^0$", value) for value in values):
                return None
        # A `Start time` may be only the time of day, beside a date.
        if field in ("start", "answer") and mostly(_TIME_OF_DAY.fullmatch, values):
            return "time", rank + (100 if field == "start" else 200)
        return meaning


COLUMNS = _UsageColumns(
    RECORD_TITLES | SWITCH_TITLES, required=["start|answer|time", "number", "quantity|text|end"]
)

_STAMP = r"[0-9]{5}[.,][0-9]+|\w+[-/. ]\w+[-/., ]+[0-9]{1,4}\b.*|[0-9]{4}-[0-9-]{5}T.*"
_DISPOSITION = r"ANSWERED|NO ANSWER|BUSY|FAILED|CONGESTION|CANCEL"
_SHAPES = {
    "start": re.compile(_STAMP),
    "end": re.compile(_STAMP),
    "quantity": re.compile(r"[0-9][0-9.,:]*"),
    "disposition": re.compile(_DISPOSITION, re.IGNORECASE),
    "hangup_cause": re.compile(r"[A-Z]+(_[A-Z]+)*"),
    "direction": re.compile(r"inbound|outbound"),
}
_STOCK_LAYOUTS = (
    # Asterisk's cdr_csv, then the sample mapping of its cdr_custom.
    "account caller number context - channel dstchannel lastapp lastdata start answer end - quantity "
    "disposition - uniqueid",
    "- caller number context channel dstchannel lastapp lastdata start answer end - quantity disposition - "
    "account uniqueid",
    # FreeSWITCH's templates: example (also snom and linksys), asterisk, opencdrrate.
    "- caller number context start answer end - quantity hangup_cause uniqueid bleg_uuid account",
    "account caller number context - channel bridge_channel - - start answer end - quantity hangup_cause - "
    "uniqueid",
    "uniqueid bleg_uuid direction caller number answer end quantity account - - - trunk",
)


def stock_header(grid: Grid) -> Header | None:
    """The columns of a CDR file that a switch wrote with one of its own templates."""
    for layout in _STOCK_LAYOUTS:
        index = {field: at for at, field in enumerate(layout.split()) if field != "-"}
        shapes = [(index[field], shape) for field, shape in _SHAPES.items() if field in index]
        fitting = [
            line
            for line, cells in grid.head
            if all(at < len(cells) and shape.fullmatch(cells[at].strip()) for at, shape in shapes)
        ]
        if fitting:
            # What stands above is a title only if it is too narrow to be a damaged record.
            titles = [line for line, cells in grid.head if line < fitting[0] and sum(map(bool, cells)) < 3]
            first_lines = [line for line, _ in grid.head[: len(titles)]]
            return Header(titles[-1] if titles and titles == first_lines else 0, [], index)
    return None
