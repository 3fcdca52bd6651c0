"""A channel, and what has happened to it that decides who pays for the calls that it dials."""

import msgspec

from rater.rating.parties import Action
from rater.switch.freeswitch.events import CREATE, DUMP, EXECUTE, FUSION_EMERGENCY, Event, is_dialling
from rater.switch.freeswitch.routes import FarEnd, Kind, split_uri
from rater.switch.legs import Leg

REDIRECTED = "REDIRECTION_TO_NEW_DESTINATION"  # the hangup cause of a leg that answered with a 302
_BLIND_TRANSFER = ":bl_xfer:"  # in FreeSWITCH's history of a channel, whoever caused it
_MOST_STOPS = 8


class Payer(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    """The fields of `Parties` that say who pays."""

    account_code: str = ""
    endpoint: str = ""
    number: str = ""
    caller_id: str = ""
    action: str = ""
    on_net: bool = False  # the call comes from a phone of this switch


class Stop(msgspec.Struct, frozen=True, gc=False):
    """A destination that the dialplan has taken a channel to."""

    number: str
    sequence: int
    is_extension: bool = False  # as far as the events show


class Handover(msgspec.Struct, frozen=True, gc=False):
    """Another channel sent this one on, by a transfer or a 302."""

    by_id: str  # empty if that was before we listened
    action: str
    sequence: int
    target: str = ""


class Channel(msgspec.Struct, kw_only=True):
    id: str
    outbound: bool
    far_end: FarEnd
    first: Event
    state: Event  # the newest
    leg: Leg | None = None  # once it has been reported

    # How it came to be.
    parent_id: str = ""  # the channel that it was dialled for, or the first half of its loopback pair
    dialled_for: Payer | None = None  # None until the parent is known well enough
    parent_account: str = ""  # the parent's account code at that time
    emergency: bool = False
    redirected_by: FarEnd | None = None  # whom it was first dialled to, if another answered

    answered_us: int = 0
    answer_sequence: int = 0  # 0 if we did not see it happen
    ended_us: int = 0
    estimated: bool = False

    # What it has done since.
    dialling: Event | None = None  # as it was when it last began to dial
    stops: tuple[Stop, ...] = ()
    handover: Handover | None = None
    own_account: str = ""  # a phone's code, whatever the dialplan has set for others since
    # What these two were at the last handover. Only a later value was set for the calls that follow it.
    old_account: str = ""
    old_endpoint: str = ""
    emergency_number: str = ""  # of its first emergency call
    emergency_route: str = ""  # `last_transfer` at that time
    emergency_answered: bool = False
    in_emergency_route: bool = False  # one of FusionPBX, which is `emergency_route`

    children: list["Channel"] = []  # those it dialled that are still up
    peer: "Channel | None" = None  # the last of them to answer
    second_half: "Channel | None" = None  # of the loopback pair that this is the first half of
    child_redirected_to: str = ""  # FreeSWITCH notes a 302 on both the leg that got it and its parent
    refused: bool = False
    refusals: int = 0  # of the legs that it dialled

    @property
    def kind(self) -> Kind:
        return self.far_end.kind

    @property
    def created_us(self) -> int:
        return self.first.created_us or self.first.at_us

    def update(self, event: Event) -> None:
        if event.answered_us and not self.answered_us:
            self.answered_us = event.answered_us
            self.answer_sequence = 0 if event.name == DUMP else event.sequence
        before = self.state
        if event.core != before.core:
            if event.at_us < before.at_us:
                return
            self.stops, self.answer_sequence = (), 0  # it was recovered, and events count from 0 again
        elif event.sequence < before.sequence:
            return
        self.state = event
        if event.user and not before.user and not self.outbound:
            self._note_login(event)
        if event.referred_to and (event is self.first or _referrals(event) != _referrals(before)):
            self._note_transfer(before, split_uri(event.referred_to)[0])
        elif self.handover is None and (self.outbound or not self.own_account):
            self.own_account = event.account
        if event.application == "lua" and FUSION_EMERGENCY.match(event.arguments):
            self.in_emergency_route, self.emergency_answered = True, False
            self.emergency_route = event.last_transfer
        elif event.status != before.status and not self._is_in_emergency_route():
            self.emergency_number, self.emergency_answered = "", False
        if is_dialling(event):
            self._note_dialling(before)

    def hand_over(self, handover: Handover, old_account: str) -> None:
        self.handover, self.old_account, self.old_endpoint = handover, old_account, self.state.paying_endpoint

    def note_child(self, child: "Channel") -> None:
        """A channel that this one dialled has changed."""
        self.child_redirected_to = child.state.redirected_to or self.child_redirected_to
        if child.ended_us:
            self.children = [other for other in self.children if other is not child]
            if child.state.cause == REDIRECTED and child.first.origin:
                self.hand_over(
                    Handover(child.id, Action.FORWARDED, child.first.sequence), child.parent_account
                )
        if child.answered_us and (self.peer is None or self.peer.answered_us < child.answered_us):
            self.peer = child
            self.emergency_answered |= child.emergency

    def passes(self, number: str) -> bool:
        """Whether the dialplan has passed what this channel dials now as an emergency call.

        Release 1's snippet marks no leg, and its status stays on the caller. So that holds for the passed
        number, and for any other in the same route until one answers.
        """
        state = self.state
        if self._is_in_emergency_route():
            return not self.emergency_answered
        if state.status != "emergency" and (self.kind is not Kind.RELAY or not self.emergency):
            return False
        if self.emergency_number:
            same_route = self.emergency_route == state.last_transfer and not self.emergency_answered
            return same_route or number == self.emergency_number
        if self.first.name != CREATE and _BLIND_TRANSFER in self.first.last_transfer:
            # The status may be from before a transfer that we did not see.
            return bool(state.asked_number) and number.endswith(state.asked_number)
        return True

    def _is_in_emergency_route(self) -> bool:
        return self.in_emergency_route and self.emergency_route == self.state.last_transfer

    def _note_login(self, event: Event) -> None:
        """The dialplan has said who an unauthenticated caller is."""
        if self.kind is Kind.PHONE:
            user = f"{event.user}@{event.domain}" if event.domain else event.user
            self.far_end = msgspec.structs.replace(self.far_end, endpoint=user)
            self.own_account = self.old_account = event.account

    def _note_transfer(self, before: Event, target: str) -> None:
        event = self.state
        # A caller's first step after a REFER is sent to us. If we missed it, the one before must do.
        seen = self.outbound or (event.name == EXECUTE and not is_dialling(event))
        old = event if seen else before
        if self.handover is None and self.outbound:
            self.own_account = event.account
        by_id = event.last_peer or (self.peer.id if self.peer else self.parent_id)
        self.hand_over(Handover(by_id, Action.TRANSFERRED, event.sequence - 1, target), old.account)
        self.old_endpoint = old.paying_endpoint

    def _note_dialling(self, before: Event) -> None:
        event, last = self.state, self.dialling
        self.dialling = event
        transferred = _BLIND_TRANSFER in event.last_transfer
        if last is None or (transferred and event.last_transfer != last.last_transfer):
            handover = self.handover
            if (
                self.kind is Kind.FROM_OUTSIDE
                and last is not None
                and event.last_peer not in ("", last.last_peer, handover and handover.by_id)
            ):
                # A program moved an outside caller on, which it does for whoever was talking to them.
                self._note_transfer(before, event.destination)
            passed = event.last_destination
            sent_here = self.handover is not None and self.handover.target == event.destination
            if transferred and not sent_here and (last is None or last.destination != passed):
                forwards = event.destination in (event.forwarded_to, event.forwarded_offline_to)
                self.stops += (Stop(passed, event.sequence, forwards or passed == event.dialled_extension),)
            self.stops = (*self.stops[-_MOST_STOPS:], Stop(event.destination, event.sequence))
        if self.stops and _is_at_extension(event):
            self.note_extension(event.destination)
            if self.kind is Kind.PHONE and not self.old_account and _rings_only_desks(event):
                self.old_account = event.account  # it came with the caller, as nothing is forwarded yet

    def note_extension(self, user: str) -> None:
        if self.stops and (stop := self.stops[-1]).number == user:
            self.stops = (*self.stops[:-1], Stop(user, stop.sequence, is_extension=True))


def new_channel(event: Event, far_end: FarEnd) -> Channel:
    """Make what we can of the first event that we see of a channel, which need not be its creation."""
    outbound = event.direction == "outbound"
    channel = Channel(id=event.id, outbound=outbound, far_end=far_end, first=event, state=event)
    if outbound:
        channel.parent_id = event.origin or event.queued_caller
    elif far_end.kind is Kind.RELAY:
        channel.parent_id = event.loopback_twin
    if far_end.kind is not Kind.FROM_OUTSIDE and (event.name == CREATE or outbound or event.user):
        channel.old_account = event.account
    return channel


def _referrals(event: Event) -> tuple[str, int]:
    """Changes with each REFER, even one to the same number as the last."""
    target = f"{_BLIND_TRANSFER}{split_uri(event.referred_to)[0]}/"
    return event.referred_to, "".join(event.transfers).count(target)


def _rings_only_desks(event: Event) -> bool:
    targets = event.arguments
    return "user/" in targets and "/gateway/" not in targets and "loopback/" not in targets


def _is_at_extension(event: Event) -> bool:
    number = event.destination
    return (
        event.destination_is_user == "true"
        or number in (event.dialled_extension, event.dialled_user)
        or (f"user/{number}@" in event.arguments.replace(",", "@").replace("|", "@") + "@")
    )
