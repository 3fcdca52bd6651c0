"""AMI events in, legs out. No I/O and no clock.

    Newchannel     a channel's own account code and number, before the dialplan changes them
    DialBegin      a leg is dialled, if it goes to a trunk or from phone to phone
    DialEnd        it is answered, or the phone forwards the call
    Hangup         it ends
    BlindTransfer  the transferer pays for what the other channel dials next
    Hold           names the transferer of an attended transfer, which has no DialBegin
    Status         a row of a listing, which the channel table compares with what we know

Threads of Asterisk race, so a leg can be dialled just before the event that says who pays for it. Such a
leg waits until that event or its own next one comes, or until `release`.
"""

import logging
from collections.abc import Callable

from rater.rating.parties import Parties
from rater.switch.asterisk.channel_table import ChannelTable
from rater.switch.asterisk.channels import Channel, Payer, Source, find_source
from rater.switch.asterisk.messages import (
    MalformedError,
    epoch_us,
    field,
    number_field,
    realign,
    split_at_events,
)
from rater.switch.asterisk.names import as_number, dahdi_group, dialled_number
from rater.switch.asterisk.pickup import needs_pick_up, pick_up
from rater.switch.legs import Leg, LegSink
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import Trunks

log = logging.getLogger(__name__)

# What the event filter in manager.conf must let through.
EVENTS = ("Newchannel", "DialBegin", "DialEnd", "Hangup", "BlindTransfer", "Hold")
# How long to wait for an event that another thread of Asterisk may be about to send.
RACE_SECONDS = 0.25
_MOST_WAITING = 1000


class Tracker:
    def __init__(self, settings: SwitchSettings, sink: LegSink) -> None:
        self.trunks = Trunks(settings)
        self.table = ChannelTable(self.trunks)
        self.skipped = 0
        self.hangups = 0
        self.untimed = 0  # answered legs whose answer or end has no time
        self.stamped_us = 0  # the last timestamp read
        self.last_dialled_us = 0
        self.unstamped = False  # the last event had none
        self.waiting: dict[str, tuple[Channel, Channel, str, int]] = {}
        self._switch = settings.name
        self._sink = sink
        self._arrived_us = 0
        handlers = (
            self._created,
            self._dialled,
            self._dial_ended,
            self._hung_up,
            self._transferred,
            self._held,
        )
        self._handlers: dict[str, Callable[[str], object]] = {
            **{f"Event: {name}": handler for name, handler in zip(EVENTS, handlers, strict=True)},
            "Event: Status": self._listed,
            "Event: CoreShowChannel": self._listed,
        }

    def feed(self, messages: list[str], arrived_us: int) -> list[str]:
        """Act on the events, and give back replies and list ends.

        `arrived_us` times the events that have no timestamp; it is 0 for a recording.
        """
        self._arrived_us = arrived_us
        handlers = self._handlers
        replies = []
        for message in messages:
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

    def release(self, channel_ids: list[str]) -> None:
        """Report those of these legs that still wait, with the payer that we know of."""
        for channel_id in channel_ids:
            if waited := self.waiting.pop(channel_id, None):
                dest, dialler, event, dialled_us = waited
                self._open(dest, dialler, find_source(dialler), event, dialled_us)

    def pick_up(self, channel: Channel, now_us: int) -> None:
        """Report what we missed of a channel that `needs_pick_up`."""
        if self.table.channels.get(channel.id) is channel and channel.row and channel.id not in self.waiting:
            self.untimed += not pick_up(channel, self.table, self._switch, self._sink, now_us)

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
        self.table.meet(event)

    def _listed(self, row: str) -> None:
        channel = self.table.listed(row)
        # A recording can hold several listings, of which only one shows the variables.
        if channel is not None and needs_pick_up(channel, row) and "\nVariable: " not in channel.row:
            channel.row = row

    def _dialled(self, event: str) -> None:
        dialled_us = self.last_dialled_us = self._time(event)
        dest = self.table.meet(event, "Dest")
        if dest is None or dest.called or dest.leg or dest.id in self.waiting:
            return
        dest.row = ""
        dialler = self.table.meet(event) if "\nUniqueid: " in event else None
        sender = None
        if dialler and dialler.forward:
            target, sender = dialler.forward
            dialler.forward = None
            if field(event, "\nDialString: ").partition("@")[0] not in target:
                sender = None  # that forward was not followed
        forwarder = sender.as_forwarder() if sender else None

        if pair := dest.pair:
            dest.called = pair.dialled = True
            pair.parent = dialler or pair.parent
            pair.after_talk = bool(dialler and dialler.transferable)
            pair.forwarder, pair.sender = forwarder, sender.name if sender else ""
            if self.waiting:
                self._release_certain()
        elif dialler is None:
            caller = number_field(event, "\nDestConnectedLineNum: ")
            self._open(dest, None, Source(None, Payer(number=caller)), event, dialled_us)
        else:
            source = find_source(dialler)
            if forwarder:
                source = Source(source.channel, forwarder)
            if source.certain or len(self.waiting) >= _MOST_WAITING:
                self._open(dest, dialler, source, event, dialled_us)
            else:
                self.waiting[dest.id] = (dest, dialler, event, dialled_us)

    def _open(
        self, dest: Channel, dialler: Channel | None, source: Source, event: str, dialled_us: int
    ) -> None:
        dial_string = field(event, "\nDialString: ")
        number = dialled_number(dial_string, dest.technology)
        code = field(event, "\nDestAccountCode: ") or field(event, "\nAccountCode: ")
        caller = number_field(event, "\nDestConnectedLineNum: ") or number_field(event, "\nCallerIDNum: ")
        if dest.dialling is None and dest.technology == "DAHDI":
            group = dahdi_group(dial_string)
            if dialling := self.trunks.find(group, "DAHDI"):
                dest.endpoint, dest.dialling = group, dialling
        number = number or as_number(field(event, "\nExten: "))

        payer = source.payer
        if dialling := dest.dialling:
            number, caller = dialling.number(number), dialling.caller(caller)
            if source.channel is None and not payer.number:
                payer = payer._replace(number=caller)  # whoever originated the call chose this caller id
        else:
            dest.number = number = number or dest.endpoint
            if source.channel is None:
                return  # the first leg of a click-to-call
            dest.called = True
            if source.channel.is_inbound:
                dest.number = source.channel.as_caller().number
                # A code that the dialplan chose for the number called is the phone's owner's too.
                dest.foreign_code = source.channel.code
            else:
                dest.foreign_code = code
            if not (dest.is_phone and source.channel.is_phone):
                return
            if dialler:
                code = field(event, "\nAccountCode: ")  # with none, the leg shows the called phone's

        dest.leg = leg = Leg(
            id=dest.id,
            switch=self._switch,
            channel=dest.name,
            origin=dialler.id if dialler else "",
            dialled_us=dialled_us,
            parties=Parties(
                trunk=dest.endpoint if dialling else "",
                number=number,
                called_endpoint="" if dialling else dest.endpoint,
                caller=caller,
                account_code=payer.account_code(code),
                endpoint=payer.endpoint,
                payer_number=payer.number,
            ),
        )
        self._sink.dialled(leg)

    def _release_certain(self) -> None:
        self.release([dest.id for dest, dialler, *_ in self.waiting.values() if find_source(dialler).certain])

    def _release_about(self, channel_id: str) -> None:
        """A waiting leg must be reported before anything else about it, or about its caller."""
        waiting = self.waiting.values()
        self.release([dest.id for dest, dialler, *_ in waiting if channel_id in (dest.id, dialler.id)])

    def _dial_ended(self, event: str) -> None:
        answered = field(event, "\nDialStatus: ") == "ANSWER"
        target = "" if answered else field(event, "\nForward: ")
        if not (answered or target):
            return
        answered_us = self._time(event)
        dest = self.table.meet(event, "Dest")
        if dest is None or dest.talked:
            return
        if self.waiting:
            self._release_about(dest.id)
        dialler = self.table.channels.get(field(event, "\nUniqueid: "))
        if target:
            if dialler:
                dialler.forward = (target, dest)
            return

        dest.talked = True
        if dialler:
            dialler.transferable = dest.transferable = True
            if dialler.pair and dialler.name.endswith(";2"):
                dialler.pair.answered_by = dest
        leg = dest.leg
        if leg is None:
            if dest.dialling or dest.row:  # we missed its DialBegin
                if dialler is None and "\nUniqueid: " in event:
                    self.table.meet(event)  # who pays
                dest.answered_us = answered_us
                dest.row = dest.row or _as_row(event)
        elif not answered_us:
            self.untimed += 1
        elif not leg.answered_us:
            leg.answered_us = answered_us
            self._sink.answered(leg)

    def _hung_up(self, event: str) -> None:
        ended_us = self._time(event)
        channel_id = field(event, "\nUniqueid: ")
        if not channel_id:
            raise MalformedError("a Hangup has no Uniqueid")
        if self.waiting:
            self._release_about(channel_id)
        channel = self.table.channels.get(channel_id)
        if channel is None:
            if self.table.is_gone(channel_id):
                return
            self.untimed += self.table.was_answered_leg(event)
        elif channel.row:
            self.pick_up(channel, self._arrived_us)
        self.table.remove(channel_id)
        self.hangups += 1
        if channel and (leg := channel.leg):
            if leg.answered_us and not ended_us:
                self.untimed += 1
                return
            # The switch's clock can be set back during a call.
            leg.ended_us = max(ended_us, leg.answered_us)
            self._sink.ended(leg)
            if leg.origin and not channel.paid_by:
                return  # otherwise it was transferred or originated, and may have asked to dial
        self._sink.caller_gone(self._switch, channel_id)

    def _transferred(self, event: str) -> None:
        if field(event, "\nResult: ") != "Success":
            return
        # Its own Hangup can come first.
        transferer_id = field(event, "\nTransfererUniqueid: ")
        transferer = self.table.meet(event, "Transferer") or self.table.just_gone(transferer_id)
        sender = field(event, "\nTransfererChannel: ")
        payer = None
        if transferer:
            transferer.sender = field(event, "\nTransfereeChannel: ")
            phone = find_source(transferer).channel if transferer.pair else transferer
            codes = field(event, "\nTransfererAccountCode: "), field(event, "\nTransfereeAccountCode: ")
            payer = phone.as_forwarder(*codes) if phone else None

        target = field(event, "\nExtension: ") + "@" + field(event, "\nContext: ")
        if pair := self.table.undialled(target, field(event, "\nTransfererLinkedid: ")):
            # A conference stays where it is, and a Local channel takes the transferer's place in it.
            pair.dialled, pair.parent, pair.forwarder, pair.sender = True, transferer, payer, sender
        elif "\nTransfereeUniqueid: " in event and (transferee := self.table.meet(event, "Transferee")):
            transferee.paid_by = payer or transferee.paid_by
            transferee.transferable, transferee.sender = False, sender
        if self.waiting:
            self._release_certain()

    def _held(self, event: str) -> None:
        if holder := self.table.meet(event):
            self.table.held(holder, field(event, "\nLinkedid: "))


def _as_row(dial_end: str) -> str:
    """The dialled channel of a DialEnd, as a listing would show it."""
    lines = [line.removeprefix("Dest") for line in dial_end.split("\r\n") if line.startswith("Dest")]
    return "\r\n".join(["", *lines, "Application: AppDial"])
