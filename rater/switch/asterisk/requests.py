"""From what the dialplan sends to the question that the charging core answers.

The arguments are the number, the trunk, and three of Asterisk's variables, each the name of a channel
that sent the call here: FORWARDERNAME, TRANSFERERNAME (an attended transfer) and BLINDTRANSFER. The FreePBX
hook adds the extension that was called, and asks us to see to the leg's note.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from rater.rating.parties import Action, Parties
from rater.switch.asterisk.channels import Channel, Payer
from rater.switch.asterisk.fastagi import AgiRequest
from rater.switch.asterisk.names import as_number, split_channel
from rater.switch.asterisk.reports import completed
from rater.switch.asterisk.sources import find_source
from rater.switch.asterisk.tracker import Tracker
from rater.switch.asterisk.waiting import RACE_SECONDS
from rater.switch.legs import CallRequest
from rater.switch.pauses import without_pauses

# The events that name the payer come over AMI, and the question can overtake them. This is the wait for
# one that is sure to come; it leaves time to decide within the dialplan's three seconds.
_DUE_SECONDS = 1.0
_LOOK_SECONDS = 0.002


class Senders(NamedTuple):
    forwarder: str
    attended: str
    blind: str

    @property
    def last(self) -> str:
        return self.blind or self.forwarder or self.attended

    def are_known_to(self, channel: Channel) -> bool:
        """Whether we have seen the forward or blind transfer that the dialplan speaks of."""
        sender = self.blind or self.forwarder
        return not sender or sender in (channel.sender, channel.pair and channel.pair.sender)


def unseen_payer(
    tracker: Tracker, channel: str, senders: Senders, extension: str, code: str, caller_id: str, called: str
) -> Payer:
    """Who pays by the dialplan's own word, where we have no events to go by."""
    technology, endpoint = split_channel(channel)
    inbound = tracker.table.trunk(endpoint, technology)
    number = inbound.caller(as_number(called)) if inbound else ""
    sender_technology, sender = split_channel(senders.last)
    if sender and sender_technology != "Local" and not tracker.table.trunk(sender, sender_technology):
        is_forward = senders.last == senders.forwarder
        return Payer(Action.FORWARDED if is_forward else Action.TRANSFERRED, "", sender, number)
    if extension:
        return Payer(Action.FORWARDED, "", extension, number)
    if inbound:
        return Payer(Action.CALLED, code, "", number)
    if technology == "Local":
        return Payer(Action.DIALLED, code)  # its caller id may be an outsider's
    return Payer(Action.DIALLED, code, endpoint, "", caller_id)


async def _wait(seconds_to_wait: Callable[[], float]) -> None:
    clock = asyncio.get_running_loop().time
    began = clock()
    # Polled, as signalling at every event would cost more than the few questions that wait.
    while clock() - began < seconds_to_wait():
        await asyncio.sleep(_LOOK_SECONDS)


async def _catch_up(agi: AgiRequest, senders: Senders, tracker: Tracker) -> None:
    def seconds_to_wait() -> float:
        channel = tracker.table.channels.get(agi["uniqueid"])
        if channel is None:
            return 0 if tracker.table.is_gone(agi["uniqueid"]) else _DUE_SECONDS
        if not senders.are_known_to(channel) or channel.lookups:
            return _DUE_SECONDS
        if tracker.dialplan.is_heard and not channel.asking:
            return _DUE_SECONDS  # the steps before the question are still on their way
        if senders.attended:
            return 0  # no DialBegin follows an attended transfer
        source = find_source(channel)
        return _DUE_SECONDS if source.incomplete else RACE_SECONDS if source.maybe_transferred else 0

    await _wait(seconds_to_wait)


async def call_request(agi: AgiRequest, switch: str, tracker: Tracker, is_heard: bool = True) -> CallRequest:
    """`is_heard` says whether the switch's events are coming in, and so are worth waiting for."""
    technology, endpoint = split_channel(agi["channel"])
    senders = Senders(agi["arg_3"], agi["arg_4"], agi["arg_5"])
    # The trunk comes as "trunk", or from FreePBX as "SIP/trunk" or "PJSIP@trunk".
    trunk_technology, _, trunk = agi["arg_2"].replace("@", "/").rpartition("/")
    from_freepbx = agi["arg_7"] or (trunk_technology and tracker.dialplan.is_heard)
    is_phone = technology != "Local" and not tracker.table.trunk(endpoint, technology)
    if is_heard and (senders.last or from_freepbx or not is_phone):
        await _catch_up(agi, senders, tracker)

    channel = tracker.table.channels.get(agi["uniqueid"])
    if channel:
        channel.asking = channel.emergency = False
        channel.asked = channel.just_asked = True
        channel.watched = channel.dialling is not None
        channel.code_now, channel.wants_note = agi["accountcode"], agi["arg_7"] == "note"
        if agi["arg_6"] and not senders.last and _has_not_moved(channel):
            tracker.dialplan.calls_extension(channel, as_number(agi["arg_6"]), agi["accountcode"])
            await _wait(lambda: _DUE_SECONDS if channel.lookups else 0)
    if agi["network_script"] == "incoming":
        parties = _incoming(agi, channel, tracker)
    else:
        if channel and channel.inbound:
            tracker.reports.settle_arrival(channel)  # so that its own credit is reserved first
        parties = _outgoing(agi, channel, senders, tracker, trunk, trunk_technology)
    return CallRequest(switch=switch, origin=agi["uniqueid"], parties=parties)


def _has_not_moved(channel: Channel) -> bool:
    """The hook's extension stays on a channel for good, so it counts only for a call's first stretch."""
    source = find_source(channel)
    has_talked = channel.peer or channel.called or (channel.pair and channel.pair.after_talk)
    return not has_talked and source.payer.action in (Action.DIALLED, Action.CALLED)


def _outgoing(
    agi: AgiRequest, channel: Channel | None, senders: Senders, tracker: Tracker, trunk: str, technology: str
) -> Parties:
    found = tracker.table.trunk(trunk, technology)
    dialling = found or tracker.trunks.default
    number, caller = without_pauses(agi["arg_1"] or agi["extension"]), dialling.caller(agi["callerid"])
    # A destination with no name, or one that we cannot read, is taken for a trunk.
    phone = trunk if not found and trunk and ":" not in agi["arg_2"] and technology != "DAHDI" else ""
    sent = dialling.number(number)

    source = find_source(channel) if channel else None
    if channel and source and (not senders.last or (senders.are_known_to(channel) and not source.incomplete)):
        payer = completed(source.payer, source.channel, sent, caller)
    else:
        told = (agi["arg_6"], agi["accountcode"], agi["callerid"], agi["dnid"])
        payer = unseen_payer(tracker, agi["channel"], senders, *told)
        is_by_phone = payer.action in (Action.FORWARDED, Action.TRANSFERRED)
        if source and (not is_by_phone or source.payer.endpoint == payer.endpoint):
            payer = source.payer
    emergency = bool(source and source.emergency)
    return tracker.reports.parties(payer, sent, caller, trunk if found else "", phone, emergency)


def _incoming(agi: AgiRequest, channel: Channel | None, tracker: Tracker) -> Parties:
    if channel is None:
        technology, endpoint = split_channel(agi["channel"])
        channel = Channel("", "", technology, endpoint, tracker.table.trunk(endpoint, technology), 0)
        channel.number, channel.caller_id = as_number(agi["dnid"]), agi["callerid"]
    channel.just_asked = False
    if channel.leg is None:
        tracker.waiting.pop(channel.id, None)  # its report follows the verdict, and takes that credit over
        channel.number, channel.routed = as_number(agi["arg_1"]) or channel.number, True
    return tracker.reports.incoming(channel)
