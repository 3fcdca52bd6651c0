"""Legs whose beginning we missed, rebuilt from a listing and from the channel's variables.

A listing's own `Seconds` includes the ringing, so the answer time comes from the channel's CDR. The
variables are appended to the channel's row as `Variable: NAME=value`, the way `Status` shows them.
"""

from contextlib import suppress

from rater.rating.parties import Action
from rater.switch.asterisk.channel_table import ChannelTable
from rater.switch.asterisk.channels import Channel, Payer
from rater.switch.asterisk.messages import MalformedError, epoch_us, field, number_field
from rater.switch.asterisk.names import as_number, dialled_number, uri_number
from rater.switch.asterisk.reports import Reports
from rater.switch.asterisk.sources import find_source
from rater.switch.legs import Leg
from rater.units.times import SECOND_US

ANSWER_TIME = "CDR(answer,u)"
DIAL_STRING = "DIALEDPEERNUMBER"
EMERGENCY = "RATER_EMERGENCY"
# What `was_passed` reads. A listing asks for them.
MARKS = f"{EMERGENCY},EMERGENCYROUTE,RATER_VERDICT,RATER_WHEN_DOWN"
TO_HEADER = {"PJSIP": "CHANNEL(pjsip,local_uri)", "SIP": "SIP_HEADER(To)"}
_REMOTE_URI = "CHANNEL(pjsip,remote_uri)"
_DIALLED_APPLICATIONS = ("AppDial", "AppDial2", "AppQueue")
_UNSET = "(null)"


def was_passed(row: str) -> bool:
    """Whether a channel's `MARKS` say that the dialplan passed its call as an emergency call."""
    if f"\nVariable: {EMERGENCY}=" not in row:
        return False
    if (mark := _variable(row, EMERGENCY)) != _UNSET:
        return bool(mark)
    if _variable(row, "EMERGENCYROUTE") == "YES":
        return True
    if field(row, "\nContext: ").startswith("rater-"):
        return False  # it is asking just now
    # Release 1's snippet leaves an empty verdict, and otherwise goes on with one only if it is set to allow.
    return _variable(row, "RATER_VERDICT") == "" and _variable(row, "RATER_WHEN_DOWN") in (_UNSET, "refuse")


def needs_pick_up(channel: Channel, row: str) -> bool:
    if channel.leg:
        return not channel.answered_us and _is_up(row)
    if not (channel.announced or channel.called) and was_passed(row):
        channel.emergency = True
    if channel.called or channel.originated or (channel.inbound and channel.announced):
        return False
    if channel.dialling is None:
        return channel.is_phone and _is_dialled(row) and not _is_first(row)
    if _is_dialled(row):
        return True
    # After a blind transfer or an originate, an outgoing channel runs the dialplan like an incoming
    # one, but it has no dialled number. Only PJSIP gives every incoming call one.
    has_none = "\nDNID:" in row and not field(row, "\nDNID: ")
    if has_none and (channel.technology == "PJSIP" or not _is_first(row)):
        return True
    channel.inbound = _is_first(row) or bool(field(row, "\nDNID: "))
    return channel.inbound


def variables_wanted(channel: Channel) -> list[str]:
    wanted = [ANSWER_TIME] if _is_up(channel.row) else []
    if channel.leg or not channel.dialling:
        return wanted
    if channel.inbound:
        if not channel.number and channel.technology in TO_HEADER:
            wanted.append(TO_HEADER[channel.technology])
    elif field(channel.row, "\nApplication: ") == "AppDial":
        wanted.append(DIAL_STRING)
    elif channel.technology == "PJSIP":
        wanted.append(_REMOTE_URI)
    return wanted


def pick_up(channel: Channel, table: ChannelTable, reports: Reports, now_us: int) -> None:
    row, channel.row = channel.row, ""
    answered_us = channel.answered_us or channel.up_us
    guessed = False
    if not answered_us and _is_up(row):
        with suppress(MalformedError):
            answered_us = epoch_us(_variable(row, ANSWER_TIME))
        # After a transfer the CDR is that of the new conversation. With none, we charge from now.
        guessed = not answered_us or not (channel.inbound or _is_dialled(row))
        answered_us = answered_us or now_us
        if not answered_us:
            reports.untimed += not channel.inbound
            return

    leg = channel.leg
    is_new = leg is None
    if leg is None:
        leg = channel.leg = _rebuild(channel, row, table, reports)
        channel.called = not channel.inbound
        channel.emergency &= channel.inbound  # a dialled channel's mark is not for what it dials
        if leg is None:
            return
        seconds = field(row, "\nSeconds: ")
        began_us = now_us - int(seconds) * SECOND_US if now_us and seconds.isdecimal() else now_us
        leg.dialled_us = min(filter(None, (began_us, answered_us)), default=0)
    leg.estimated = leg.estimated or guessed
    if is_new:
        reports.sink.dialled(leg)
    if answered_us and not leg.answered_us:
        channel.talked = channel.transferable = True
        if origin := table.channels.get(leg.origin):
            origin.transferable, origin.emergency = True, False
            origin.peer, channel.peer = channel, origin
        leg.answered_us = channel.answered_us = answered_us
        reports.sink.answered(leg)


def _rebuild(channel: Channel, row: str, table: ChannelTable, reports: Reports) -> Leg | None:
    leg = Leg(id=channel.id, switch=reports.switch, channel=channel.name, picked_up=True)
    if channel.inbound:
        channel.number = channel.number or uri_number(_variable(row, TO_HEADER.get(channel.technology, "")))
        leg.parties = reports.incoming(channel)
        return leg

    linked_id = field(row, "\nLinkedid: ")
    first = None if _is_first(row) else table.channels.get(linked_id) or table.last_listed.get(linked_id)
    # A leg that is picked up at its hangup has often outlived its caller by a moment.
    caller = first or (None if _is_first(row) else table.just_gone(linked_id))
    source = find_source(caller) if caller else None
    code = field(row, "\nAccountCode: ")
    payer = (source.payer if source else Payer(Action.ORIGINATED)).but(code=code)
    leg.origin = first.id if first else ""
    # Dial gives the channel the extension that was dialled as its caller id.
    extension = as_number(number_field(row, "\nCallerIDNum: "))
    caller_id = number_field(row, "\nConnectedLineNum: ")
    channel.inherited = (code,)
    if channel.dialling is None:
        if not (source and source.channel and source.channel.is_phone):
            return None
        if channel.code == source.channel.code:  # inherited, so no guide to who pays if it transfers
            channel.code = ""
        leg.parties = reports.parties(payer, extension or channel.endpoint, caller_id, "", channel.endpoint)
        return leg

    # Once the channel has dialled in its turn, the variable holds what it dialled.
    dial_string = _variable(row, DIAL_STRING) if _is_dialled(row) else ""
    number = dialled_number(dial_string or "/" + _variable(row, _REMOTE_URI), channel.technology)
    leg.estimated = not number
    leg.parties = reports.parties(
        payer,
        channel.dialling.number(number or (extension if first else "")),
        channel.dialling.caller(caller_id),
        channel.endpoint,
        emergency=channel.emergency or bool(source and source.emergency),
    )
    if leg.parties.emergency and first:
        first.spared_for = channel
    return leg


def _variable(row: str, name: str) -> str:
    return field(row, f"\nVariable: {name}=")


def _is_up(row: str) -> bool:
    return field(row, "\nChannelState: ") == "6"


def _is_dialled(row: str) -> bool:
    return field(row, "\nApplication: ") in _DIALLED_APPLICATIONS


def _is_first(row: str) -> bool:
    return field(row, "\nUniqueid: ") == field(row, "\nLinkedid: ")
