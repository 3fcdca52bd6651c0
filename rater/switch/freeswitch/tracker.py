"""Follows channels through their events, and reports the legs among them. No I/O and no clock.

A leg's own events give its number and times, but not who pays: that is known from the channel that
dialled it, as it was when it began to dial. Events of different channels can overtake each other, so a
leg is *held* until what it needs has come, and then reported with all that has happened to it. It is held
once more at its answer, if only then it shows where it went or whom it is for.
"""

import copy
import logging
import re
from collections import OrderedDict
from collections.abc import Iterable

from rater.rating.parties import Action, Parties
from rater.switch.freeswitch.channels import Channel, Handover, Payer, new_channel
from rater.switch.freeswitch.events import ANSWER, CREATE, DESTROY, EXECUTE, HANGUP, OTHER_LEG, Event, matters
from rater.switch.freeswitch.held import Held
from rater.switch.freeswitch.orphans import Orphans
from rater.switch.freeswitch.payers import Directory, NotYetError, Payers, with_payer
from rater.switch.freeswitch.routes import Kind, Routes
from rater.switch.legs import Leg, LegSink
from rater.switch.pauses import without_pauses
from rater.switch.settings import SwitchSettings

log = logging.getLogger(__name__)

MOST_CHANNELS = 100_000
MOST_ENDED = 20_000  # remembered, to know repeated events, and parents that ended before their child showed
MOST_HELD = 10_000
MOST_REFUSALS = 20  # of one caller's legs, after which its route is taken to be a loop

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class Tracker:
    def __init__(self, settings: SwitchSettings, sink: LegSink, directory: Directory | None = None) -> None:
        """Whoever gives a `directory` calls `wake` with each endpoint that it has found out about."""
        self.routes = Routes(settings, lambda endpoint: sink.is_line(settings.name, endpoint))
        self.channels: OrderedDict[str, Channel] = OrderedDict()  # those that are up
        self.held = Held()
        self.since_us = 0  # when we began to listen
        self._switch = settings.name
        self._sink = sink
        self._ended: OrderedDict[str, Channel] = OrderedDict()
        self._orphans = Orphans()
        self._payers = {
            patient: Payers(self.routes, self._find, directory, patient) for patient in (True, False)
        }

    def handle(self, event: Event) -> None:
        if not matters(event):
            return
        self.since_us = self.since_us or event.at_us
        channel = self.channels.get(event.id)
        if channel is None:
            ended = self._ended.get(event.id)
            # An id that the dial string chose can come again.
            if ended is not None and event.created_us <= max(ended.ended_us, ended.created_us):
                return
            channel = self._add(event)
        recovered = event.recovered and event.created_us > channel.state.created_us
        channel.update(event)
        self._orphans.note(channel, event)
        if event.name == ANSWER and not channel.answered_us:
            channel.answered_us = event.at_us
        elif event.name in (HANGUP, DESTROY):
            self._end(channel, event)
        elif event.name == EXECUTE and OTHER_LEG.match(event.arguments):
            self._note_keyed_transfer(event)

        self._advance(channel)
        self.wake(channel.id)
        if channel.outbound:
            self.wake(channel.parent_id)
        if channel.ended_us and not (channel.leg and channel.outbound):
            self._sink.caller_gone(self._switch, channel.id)
        elif recovered and channel.leg and not channel.ended_us:
            self._sink.timer_lost(channel.leg)

    def wake(self, awaited: str) -> None:
        """Report the channels that were waiting for this channel or user, and those waiting for them."""
        keys = [awaited]
        while keys:
            for channel in self.held.waiting_for(keys.pop()):
                if self._advance(channel):
                    keys += (channel.id, channel.parent_id)

    def release(self, channel: Channel) -> None:
        """Wait no longer for what this held channel needs, and report it with what is known."""
        for held in self.held.ancestors_first(channel):
            if held.id in self.held:
                self._advance(held, patient=False)
                self.wake(held.id)

    def forget(self, channel_ids: Iterable[str]) -> list[Leg]:
        """Drop channels that are gone with no hangup. Gives their legs, of which no end was reported."""
        legs = []
        for channel_id in list(channel_ids):
            for held in (self.held.get(channel_id), *self.held.waiting_for(channel_id)):
                if held is not None:
                    self.release(held)
            channel = self.channels.pop(channel_id, None)
            if channel is None:
                continue
            self._orphans.forget(channel)
            if parent := self._find(channel.parent_id):
                parent.children = [child for child in parent.children if child is not channel]
            if not (channel.leg and channel.outbound):
                self._sink.caller_gone(self._switch, channel_id)
            if channel.leg:
                legs.append(channel.leg)
        return legs

    def forget_all(self) -> list[Leg]:
        return self.forget([*self.held, *self.channels])

    def has_ended(self, channel_id: str) -> bool:
        return channel_id in self._ended and channel_id not in self.channels

    def parties_for(self, question: Event, patient: bool) -> Parties:
        """The call that the channel in `question` asks about. If `patient`, may raise NotYetError."""
        known = self.channels.get(question.id)
        channel = copy.copy(known) if known else new_channel(question, self.routes.far_end(question))
        if question.asked_direction == "in":
            return channel.far_end.parties or Parties(direction="in")
        channel.update(question)
        if channel.dialled_for is None:
            self._find_payer(channel, patient)
        trunks = self.routes.trunks
        dialling = trunks.find(question.asked_trunk, "sofia") or trunks.default
        number = dialling.number(without_pauses(question.asked_number or question.destination))
        parties = Parties(number=number, caller=dialling.caller(question.effective_caller or question.caller))
        return with_payer(parties, self._payers[patient].of_dialler(channel, number), channel.passes(number))

    def refuse(self, leg: Leg) -> bool:
        """Note that the leg is refused, and say whether its caller must be ended too.

        That is so if it has nobody else ringing or talking, unless somebody else sent it to this leg:
        then its route may go on to a desk.
        """
        if channel := self._find(leg.id):
            channel.refused = True
        parent = self._find(leg.origin)
        if leg.origin == leg.id or (channel and not channel.first.origin):
            return False
        if parent and leg.parties.action not in (Action.DIALLED, Action.ORIGINATED):
            parent.refusals += 1
            if parent.refusals < MOST_REFUSALS:
                return False
        held = (other for other in self.held.values() if other.parent_id == leg.origin)
        return all(other.refused or other.ended_us for other in (*(parent.children if parent else ()), *held))

    def _find(self, channel_id: str) -> Channel | None:
        return self.channels.get(channel_id) or self._ended.get(channel_id)

    def _add(self, event: Event) -> Channel:
        if len(self.channels) >= MOST_CHANNELS:
            log.warning("too many channels with no hangup; forgetting one", extra={"switch": self._switch})
            self.forget([next(iter(self.channels))])
        if earlier := self.held.get(event.id):
            self.release(earlier)
        channel = self.channels[event.id] = new_channel(event, self.routes.far_end(event))
        return channel

    def _end(self, channel: Channel, event: Event) -> None:
        channel.ended_us = max(event.ended_us or event.at_us, channel.answered_us, channel.created_us, 1)
        channel.estimated = not event.ended_us
        self._orphans.forget(channel)
        del self.channels[channel.id]
        self._ended[channel.id] = channel
        if len(self._ended) > MOST_ENDED:
            self._ended.popitem(last=False)

    def _note_keyed_transfer(self, event: Event) -> None:
        if event.application == "transfer" and (
            other := self.channels.get(event.bonded_to or event.last_peer)
        ):
            target = "".join(event.arguments.split()[1:2])
            other.hand_over(
                Handover(event.id, Action.TRANSFERRED, event.sequence, target), other.state.account
            )

    def _advance(self, channel: Channel, patient: bool = True) -> bool:
        """Report what is new of a channel, or hold it. Says whether it got further than it was."""
        was_unknown = channel.dialled_for is None
        try:
            if was_unknown:
                self._adopt(channel, self._find_payer(channel, patient))
            if channel.outbound and (parent := self._find(channel.parent_id)):
                parent.note_child(channel)
            if channel.answered_us and channel.outbound and not (channel.leg and channel.leg.answered_us):
                self._review(channel, patient)
        except NotYetError as pending:
            self.held.add(channel, pending.awaited)
            if len(self.held) > MOST_HELD:
                self.release(next(iter(self.held.values())))
            return was_unknown and channel.dialled_for is not None
        was_held = self.held.remove(channel)
        if leg := channel.leg:
            if channel.answered_us and not leg.answered_us:
                leg.answered_us = channel.answered_us
                self._sink.answered(leg)
            if channel.ended_us and not leg.ended_us:
                leg.ended_us, leg.estimated = channel.ended_us, channel.estimated
                self._sink.ended(leg)
        return was_held

    def _find_payer(self, channel: Channel, patient: bool) -> Channel | None:
        """Settle who the channel was dialled for, and give its parent."""
        if not channel.outbound and channel.kind is not Kind.RELAY:
            channel.dialled_for = Payer()
            return None
        parent = self._find(channel.parent_id) if channel.parent_id else self._orphans.cause(channel)
        if patient and channel.parent_id and not _has_caught_up(parent, channel):
            raise NotYetError(channel.parent_id)
        if parent is None and channel.parent_id:
            # Whom it talks to is its caller, once a loopback pair has dropped out.
            other = self._find(channel.state.bonded_to)
            parent = other if other and not other.outbound else None
        channel.emergency = channel.first.emergency == "true" or bool(
            parent and (parent.passes(channel.far_end.number) if channel.outbound else parent.emergency)
        )
        channel.dialled_for = self._payers[patient].of_child(channel, parent)
        channel.parent_account = parent.state.account if parent else ""
        return parent

    def _adopt(self, channel: Channel, parent: Channel | None) -> None:
        if parent is not None and channel.outbound:
            channel.parent_id = channel.parent_id or parent.id
            parent.children.append(channel)
            parent.note_extension(channel.far_end.endpoint.partition("@")[0])
            if channel.emergency and not parent.emergency_number:
                parent.emergency_number = channel.far_end.number or channel.far_end.endpoint
                parent.emergency_route = parent.state.last_transfer
        elif parent is not None:
            parent.second_half = channel
        self._report_parties(channel)

    def _review(self, channel: Channel, patient: bool) -> None:
        """Before an answer is reported: did it answer elsewhere, and has an orphan shown whom it is for?"""
        payer, payers = channel.dialled_for or Payer(), self._payers[patient]
        if channel.state.redirects and channel.redirected_by is None and channel.far_end.parties:
            channel.redirected_by = channel.far_end
            channel.far_end = self.routes.redirected(channel.far_end, channel.state.redirected_to)
        if channel.redirected_by:
            payer = payers.of_redirect(channel, payer)
        elif channel.kind is Kind.TO_OUTSIDE and (orphan := self._orphan_behind(channel)):
            payer = payers.of_orphan(orphan, self._orphans.cause(orphan), payer)
        else:
            return
        channel.dialled_for = payer
        self._report_parties(channel)

    def _orphan_behind(self, channel: Channel) -> Channel | None:
        """The channel itself or its loopback, if a program placed that and named no account."""
        payer = channel.dialled_for or Payer()
        if payer.account_code or payer.number or payer.endpoint.partition("@")[0]:
            return None
        second_half = self._find(channel.parent_id)
        orphan = self._find(second_half.parent_id) if second_half and not second_half.outbound else channel
        return orphan if orphan and not orphan.parent_id else None

    def _report_parties(self, channel: Channel) -> None:
        parties, payer = channel.far_end.parties, channel.dialled_for or Payer()
        # A phone that is rung from outside, or first in a click-to-call, is no leg.
        if parties is None or (channel.kind is Kind.PHONE and not payer.on_net):
            return
        if channel.outbound:
            parties = with_payer(parties, payer, channel.emergency)
        if channel.leg:
            channel.leg.parties = parties
            return
        first = channel.first
        channel.leg = Leg(
            id=channel.id,
            switch=self._switch,
            channel=first.channel,
            origin=channel.parent_id if channel.outbound else channel.id,
            parties=parties,
            dialled_us=min(channel.created_us, channel.answered_us or channel.created_us),
            picked_up=bool(first.recovered) or (first.name != CREATE and channel.created_us < self.since_us),
            chosen_id=not _UUID.fullmatch(channel.id),
        )
        self._sink.dialled(channel.leg)


def _has_caught_up(parent: Channel | None, child: Channel) -> bool:
    """Whether we have seen the parent as it was when it dialled."""
    if parent is None or parent.dialled_for is None:
        return False
    routed_number = child.first.other_destination
    return (
        not child.outbound  # the first half of a loopback pair runs no dialplan that we could be ahead of
        or (parent.dialling is not None and routed_number in ("", parent.dialling.destination))
        or parent.state.sequence > child.first.sequence
        or bool(parent.ended_us)
    )
