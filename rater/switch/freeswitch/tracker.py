"""Follows channels through their events, and reports the legs among them. No I/O and no clock.

A leg's own events give its number and times, but not who pays: that is known from the channel that
dialled it, as it was when it began to dial. Events of different channels can overtake each other, so a
leg is *held* until its parent's events have caught up, and then reported with all that has happened to it.
"""

import copy
import logging
from collections import OrderedDict
from collections.abc import Callable, Iterable

from rater.switch.freeswitch.channels import REDIRECTED, Channel, Kind, Payer, new_channel
from rater.switch.freeswitch.events import (
    ANSWER,
    CREATE,
    DESTROY,
    DIALLING_APPLICATIONS,
    DUMP,
    EXECUTE,
    HANGUP,
    Event,
)
from rater.switch.legs import Leg, LegSink
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import Trunks

log = logging.getLogger(__name__)

MOST_CHANNELS = 100_000
MOST_ENDED = 20_000  # remembered, to know repeated events, and parents that ended before their child showed
MOST_HELD = 10_000
_LONGEST_CHAIN = 100  # of held channels, each dialled by the one before; max_forwards allows 70


class Tracker:
    def __init__(
        self, settings: SwitchSettings, sink: LegSink, look_up_code: Callable[[Event], bool] | None = None
    ) -> None:
        """A phone that redirects a call pays for it, but its leg has no account code, as it never answered.

        `look_up_code` is given that leg's hangup, and says whether a call to `found_code` will follow.
        """
        self._look_up_code = look_up_code
        self.trunks = Trunks(settings)
        self.channels: OrderedDict[str, Channel] = OrderedDict()  # those that are up
        self.held: OrderedDict[str, Channel] = OrderedDict()
        self.since_us = 0  # when we began to listen
        self._switch = settings.name
        self._sink = sink
        self._ended: OrderedDict[str, Channel] = OrderedDict()
        self._held_by_parent: dict[str, list[Channel]] = {}

    def handle(self, event: Event) -> None:
        if not _matters(event):
            return
        self.since_us = self.since_us or event.at_us
        channel = self.channels.get(event.id)
        if channel is None:
            ended = self._ended.get(event.id)
            # An id that the dial string chose can come again.
            if ended is not None and event.created_us <= max(ended.ended_us, ended.created_us):
                return
            channel = self._add(event)
        channel.update(event)
        if event.name == ANSWER and not channel.answered_us:
            channel.answered_us = event.at_us
        elif event.name in (HANGUP, DESTROY):
            self._end(channel, event)

        if channel.dialled_for is not None:
            self._report(channel)
        elif channel.id not in self.held:
            self._hold_or_report(channel)
        self._wake(channel.id)
        if channel.ended_us:
            self._wake(channel.parent_id)
            if channel.leg is None:
                self._sink.caller_gone(self._switch, channel.id)

    def release(self, channel: Channel) -> None:
        """Wait no longer for this held channel's parent, and report it with what is known."""
        chain = [channel]
        while (parent := self.held.get(chain[-1].parent_id)) and len(chain) < _LONGEST_CHAIN:
            chain.append(parent)
        for held in reversed(chain):
            if held.id in self.held:
                self._unhold(held)
                self._adopt(held, self._find(held.parent_id) or self._bonded(held))
                self._wake(held.id)

    def forget(self, channel_ids: Iterable[str]) -> list[Leg]:
        """Drop channels that are gone with no hangup. Gives their legs, of which no end was reported."""
        legs = []
        for channel_id in list(channel_ids):
            for held in (self.held.get(channel_id), *self._held_by_parent.get(channel_id, ())):
                if held is not None:
                    self.release(held)
            channel = self.channels.pop(channel_id, None)
            if channel is None:
                continue
            if parent := self._find(channel.parent_id):
                parent.children = [child for child in parent.children if child is not channel]
            if channel.leg is None:
                self._sink.caller_gone(self._switch, channel_id)
            else:
                legs.append(channel.leg)
        return legs

    def forget_all(self) -> list[Leg]:
        return self.forget([*self.held, *self.channels])

    def found_code(self, channel_id: str, account_code: str) -> None:
        if channel := self._find(channel_id):
            channel.account, channel.code_awaited = account_code, False
            self._wake(channel.parent_id)

    def has_ended(self, channel_id: str) -> bool:
        return channel_id in self._ended and channel_id not in self.channels

    def payer_for(self, dump: Event) -> tuple[Payer, bool]:
        """Who would pay if the channel in `dump` dialled now, and whether late events could change that."""
        known = self.channels.get(dump.id)
        channel = copy.copy(known) if known else new_channel(dump, self._switch, self.trunks)
        channel.update(dump)
        unsure = channel.awaits_payer()
        if channel.dialled_for is None:
            unsure = unsure or not self._is_ready(channel)
            channel.adopt_payer(self._find(channel.parent_id))
        return channel.payer(), unsure

    def refuse(self, leg: Leg) -> bool:
        """Note that the leg is refused, and say whether its caller now has nobody else ringing or talking."""
        if channel := self._find(leg.id):
            channel.refused = True
        parent = self._find(leg.origin)
        siblings = (*(parent.children if parent else ()), *self._held_by_parent.get(leg.origin, ()))
        return all(sibling.refused or sibling.ended_us for sibling in siblings)

    def _find(self, channel_id: str) -> Channel | None:
        return self.channels.get(channel_id) or self._ended.get(channel_id)

    def _bonded(self, channel: Channel) -> Channel | None:
        """Whom a channel talks to, which is its caller once a loopback pair has dropped out."""
        other = self._find(channel.bonded_id)
        return other if other and not other.outbound else None

    def _add(self, event: Event) -> Channel:
        if len(self.channels) >= MOST_CHANNELS:
            log.warning("too many channels with no hangup; forgetting one", extra={"switch": self._switch})
            self.forget([next(iter(self.channels))])
        if earlier := self.held.get(event.id):
            self.release(earlier)
        channel = self.channels[event.id] = new_channel(event, self._switch, self.trunks)
        if channel.leg:
            channel.leg.picked_up = event.name != CREATE and channel.created_us < self.since_us
        return channel

    def _end(self, channel: Channel, event: Event) -> None:
        channel.ended_us = max(event.ended_us or event.at_us, channel.answered_us, channel.created_us, 1)
        channel.cause = event.cause
        if channel.kind is Kind.PHONE and event.cause == REDIRECTED:
            channel.account = ""  # if it has one, the caller exported it
            channel.code_awaited = self._look_up_code is not None and self._look_up_code(event)
        if channel.leg and not event.ended_us:
            channel.leg.estimated = True
        del self.channels[channel.id]
        self._ended[channel.id] = channel
        if len(self._ended) > MOST_ENDED:
            self._ended.popitem(last=False)

    def _is_ready(self, channel: Channel) -> bool:
        if not channel.parent_id:
            return True
        parent = self._find(channel.parent_id)
        if parent is None or parent.dialled_for is None:
            return False
        if not channel.outbound:
            return True  # the first half of a loopback pair runs no dialplan that we could be ahead of
        caught_up = (
            parent.dialling_number == channel.routed_number
            or parent.sequence > channel.first_sequence
            or bool(parent.ended_us)
            or (not channel.routed_number and parent.dialling_number is not None)
        )
        return caught_up and not parent.awaits_payer()

    def _hold_or_report(self, channel: Channel) -> None:
        if self._is_ready(channel):
            self._adopt(channel, self._find(channel.parent_id))
            return
        self.held[channel.id] = channel
        self._held_by_parent.setdefault(channel.parent_id, []).append(channel)
        if len(self.held) > MOST_HELD:
            self.release(next(iter(self.held.values())))

    def _unhold(self, channel: Channel) -> None:
        del self.held[channel.id]
        siblings = [held for held in self._held_by_parent.pop(channel.parent_id) if held is not channel]
        if siblings:
            self._held_by_parent[channel.parent_id] = siblings

    def _wake(self, parent_id: str) -> None:
        """Report the channels that were waiting for this parent, and those waiting for them."""
        if parent_id not in self._held_by_parent:
            return
        parent_ids = [parent_id]
        while parent_ids:
            for channel in self._held_by_parent.get(parent_ids.pop(), ()):
                if self._is_ready(channel):
                    self._unhold(channel)
                    self._adopt(channel, self._find(channel.parent_id))
                    parent_ids.append(channel.id)

    def _adopt(self, channel: Channel, parent: Channel | None) -> None:
        payer = channel.adopt_payer(parent)
        if parent is not None and channel.outbound:
            parent.children.append(channel)
        elif parent is not None:
            parent.second_half = channel
        if channel.kind is Kind.PHONE and not payer.on_net:
            channel.leg = None  # an incoming call, or the first leg of a click-to-call
        if leg := channel.leg:
            leg.parties = leg.parties.but(
                account_code=payer.account_code, endpoint=payer.endpoint, payer_number=payer.number
            )
            self._sink.dialled(leg)
        self._report(channel)

    def _report(self, channel: Channel) -> None:
        if channel.outbound and (parent := self._find(channel.parent_id)):
            parent.note_child(channel)
        leg = channel.leg
        if leg is None:
            return
        if channel.answered_us and not leg.answered_us:
            leg.answered_us = channel.answered_us
            self._sink.answered(leg)
        if channel.ended_us:
            leg.ended_us = channel.ended_us
            self._sink.ended(leg)


def _matters(event: Event) -> bool:
    """Leaves out what our filters do, so that a full recording and a live switch give the same legs."""
    if event.name == EXECUTE:
        return event.application.lower() in DIALLING_APPLICATIONS
    if event.name in (ANSWER, DESTROY):
        return event.direction == "outbound"
    return event.name in (CREATE, HANGUP, DUMP)
