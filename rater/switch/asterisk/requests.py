"""From what the dialplan sends to the question that the charging core answers.

The arguments are the number, the trunk, and the channel that forwarded or transferred the call, if any.
"""

import asyncio

from rater.switch.asterisk.channels import Payer, find_source
from rater.switch.asterisk.fastagi import AgiRequest
from rater.switch.asterisk.names import as_number, split_channel
from rater.switch.asterisk.tracker import Tracker
from rater.switch.legs import CallRequest

# The events that say who forwarded a call come over AMI, and the question can overtake them.
_CATCH_UP_TRIES = 20
_CATCH_UP_SECONDS = 0.005


async def call_request(agi: AgiRequest, switch: str, tracker: Tracker) -> CallRequest:
    technology, endpoint = split_channel(agi["channel"])
    sender = agi["arg_3"]
    channel = tracker.roster.channels.get(agi["uniqueid"])
    if sender or technology == "Local":
        for _ in range(_CATCH_UP_TRIES):
            if channel and find_source(channel).certain and (channel.pair or channel.paid_by):
                break
            await asyncio.sleep(_CATCH_UP_SECONDS)
            channel = tracker.roster.channels.get(agi["uniqueid"])

    source = find_source(channel) if channel else None
    if source and (source.certain or not sender):
        payer = source.payer
        if source.channel is None and not payer.number:
            payer = payer._replace(number=agi["callerid"])
    elif sender:
        payer = source.payer if source else Payer()
        sender_technology, sender = split_channel(sender)
        if payer.endpoint != sender and not tracker.trunks.find(sender, sender_technology):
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
        number=dialling.number(agi["arg_1"] or agi["extension"]),
        caller=dialling.caller(agi["callerid"]),
        account_code=payer.account_code(agi["accountcode"]),
        endpoint=payer.endpoint,
        payer_number=payer.number,
    )
