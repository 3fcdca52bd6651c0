"""Makes the leg of a channel, and tells the sink what happens to it, in order and once."""

from typing import Protocol

from rater.rating.parties import Action, Parties
from rater.switch.asterisk.channels import Channel, Payer
from rater.switch.asterisk.messages import field, number_field
from rater.switch.asterisk.names import (
    as_number,
    dahdi_group,
    dialled_number,
    internal_number,
    is_generated_id,
    same_number,
)
from rater.switch.asterisk.sources import Source, as_caller
from rater.switch.asterisk.waiting import Waiting
from rater.switch.legs import Leg, LegSink
from rater.switch.pauses import WHOLE_DIGITS
from rater.switch.trunks import Trunks

# Within this, an event that tells of an answer or an end is as good as the channel's own change.
PROMPT_US = 10_000


class Live(Protocol):
    """What a connection can find out or do, and a recording cannot. Each counts in `Channel.lookups`."""

    def find_called_number(self, channel: Channel, routed_to: str = "") -> None: ...

    def find_emergency(self, dialler: Channel) -> None: ...

    def find_extension_code(self, channel: Channel) -> None: ...

    def find_redirect(self, channel: Channel) -> None: ...

    def dialled_out(self, channel: Channel, dialler: Channel | None) -> None: ...

    def emergency_answered(self, dialler: Channel) -> None: ...

    def doubt_timer(self, channel: Channel) -> None: ...


class Reports:
    def __init__(self, switch: str, sink: LegSink, trunks: Trunks) -> None:
        self.switch = switch
        self.sink = sink
        self.trunks = trunks
        self.waiting = Waiting()
        self.live: Live | None = None
        self.untimed = 0  # answered legs whose answer or end has no time

    def is_line(self, endpoint: str) -> bool:
        return self.sink.is_line(self.switch, endpoint)

    def parties(
        self, payer: Payer, number: str, caller: str, trunk: str, phone: str = "", emergency: bool = False
    ) -> Parties:
        code = payer.code
        if not code and payer.spare_code and not self.is_line(payer.endpoint):
            code = payer.spare_code
        return Parties(
            number=number,
            caller=caller,
            trunk=trunk,
            called_endpoint=phone,
            emergency=emergency,
            account_code=code,
            endpoint=payer.endpoint,
            payer_number=payer.number,
            payer_caller_id=payer.caller_id,
            action=payer.action,
        )

    def incoming(self, channel: Channel) -> Parties:
        dialling = channel.dialling or self.trunks.default
        return Parties(
            direction="in",
            number=dialling.caller(channel.number),
            caller=dialling.caller(channel.caller_id),
            trunk=channel.endpoint,
        )

    def arriving(self, channel: Channel) -> None:
        """The dialplan may yet show which number was called, or ask about the call."""
        channel.inbound = True
        self.waiting.add(channel.id, lambda: self._arrived(channel))

    def settle_arrival(self, channel: Channel) -> None:
        """The call moves on, so only a variable that we asked for is worth waiting for."""
        channel.inbound = True
        if channel.leg is None and not channel.row:
            self.waiting.add(channel.id, lambda: self._arrived(channel), lambda: not channel.lookups)

    def _arrived(self, channel: Channel) -> None:
        channel.routed = True
        channel.leg = leg = Leg(
            id=channel.id,
            switch=self.switch,
            channel=channel.name,
            dialled_us=channel.created_us,
            parties=self.incoming(channel),
        )
        self.sink.dialled(leg)
        self._answered(channel)

    def dialled(
        self, dest: Channel, dialler: Channel | None, source: Source, event: str, dialled_us: int
    ) -> None:
        """`event` is the DialBegin of a channel that is not Local."""
        dial_string = field(event, "\nDialString: ")
        caller = number_field(event, "\nDestConnectedLineNum: ") or number_field(event, "\nCallerIDNum: ")
        if dest.dialling is None and dest.technology == "DAHDI":
            group = dahdi_group(dial_string)
            if dialling := self.trunks.find(group, "DAHDI"):
                dest.endpoint, dest.dialling = group, dialling

        payer, behind = source.payer, source.channel
        if dialling := dest.dialling:
            number = dialled_number(dial_string, dest.technology) or as_number(field(event, "\nExten: "))
            number, caller = dialling.number(number), dialling.caller(caller)
        elif not (number := self._rang(dest, source, dial_string, event)):
            return
        payer = completed(payer, behind, number, caller)
        if dialling and dest.code and not (payer.code or payer.spare_code or payer.number):
            payer = payer.but(spare_code=dest.code)  # a trunk that serves one customer

        trunk, phone = (dest.endpoint, "") if dialling else ("", dest.endpoint)
        dest.leg = leg = Leg(
            id=dest.id,
            switch=self.switch,
            channel=dest.name,
            origin=dialler.id if dialler else "",
            dialled_us=dialled_us,
            parties=self.parties(payer, number, caller, trunk, phone, source.emergency),
            chosen_id=not is_generated_id(dest.id),
        )
        if source.emergency and behind:
            behind.spared_for = dest
            self.doubt_timer(behind)
        if self.live:
            self.live.dialled_out(dest, dialler)
        self.sink.dialled(leg)
        if dest.up_us:
            self.went_up(dest)

    def _rang(self, dest: Channel, source: Source, dial_string: str, event: str) -> str:
        """Note what a channel that is no trunk was rung for. Its number if that makes a leg, or else ""."""
        if not dest.is_phone:
            return ""
        is_line = self.is_line(dest.endpoint)
        number = internal_number(
            dial_string, dest.technology, dest.endpoint, field(event, "\nExten: "), is_line
        )
        behind = source.channel
        if behind and behind.is_from_outside:
            dest.number, dest.spare_code = as_caller(behind).number, source.payer.code
        else:
            dest.caller_id = dest.caller_id or number  # a phone that picks a call up keeps its own
        if behind and behind.is_phone and not dest.originated:
            return number
        # Whoever calls, a number sent to an endpoint that nobody has named may be leaving by a trunk.
        is_sent_on = (
            number != dest.endpoint and len(number) >= WHOLE_DIGITS and not same_number(number, dest.number)
        )
        return number if is_sent_on and not is_line and as_number(number) else ""

    def went_up(self, channel: Channel) -> None:
        """DialEnd follows, but only after an announcement or a subroutine, or never."""
        if channel.leg and not channel.answered_us:
            channel.answered_us = channel.up_us
            if self.live and channel.dialling:
                self.live.find_redirect(channel)
            self.waiting.add(channel.id, lambda: self._answered(channel))

    def answer(self, channel: Channel, answered_us: int) -> None:
        if not answered_us:
            self.untimed += not channel.inbound
            return
        if channel.leg is None or not channel.leg.answered_us:
            if self.live and channel.dialling and not (channel.inbound or channel.answered_us):
                self.live.find_redirect(channel)
            is_late = channel.up_us and answered_us - channel.up_us > PROMPT_US
            channel.answered_us = channel.up_us if is_late else answered_us
        if channel.leg is None:
            self.settle_arrival(channel)
        elif channel.lookups:
            self.waiting.add(channel.id, lambda: self._answered(channel), lambda: not channel.lookups)
        else:
            self.waiting.pop(channel.id, None)
            self._answered(channel)

    def _answered(self, channel: Channel) -> None:
        leg = channel.leg
        if leg and channel.answered_us and not leg.answered_us:
            leg.answered_us = channel.answered_us
            self.sink.answered(leg)

    def ended(self, channel: Channel, leg: Leg, ended_us: int) -> None:
        if leg.answered_us and not ended_us:
            self.untimed += not channel.inbound
            return
        if channel.left_us and ended_us - channel.left_us > PROMPT_US:
            ended_us = channel.left_us  # hangup handlers ran in between
        # The switch's clock can be set back during a call.
        leg.ended_us = max(ended_us, leg.answered_us)
        self.sink.ended(leg)

    def timer_lost(self, channel: Channel) -> None:
        if channel.leg and not channel.leg.ended_us:
            self.sink.timer_lost(channel.leg)
            self.doubt_timer(channel)

    def doubt_timer(self, channel: Channel) -> None:
        """Something that is about to happen may change the channel's timer."""
        if self.live and channel.leg and not channel.leg.ended_us:
            self.live.doubt_timer(channel)


def completed(payer: Payer, behind: Channel | None, number: str, caller: str) -> Payer:
    """The payer, with what the number and the caller id of the call add."""
    if payer.endpoint:
        return payer
    if behind is None and not (payer.number or payer.caller_id) and payer.action == Action.ORIGINATED:
        return payer.but(caller_id=caller)  # whoever originated the call chose it
    if behind and payer.action == Action.CALLED and same_number(payer.number, number):
        return payer.but(endpoint=behind.endpoint)  # it passes through, as from a customer's PBX
    return payer
