"""The events that we need, and the few of their 150 or so headers that we read."""

import itertools
import json
import os.path
import re
from typing import Annotated
from urllib.parse import unquote

import msgspec
from msgspec import field

CREATE = "CHANNEL_CREATE"
EXECUTE = "CHANNEL_EXECUTE"
ANSWER = "CHANNEL_ANSWER"
HANGUP = "CHANNEL_HANGUP_COMPLETE"
DESTROY = "CHANNEL_DESTROY"  # repeats the times of a hangup, in case that frame was damaged
TASK_ADDED = "ADD_SCHEDULE"
HEARTBEAT = "HEARTBEAT"
DUMP = "CHANNEL_DATA"  # not sent as an event: the reply to `uuid_dump` and to `connect`

SUBSCRIBED = (CREATE, EXECUTE, ANSWER, HANGUP, DESTROY, TASK_ADDED, HEARTBEAT)
CONFERENCE, OUTCALL, ATTENDED_TRANSFER = "conference", "conference_set_auto_outcall", "att_xfer"
DIALLING_APPLICATIONS = ("bridge", ATTENDED_TRANSFER, "callcenter", "fifo", CONFERENCE, OUTCALL)
OTHER_LEG = re.compile(r"^-(bleg|both)\s")  # what `transfer` is given when a phone's keys send its peer on
FUSION_EMERGENCY = re.compile(r"^app\.lua\semergency\b")  # a step of FusionPBX's emergency routes
_TELLING_ARGUMENTS = re.compile(f"{OTHER_LEG.pattern}|{FUSION_EMERGENCY.pattern}")
# FreeSWITCH sends a subscribed event that matches any one of these. A plain call leaves 8 of its 40.
FILTERS = (
    *(("Event-Name", name) for name in (CREATE, ANSWER, HANGUP, TASK_ADDED, HEARTBEAT)),
    ("Call-Direction", "outbound"),
    *(("Application", name) for name in DIALLING_APPLICATIONS),
    ("Application-Data", f"/{_TELLING_ARGUMENTS.pattern}/"),
    # The first step after a REFER shows which account code is left over from before it.
    ("variable_sip_refer_to", "/./"),
)

_Moment = Annotated[int, msgspec.Meta(ge=0, le=7 * 10**15)]  # up to the year 2191


class Event(msgspec.Struct, kw_only=True, gc=False):
    name: str = field(name="Event-Name")
    core: str = field(name="Core-UUID", default="")
    at_us: _Moment = field(name="Event-Date-Timestamp", default=0)
    sequence: int = field(name="Event-Sequence", default=0)

    id: str = field(name="Unique-ID", default="")
    channel: str = field(name="Channel-Name", default="")
    direction: str = field(name="Call-Direction", default="")
    context: str = field(name="Caller-Context", default="")
    caller: str = field(name="Caller-Caller-ID-Number", default="")
    ani: str = field(name="Caller-ANI", default="")
    address: str = field(name="Caller-Network-Addr", default="")
    destination: str = field(name="Caller-Destination-Number", default="")
    last_destination: str = field(name="Caller-RDNIS", default="")
    routed_us: _Moment = field(name="Caller-Profile-Created-Time", default=0)
    created_us: _Moment = field(name="Caller-Channel-Created-Time", default=0)
    answered_us: _Moment = field(name="Caller-Channel-Answered-Time", default=0)
    ended_us: _Moment = field(name="Caller-Channel-Hangup-Time", default=0)
    cause: str = field(name="Hangup-Cause", default="")
    application: str = field(name="Application", default="")
    arguments: str = field(name="Application-Data", default="")
    other_destination: str = field(name="Other-Leg-Destination-Number", default="")

    account: str = field(name="variable_accountcode", default="")
    account_is_own: bool = False  # of a called phone: its directory entry set the code, and not its caller
    gateway_out: str = field(name="variable_sip_gateway_name", default="")
    gateway_in: str = field(name="variable_sip_gateway", default="")
    origin: str = field(name="variable_originating_leg_uuid", default="")
    queued_caller: str = field(name="variable_cc_member_session_uuid", default="")
    loopback_twin: str = field(name="variable_other_loopback_leg_uuid", default="")
    bonded_to: str = field(name="variable_signal_bond", default="")
    last_peer: str = field(name="variable_last_bridge_to", default="")
    user: str = field(name="variable_user_name", default="")
    domain: str = field(name="variable_domain_name", default="")
    dialled_user: str = field(name="variable_dialed_user", default="")
    dialled_domain: str = field(name="variable_dialed_domain", default="")
    invite_domain: str = field(name="variable_sip_invite_domain", default="")
    presence: str = field(name="variable_presence_id", default="")
    effective_caller: str = field(name="variable_effective_caller_id_number", default="")
    request_user: str = field(name="variable_sip_req_user", default="")
    to_user: str = field(name="variable_sip_to_user", default="")
    redirected_to: str = field(name="variable_sip_redirected_to", default="")
    redirects: str = field(name="variable_sip_redirect_count", default="")  # only on the leg that got them
    referred_to: str = field(name="variable_sip_refer_to", default="")
    referred_by: str = field(name="variable_sip_h_Referred-By", default="")
    last_transfer: str = field(name="variable_transfer_source", default="")
    transfers: str | list[str] = field(name="variable_transfer_history", default="")
    recovered: str = field(name="variable_recovered", default="")

    # Set by the dialplans of FreeSWITCH and FusionPBX on the way to an extension.
    dialled_extension: str = field(name="variable_dialed_extension", default="")
    destination_is_user: str = field(name="variable_user_exists", default="")
    forwarded_to: str = field(name="variable_forward_all_destination", default="")
    forwarded_offline_to: str = field(name="variable_forward_user_not_registered_destination", default="")

    # Set by the dialplan for us.
    paying_endpoint: str = field(name="variable_rater_endpoint", default="")
    asked_number: str = field(name="variable_rater_number", default="")
    asked_trunk: str = field(name="variable_rater_trunk", default="")
    asked_direction: str = field(name="variable_rater_direction", default="")
    status: str = field(name="variable_rater_status", default="")
    emergency: str = field(name="variable_rater_emergency", default="")

    task_id: int = field(name="Task-ID", default=0)
    task_group: str = field(name="Task-Group", default="")
    heartbeat_seconds: int = field(name="Heartbeat-Interval", default=0)


def is_dialling(event: Event) -> bool:
    return event.name == DUMP or (
        event.name == EXECUTE and event.application.lower() in DIALLING_APPLICATIONS
    )


def matters(event: Event) -> bool:
    """Leaves out what our filters do, so that a full recording and a live switch give the same legs."""
    if event.name == EXECUTE:
        return is_dialling(event) or bool(event.referred_to or _TELLING_ARGUMENTS.match(event.arguments))
    if event.name == DESTROY:
        return event.direction == "outbound"
    return event.name in (CREATE, ANSWER, HANGUP, DUMP)


class MalformedEventError(ValueError):
    pass


def _any_of(names: list[str]) -> str:
    """A pattern for these sorted names that tries each shared prefix once: four times as fast as a|b|c."""
    if len(names) == 1:
        return names[0]
    prefix = os.path.commonprefix(names)  # noqa: RUF071 (these are not paths)
    branches = itertools.groupby((name[len(prefix) :] for name in names), key=lambda rest: rest[:1])
    return f"{prefix}(?:{'|'.join(_any_of(list(rests)) for _, rests in branches)})"


_HEADERS = frozenset(header.encode_name for header in msgspec.structs.fields(Event)) - {"account_is_own"}
_PLAIN_HEADER = re.compile(rf"\n({_any_of(sorted(_HEADERS))}): ([^\n]*)")
_NAME = re.compile(rb'(?:\{\s*")?Event-Name"?:\s*"?(\w+)')
_WANTED = frozenset(name.encode() for name in (*SUBSCRIBED, DUMP))
_decode_json = msgspec.json.Decoder(Event, strict=False).decode


def is_unwanted(body: bytes) -> bool:
    """A quick look at the first header, so that most of an unfiltered stream is never parsed."""
    named = _NAME.match(body)
    return named is not None and named[1] not in _WANTED


def parse_plain(body: bytes) -> Event:
    # Only an event with a Content-Length has text of its own after the headers.
    text = body.partition(b"\nContent-Length: ")[0].decode(errors="replace")
    headers = dict(_PLAIN_HEADER.findall("\n" + text))
    for name, value in headers.items():
        if "%" in value:
            headers[name] = unquote(value)
        elif value == "_undef_":
            headers[name] = ""
    return _convert(headers, body)


def parse_json(body: bytes) -> Event:
    try:
        return _checked(_decode_json(body), body)
    except (ValueError, msgspec.MsgspecError, RecursionError):
        pass
    # FreeSWITCH passes on a caller's Latin-1 as it is, and writes an array variable as a list.
    try:
        headers = json.loads(body.decode(errors="replace"), strict=False)
    except (ValueError, RecursionError) as error:
        raise MalformedEventError(str(error)) from None
    if not isinstance(headers, dict):
        raise MalformedEventError("not an object")
    return _convert({name: _text(value) for name, value in headers.items() if name in _HEADERS}, body)


def parse_dump(body: bytes) -> Event | None:
    """The channel in a reply to `uuid_dump`, or None if the reply is anything else."""
    named = _NAME.match(body)
    if named is None or named[1] != DUMP.encode():
        return None
    return parse_json(body) if body.startswith(b"{") else parse_plain(body)


def _text(value: object) -> str:
    text = "ARRAY::" + "|:".join(map(str, value)) if isinstance(value, list) else str(value or "")
    return text.encode(errors="replace").decode()


def _convert(headers: dict[str, str], body: bytes) -> Event:
    try:
        return _checked(msgspec.convert(headers, Event, strict=False), body)
    except msgspec.ValidationError as error:
        raise MalformedEventError(str(error)) from None


def _checked(event: Event, body: bytes) -> Event:
    if event.name.startswith("CHANNEL_") and not (event.id and event.channel and event.direction):
        raise MalformedEventError("a channel event that names no channel")
    if event.dialled_user and event.account:
        # Variables are listed in the order in which they were last set, and an exported one is set first.
        event.account_is_own = (
            body.rfind(b"variable_accountcode") > body.rfind(b"variable_originate_endpoint") > 0
        )
    return event
