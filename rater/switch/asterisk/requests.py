"""From what the dialplan sends to the question that the charging core answers.

The arguments are the number, the trunk, and three of Asterisk's variables, each the name of a channel
that sent the call here: FORWARDERNAME, TRANSFERERNAME (an attended transfer) and BLINDTRANSFER.
"""

import asyncio
from typing import NamedTuple

from rater.rating.parties import Parties
from rater.switch.asterisk.channels import Channel, Payer, find_source
from rater.switch.asterisk.fastagi import AgiRequest
from rater.switch.asterisk.names import as_number, split_channel
from rater.switch.asterisk.tracker import RACE_SECONDS, Tracker
from rater.switch.legs import CallRequest

# The events that name the payer come over AMI, and the question can overtake them. This is the wait for
# one that is sure to come; it leaves time to decide within the dialplan's three seconds.
_DUE_SECONDS = 1.0
_LOOK_SECONDS = 0.005


class _Senders(NamedTuple):
    forwarder: str
    attended: str
    blind: str

    def are_known_to(self, channel: Channel) -> bool:
        """Whether we have seen the forward or blind transfer that the dialplan speaks of."""
        sender = self.blind or self.forwarder
        return not sender or sender in (channel.sender, channel.pair and channel.pair.sender)


def _seconds_to_wait(senders: _Senders, channel: Channel | None) -> float:
    if channel is None or not senders.are_known_to(channel):
        return _DUE_SECONDS
    if senders.attended:
        return 0  # no DialBegin follows an attended transfer
    source = find_source(channel)
    return _DUE_SECONDS if source.incomplete else RACE_SECONDS if source.maybe_transferred else 0


async def _catch_up(channel_id: str, senders: _Senders, tracker: Tracker) -> None:
    clock = asyncio.get_running_loop().time
    began = clock()
    # Polled, as signalling at every event would cost more than the few questions that wait.
    while clock() - began < _seconds_to_wait(senders, tracker.table.channels.get(channel_id)):
        await asyncio.sleep(_LOOK_SECONDS)


async def call_request(agi: AgiRequest, switch: str, tracker: Tracker, is_heard: bool = True) -> CallRequest:
    """`is_heard` says whether the switch's events are coming in, and so are worth waiting for."""
    technology, endpoint = split_channel(agi["channel"])
    senders = _Senders(agi["arg_3"], agi["arg_4"], agi["arg_5"])
    sender = senders.blind or senders.forwarder or senders.attended
    if is_heard and (sender or technology == "Local"):
        await _catch_up(agi["uniqueid"], senders, tracker)

    channel = tracker.table.channels.get(agi["uniqueid"])
    source = find_source(channel) if channel else None
    if channel and source and (not sender or (senders.are_known_to(channel) and not source.incomplete)):
        payer = source.payer
        if source.channel is None and not payer.number:
            payer = payer._replace(number=agi["callerid"])
    elif sender:
        payer = source.payer if source else Payer()
        sender_technology, sender = split_channel(sender)
        is_phone = sender_technology != "Local" and not tracker.trunks.find(sender, sender_technology)
        if is_phone and payer.endpoint != sender:
            payer = Payer(sender, foreign_code=agi["accountcode"])
    elif inbound := tracker.trunks.find(endpoint, technology):
        payer = Payer(number=inbound.caller(as_number(agi["dnid"])))
    elif technology == "Local":
        payer = Payer()  # its caller id may be an outsider's
    else:
        payer = Payer(endpoint, agi["callerid"])

    # The trunk comes as "trunk", or from FreePBX as "SIP/trunk" or "PJSIP@trunk".
    trunk_technology, _, trunk = agi["arg_2"].replace("@", "/").rpartition("/")
    dialling = tracker.trunks.find(trunk, trunk_technology) or tracker.trunks.default
    return CallRequest(
        switch=switch,
        origin=agi["uniqueid"],
        parties=Parties(
            number=dialling.number(agi["arg_1"] or agi["extension"]),
            caller=dialling.caller(agi["callerid"]),
            account_code=payer.account_code(agi["accountcode"]),
            endpoint=payer.endpoint,
            payer_number=payer.number,
        ),
    )
