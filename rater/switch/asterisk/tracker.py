"""AMI events in, legs out. No I/O and no clock.

    Newchannel        a channel's own account code and number, or a call that comes in from a trunk
    DialBegin         a leg is dialled, if it goes to a trunk or from phone to phone      dials.py
    Newstate          it is answered
    DialEnd           it is answered and put through, or the phone forwards the call      dials.py
    HangupRequest     the far end has hung up
    Hangup            it ends
    BlindTransfer, AttendedTransfer, Hold, BridgeEnter                                    transfers.py
    Newexten, VarSet  an emergency call, a page, a forward by FreePBX                     dialplan.py
    Status            a row of a listing, which the channel table compares with what we know

Release 1's event filter has only Newchannel, DialBegin, DialEnd, Hangup, BlindTransfer and Hold. So the
others may only improve on what those say.
"""

import logging
from collections.abc import Callable

from rater.switch.asterisk.channel_table import ChannelTable
from rater.switch.asterisk.channels import Channel
from rater.switch.asterisk.dialplan import Dialplan
from rater.switch.asterisk.dials import Dials
from rater.switch.asterisk.messages import (
    TIMER_SET,
    MalformedError,
    epoch_us,
    field,
    realign,
    split_at_events,
)
from rater.switch.asterisk.pickup import needs_pick_up, pick_up
from rater.switch.asterisk.reports import Reports
from rater.switch.asterisk.transfers import Transfers
from rater.switch.legs import LegSink
from rater.switch.pauses import WHOLE_DIGITS
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import Trunks

log = logging.getLogger(__name__)

LOOKUP_ID = "v:"  # begins the ActionID of a Status that asks for variables, and is no listing


class Tracker:
    def __init__(self, settings: SwitchSettings, sink: LegSink) -> None:
        self.trunks = Trunks(settings)
        self.reports = Reports(settings.name, sink, self.trunks)
        self.waiting = self.reports.waiting
        self.table = ChannelTable(self.trunks, self.reports.is_line)
        self.dialplan = Dialplan(self.table, self.reports)
        self.skipped = 0
        self.hangups = 0
        self.stamped_us = 0  # the last timestamp read
        self.last_dialled_us = 0
        self.unstamped = False  # the last event had none
        self._switch = settings.name
        self._sink = sink
        self._arrived_us = 0
        self._replies: list[str] = []
        self._dials = Dials(self.table, self.reports)
        transfers = Transfers(self.table, self.reports)
        self._handlers: dict[str, Callable[[str], object]] = {
            "Event: Newchannel": self._created,
            "Event: DialBegin": self._dialled,
            "Event: Newstate": self._changed_state,
            "Event: DialEnd": self._dial_ended,
            "Event: HangupRequest": self._left,
            "Event: Hangup": self._hung_up,
            "Event: BlindTransfer": transfers.blind,
            "Event: AttendedTransfer": transfers.attended,
            "Event: BridgeEnter": transfers.bridged,
            "Event: Hold": transfers.held,
            "Event: Newexten": self.dialplan.stepped,
            "Event: VarSet": self.dialplan.variable_set,
            "Event: Status": self._listed,
            "Event: CoreShowChannel": self._listed,
        }

    def feed(self, messages: list[str], arrived_us: int) -> list[str]:
        """Act on the events, and give back replies and list ends.

        `arrived_us` times the events that have no timestamp; it is 0 for a recording.
        """
        self._arrived_us = arrived_us
        handlers = self._handlers
        replies = self._replies = []
        for message in messages:
            if message == TIMER_SET:
                continue
            if message.rfind("Event: ") != 0:  # a reply, or there may be something in front of the event
                message = self._salvage(message)
            handler = handlers.get(message[: message.find("\r")])
            if handler is None:
                if message.startswith("Response: ") or "\nEventList: " in message:
                    replies.append(message)
                continue
            try:
                handler(message)
            except MalformedError as error:
                self._skip(str(error))
            except Exception:
                # One bad event must not cost the others in this read.
                self.skipped += 1
                log.exception("an AMI event could not be handled", extra={"switch": self._switch})
        return replies

    def pick_up(self, channel: Channel, now_us: int) -> None:
        """Report what we missed of a channel that `needs_pick_up`."""
        if self.table.channels.get(channel.id) is channel and channel.row and channel.id not in self.waiting:
            pick_up(channel, self.table, self.reports, now_us)

    def _salvage(self, message: str) -> str:
        """The whole event or reply at the end of a message that has something else in front."""
        if message.startswith("Response: ") and "Event: " not in message:
            return message
        *cut_off, message = [part for part in split_at_events(realign(message)) if part] or [""]
        if cut_off:
            self._skip("it breaks off, and runs into the next event")
        elif message and not message.startswith(("Event: ", "Response: ")):
            self._skip("it is neither an event nor a reply")
        return message

    def _skip(self, why: str) -> None:
        self.skipped += 1
        if self.skipped & (self.skipped - 1) == 0:  # the 1st, 2nd, 4th...: a flood must not fill the log
            log.warning(
                "skipped a malformed AMI event",
                extra={"switch": self._switch, "why": why, "count": self.skipped},
            )

    def _time(self, event: str) -> int:
        stamp = field(event, "\nTimestamp: ")
        self.unstamped = not stamp
        if not stamp:
            return self._arrived_us
        self.stamped_us = epoch_us(stamp)
        return self.stamped_us

    def _created(self, event: str) -> None:
        self.table.created += 1
        channel = self.table.meet(event) or self.table.used_again(event)
        if channel is None or channel.announced or channel.leg:
            return
        channel.announced = True
        if channel.dialling and field(event, "\nLinkedid: ") == channel.id:
            channel.created_us = self._time(event)
            # Some drivers make an incoming channel before they let it ring.
            if channel.number or field(event, "\nChannelState: ") == "4":
                self.table.note_arrival(channel)
                self.reports.arriving(channel)
                if self.reports.live and len(channel.number) < WHOLE_DIGITS:
                    self.reports.live.find_called_number(channel)

    def _listed(self, row: str) -> None:
        if f"\nActionID: {LOOKUP_ID}" in row:
            self._replies.append(row)
            return
        channel = self.table.listed(row)
        if channel is None:
            return
        if channel.deadline_us and field(row, "\nTimeToHangup: ") == "0":
            self.reports.doubt_timer(channel)
        # A recording can hold several listings, of which only one shows the variables.
        if needs_pick_up(channel, row) and ("\nVariable: " in row or "\nVariable: " not in channel.row):
            channel.row = row

    def _dialled(self, event: str) -> None:
        self.last_dialled_us = self._time(event)
        self._dials.began(event, self.last_dialled_us)

    def _changed_state(self, event: str) -> None:
        if "\nChannelState: 6\r" not in event:
            return
        channel = self.table.channels.get(field(event, "\nUniqueid: "))
        if channel is None or channel.up_us or not (channel.dialling or channel.leg):
            return
        channel.up_us = self._time(event)
        if channel.inbound:
            if not channel.answered_us:
                self.reports.answer(channel, channel.up_us)
        elif channel.leg:
            self.reports.went_up(channel)
        elif dial := self.waiting.get(channel.id):
            self.waiting.release([dial])

    def _dial_ended(self, event: str) -> None:
        if field(event, "\nDialStatus: ") == "ANSWER":
            self._dials.answered(event, self._time(event))
        elif target := field(event, "\nForward: "):
            self._dials.forwarded(event, target)

    def _left(self, event: str) -> None:
        channel = self.table.channels.get(field(event, "\nUniqueid: "))
        if channel and channel.answered_us and not channel.left_us:
            channel.left_us = self._time(event)

    def _hung_up(self, event: str) -> None:
        ended_us = self._time(event)
        channel_id = field(event, "\nUniqueid: ")
        if not channel_id:
            raise MalformedError("a Hangup has no Uniqueid")
        if self.waiting:
            self.waiting.release_about(channel_id)
            self.waiting.release_dialled_by(channel_id)
        channel = self.table.channels.get(channel_id)
        if channel is None:
            if self.table.is_gone(channel_id):
                return
            self.reports.untimed += self.table.was_answered_leg(event)
        elif channel.row:
            self.pick_up(channel, self._arrived_us)
        self.table.remove(channel_id, ended_us)
        self.hangups += 1
        if channel is None or not self._closed(channel, event, ended_us):
            self._sink.caller_gone(self._switch, channel_id)

    def _closed(self, channel: Channel, event: str, ended_us: int) -> bool:
        """Report what its end means. True if it was a leg and no more, so cannot have asked to dial."""
        if peer := channel.peer:
            channel.peer = None
            if peer.deadline_us:
                self.reports.doubt_timer(peer)  # if it lives on, it may have been transferred
        leg = channel.leg
        if leg is None:
            return False
        if channel.inbound and not leg.answered_us and field(event, "\nChannelState: ") == "6":
            # Newstate is filtered out, and a menu or a mailbox answered.
            leg.estimated = True
            self.reports.answer(channel, leg.dialled_us)
        self.reports.ended(channel, leg, ended_us)
        return channel.called and not (channel.paid_by or channel.asked)
