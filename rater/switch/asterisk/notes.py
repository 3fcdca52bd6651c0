"""The notes that the snippet leaves of each leg as it ends, from which an outage is made good.

They are kept in global variables, which `write = call` may read. Each of a fixed number of variables holds
a few notes, newest first, and is cut to what Getvar can show. We set `SETTLED` to the time up to which
we have seen every call end, and the snippet then drops the older notes as it writes.
"""

import logging

from rater.switch.asterisk.channels import Channel
from rater.switch.asterisk.connection import Session
from rater.switch.asterisk.messages import MalformedError, epoch_us
from rater.switch.asterisk.names import as_number, split_channel
from rater.switch.asterisk.requests import Senders, unseen_payer
from rater.switch.asterisk.tracker import Tracker
from rater.switch.legs import Leg
from rater.switch.pauses import without_pauses
from rater.units.times import SECOND_US

log = logging.getLogger(__name__)

SETTLED = "RATER_SETTLED"
_VARIABLES = [f"RATER_NOTES_{slot}" for slot in range(500)]
_FIELDS = 15
# A leg that has ended is booked, or safe on disk, well within this.
_BOOKING_US = 30 * SECOND_US


async def report_notes(session: Session, tracker: Tracker) -> None:
    """Report the legs that ended while we did not listen."""
    replies = [session.send("Getvar", Variable=name) for name in (SETTLED, *_VARIABLES)]
    settled, *values = [str((await session.wait(reply)).value) for reply in replies]
    settled_us = int(settled) * SECOND_US if settled.isdecimal() else 0
    legs, lost = {}, 0
    for value in values:
        *notes, cut_off = value.split("~")
        # A note begins with its end, which shows whether it was still needed.
        lost += bool(cut_off) and (len(cut_off) < len(settled) or cut_off >= settled)
        for note in notes:
            try:
                leg = read_note(note, tracker)
            except MalformedError:
                lost += 1
                continue
            if leg and leg.ended_us >= settled_us and not tracker.table.was_reported(leg.id):
                legs[leg.id] = leg
    for leg in sorted(legs.values(), key=lambda leg: leg.ended_us):
        tracker.table.remove(leg.id)
        tracker.reports.sink.ended(leg)
    if lost:
        log.warning(
            "some notes of calls that ended during the outage are lost; feed the CDR file to `rater charge`",
            extra={"switch": tracker.reports.switch, "at_least": lost},
        )


async def settle_notes(session: Session, heard_us: int) -> None:
    await session.ask("Setvar", Variable=SETTLED, Value=str((heard_us - _BOOKING_US) // SECOND_US))


def read_note(note: str, tracker: Tracker) -> Leg | None:
    """None if it is of no trunk. A leg that was never answered has no `answered_us`."""
    fields = note.split(",", _FIELDS - 1)
    if len(fields) < _FIELDS:
        raise MalformedError("a note is incomplete")
    ended, answered, began, leg_id, name, direction, number, caller = fields[:8]
    first, forwarder, attended, blind, extension, called, code = fields[8:]
    technology, endpoint = split_channel(name)
    dialling = tracker.table.trunk(endpoint, technology)
    if dialling is None or not leg_id:
        return None
    if direction == "in":
        channel = Channel(leg_id, name, technology, endpoint, dialling, 0)
        channel.number, channel.caller_id = as_number(number) or as_number(called), caller
        parties = tracker.reports.incoming(channel)
    else:
        senders = Senders(forwarder, attended, blind)
        payer = unseen_payer(tracker, first, senders, extension, code, caller, called)
        sent = dialling.number(without_pauses(number))
        parties = tracker.reports.parties(payer, sent, dialling.caller(caller), endpoint)
    ended_us = epoch_us(ended)
    answered_us = epoch_us(answered or "0")
    return Leg(
        id=leg_id,
        switch=tracker.reports.switch,
        channel=name,
        parties=parties,
        dialled_us=epoch_us(began or ended),
        answered_us=answered_us,
        ended_us=max(ended_us, answered_us),
        picked_up=True,
        # After a transfer the channel's CDR is that of the new conversation, answered as it begins.
        estimated=answered == began,
    )
