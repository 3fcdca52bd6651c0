"""Who pays for what a channel dials.

We walk from that channel back through any Local channels. An account code that the dialplan chose on the
way comes first. The walk ends at the last party that acted: one that forwarded or transferred the call, or
else the phone that dialled. A call from outside is paid for by the owner of the number that was called.
"""

import msgspec

from rater.rating.parties import Action
from rater.switch.asterisk.channels import Channel, Payer

_MOST_LOCAL_HOPS = 32
_NOBODY = Payer(Action.ORIGINATED)


class Source(msgspec.Struct, frozen=True):
    channel: Channel | None  # the phone or trunk behind any Local channels; None for an originate
    payer: Payer
    emergency: bool = False
    maybe_transferred: bool = False  # a BlindTransfer may be on its way
    incomplete: bool = False  # an event or a variable that is sure to come has not

    @property
    def certain(self) -> bool:
        return not (self.maybe_transferred or self.incomplete)


def as_caller(channel: Channel) -> Payer:
    if channel.dialling is None:
        action = Action.ORIGINATED if channel.originated else Action.DIALLED
        return Payer(
            action, channel.code, channel.endpoint, channel.number, channel.caller_id, channel.spare_code
        )
    if channel.leg and not channel.inbound:
        paid = channel.leg.parties
        return Payer(paid.action, paid.account_code, paid.endpoint, paid.payer_number, paid.payer_caller_id)
    return Payer(Action.CALLED, channel.code, "", channel.dialling.caller(channel.number))


def as_sender(channel: Channel, action: str) -> Payer | None:
    """Who pays once this channel sends a call elsewhere. None leaves it to whoever paid before."""
    if channel.is_phone:
        return as_caller(channel).but(action=action, spare_code=channel.spare_code or channel.code_now)
    return as_caller(channel) if channel.leg and not channel.inbound else None


def as_extension(channel: Channel) -> Payer | None:
    """The FreePBX extension that this channel is calling."""
    if not channel.extension:
        return None
    return Payer(Action.FORWARDED, channel.extension_code, channel.extension)


def find_source(dialler: Channel, rings_phone: bool = False) -> Source:
    """With `rings_phone`, a call to a FreePBX extension has reached it, and is not being forwarded."""
    channel: Channel | None = dialler
    payer: Payer | None = None
    code = action = ""
    emergency = incomplete = False
    same_call = True  # as the one that was passed as an emergency call
    maybe_transferred = dialler.transferable
    for _ in range(_MOST_LOCAL_HOPS):
        if channel is None:
            break
        incomplete |= channel.lookups > 0
        emergency |= same_call and channel.emergency
        same_call &= channel.paid_by is None
        if payer is None and channel.extension and not rings_phone:
            payer = as_extension(channel)
            code = code or ("" if channel.code_now == channel.callers_code else channel.code_now)
        elif payer is None:
            code, payer = code or channel.chosen_code, channel.paid_by
        pair = channel.pair
        if pair is None:
            break
        if payer is None:
            code, payer, action = code or pair.code, pair.forwarder, action or pair.action
            incomplete |= pair.is_forward and not pair.sender
        if channel.name.endswith(";1"):
            # A click-to-call that rang its phone through a Local channel.
            incomplete |= payer is None and not channel.talked
            channel = pair.answered_by or channel.answered_by
            same_call, action = False, action or Action.ORIGINATED
            continue
        emergency |= same_call and pair.emergency
        same_call &= pair.dialled
        channel = pair.parent
        if payer is None and not pair.dialled:
            # An attended transfer by key code, unless the DialBegin is only late.
            incomplete = True
            payer = as_sender(channel, Action.TRANSFERRED) if channel else None
        elif payer is None and channel and pair.after_talk:
            maybe_transferred |= channel.transferable
    else:
        channel = None

    if payer is None:
        payer = as_caller(channel) if channel else _NOBODY
    elif channel and channel.is_from_outside and not (payer.number or payer.caller_id) and payer.endpoint:
        payer = payer.but(number=as_caller(channel).number, spare_code=channel.code_now)
    if code and code != payer.code:
        payer = payer.but(code=code)
    if action and payer.action == Action.DIALLED:
        payer = payer.but(action=action)
    return Source(channel, payer, emergency, maybe_transferred, incomplete)


def code_for_callee(dialler: Channel, dest: Channel, code: str) -> str:
    """The code that `dest` was dialled with, if that was chosen for it.

    It comes from the dialler's `peeraccount`, which Asterisk also fills by itself in every conversation.
    """
    if dest.code_set or dialler.peer_code_set:
        return code
    if code in (dialler.code_now, dest.code) or dialler.inherited or dialler.peer:
        return ""
    return "" if dialler.pair and code in dialler.pair.inherited else code
