"""Legs whose beginning we missed, rebuilt from a listing and from the channel's variables.

A listing's own `Seconds` includes the ringing, so the answer time comes from the channel's CDR. The
variables are appended to the channel's row as `Variable: NAME=value`, the way `Status` shows them.
"""

from contextlib import suppress

from rater.rating.parties import Parties
from rater.switch.asterisk.channel_table import ChannelTable
from rater.switch.asterisk.channels import Channel, Payer, find_source
from rater.switch.asterisk.messages import MalformedError, epoch_us, field, number_field
from rater.switch.asterisk.names import as_number, dialled_number
from rater.switch.legs import Leg, LegSink
from rater.units.times import SECOND_US

ANSWER_TIME = "CDR(answer,u)"
DIAL_STRING = "DIALEDPEERNUMBER"
_REMOTE_URI = "CHANNEL(pjsip,remote_uri)"
_DIALLED_APPLICATIONS = ("AppDial", "AppDial2", "AppQueue")


def needs_pick_up(channel: Channel, row: str) -> bool:
    if channel.leg:
        return not channel.talked and _is_up(row)
    if channel.called:
        return False
    if channel.dialling is None:
        return channel.is_phone and _is_dialled(row) and not _is_first(row)
    if _is_dialled(row):
        return True
    # After a blind transfer or an originate, an outgoing channel runs the dialplan like an incoming
    # one, but it has no dialled number. Only PJSIP gives every incoming call one.
    has_none = "\nDNID:" in row and not field(row, "\nDNID: ")
    return has_none and (channel.technology == "PJSIP" or not _is_first(row))


def variables_wanted(channel: Channel) -> list[str]:
    wanted = [ANSWER_TIME] if _is_up(channel.row) else []
    if channel.leg is None and channel.dialling:
        if field(channel.row, "\nApplication: ") == "AppDial":
            wanted.append(DIAL_STRING)
        elif channel.technology == "PJSIP":
            wanted.append(_REMOTE_URI)
    return wanted


def pick_up(channel: Channel, table: ChannelTable, switch: str, sink: LegSink, now_us: int) -> bool:
    """Report the leg. False if it was answered and there is no telling when."""
    row, channel.row = channel.row, ""
    answered_us = channel.answered_us
    guessed = False
    if not answered_us and _is_up(row):
        with suppress(MalformedError):
            answered_us = epoch_us(_variable(row, ANSWER_TIME))
        # After a transfer the CDR is that of the new conversation. With none, we charge from now.
        guessed = not answered_us or not _is_dialled(row)
        answered_us = answered_us or now_us
        if not answered_us:
            return False

    leg = channel.leg
    is_new = leg is None
    if leg is None:
        leg = channel.leg = _rebuild(channel, row, table, switch)
        if leg is None:
            channel.called = True
            return True
        seconds = field(row, "\nSeconds: ")
        began_us = now_us - int(seconds) * SECOND_US if now_us and seconds.isdecimal() else now_us
        leg.dialled_us = min(filter(None, (began_us, answered_us)), default=0)
    leg.estimated = leg.estimated or guessed
    if is_new:
        sink.dialled(leg)
    if answered_us and not leg.answered_us:
        channel.talked = channel.transferable = True
        if origin := table.channels.get(leg.origin):
            origin.transferable = True
        leg.answered_us = answered_us
        sink.answered(leg)
    return True


def _rebuild(channel: Channel, row: str, table: ChannelTable, switch: str) -> Leg | None:
    linked_id = field(row, "\nLinkedid: ")
    first = None if _is_first(row) else table.channels.get(linked_id) or table.last_listed.get(linked_id)
    # A leg that is picked up at its hangup has often outlived its caller by a moment.
    caller = first or (None if _is_first(row) else table.just_gone(linked_id))
    source = find_source(caller) if caller else None
    payer = source.payer if source else Payer()
    leg = Leg(
        id=channel.id,
        switch=switch,
        channel=channel.name,
        origin=first.id if first else "",
        picked_up=True,
        parties=Parties(
            caller=number_field(row, "\nConnectedLineNum: "),
            account_code=field(row, "\nAccountCode: "),
            endpoint=payer.endpoint,
            payer_number=payer.number,
        ),
    )
    # Dial gives the channel the extension that was dialled as its caller id.
    extension = as_number(number_field(row, "\nCallerIDNum: "))
    if channel.dialling is None:
        if not (source and source.channel and source.channel.is_phone):
            return None
        channel.called = True
        if channel.code == source.channel.code:  # inherited, so no guide to who pays if it transfers
            channel.code, channel.foreign_code = "", channel.code
        leg.parties = leg.parties.but(called_endpoint=channel.endpoint, number=extension or channel.endpoint)
        return leg

    # Once the channel has dialled in its turn, the variable holds what it dialled.
    dial_string = _variable(row, DIAL_STRING) if _is_dialled(row) else ""
    number = dialled_number(dial_string or "/" + _variable(row, _REMOTE_URI), channel.technology)
    leg.parties = leg.parties.but(
        trunk=channel.endpoint,
        number=channel.dialling.number(number or (extension if first else "")),
        caller=channel.dialling.caller(leg.parties.caller),
    )
    leg.estimated = not number
    return leg


def _variable(row: str, name: str) -> str:
    return field(row, f"\nVariable: {name}=")


def _is_up(row: str) -> bool:
    return field(row, "\nChannelState: ") == "6"


def _is_dialled(row: str) -> bool:
    return field(row, "\nApplication: ") in _DIALLED_APPLICATIONS


def _is_first(row: str) -> bool:
    return field(row, "\nUniqueid: ") == field(row, "\nLinkedid: ")
