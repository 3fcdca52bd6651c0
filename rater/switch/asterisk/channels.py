"""What we know of each channel, and who pays when it dials.

Normally the phone at the source of the call pays, however many Local channels lie between. A phone that
forwards or transfers a call takes over paying for what is dialled next. A call from outside is paid for
by the owner of the number that was called.
"""

from typing import NamedTuple

from rater.switch.legs import Leg
from rater.switch.trunks import Dialling

# Channels that are a part of Asterisk, with nobody at the other end.
_MACHINERY = {
    "Local", "Announcer", "Recorder", "CBAnn", "CBRec", "Surrogate", "Message", "Snoop", "MulticastRTP",
    "UnicastRTP", "AudioSocket", "WebSocket",
}  # fmt: skip
_MOST_LOCAL_HOPS = 32


class Payer(NamedTuple):
    endpoint: str = ""
    number: str = ""
    # Asterisk copies the caller's account code to every channel of a call, so after a forward the leg's
    # code is not the payer's. These say which code is, and which is known not to be.
    own_code: str = ""
    foreign_code: str = ""
    spare_code: str = ""  # for a leg with none, as after a click-to-call through a Local channel

    def account_code(self, on_leg: str) -> str:
        return self.own_code or ("" if on_leg == self.foreign_code else on_leg) or self.spare_code


class LocalPair:
    """A Local channel's two halves: the first is dialled, and the second runs the dialplan."""

    __slots__ = ("after_talk", "answered_by", "dialled", "forwarder", "key", "parent", "sender")

    def __init__(self, key: tuple[str, str]) -> None:
        self.key = key
        self.dialled = False  # until then, `parent` is a guess
        self.parent: Channel | None = None
        self.after_talk = False  # the parent was `transferable` when it dialled
        self.forwarder: Payer | None = None
        self.sender = ""  # the name of the channel that forwarded or transferred a call to it
        self.answered_by: Channel | None = None


class Channel:
    __slots__ = (
        "answered_us", "called", "code", "dialling", "endpoint", "foreign_code", "forward", "held_in", "id",
        "leg", "listing", "name", "number", "paid_by", "pair", "row", "sender", "talked", "technology",
        "transferable",
    )  # fmt: skip

    def __init__(
        self, id: str, name: str, technology: str, endpoint: str, dialling: Dialling | None, listing: int
    ) -> None:
        self.id = id
        self.name = name
        self.technology = technology
        self.endpoint = endpoint
        self.dialling = dialling  # None unless it is a trunk
        self.listing = listing  # the last listing by which it was known to exist
        self.code = ""  # the account code that it was created with, before it inherited one
        self.foreign_code = ""  # the caller's code, which it inherited
        self.number = ""  # a phone's own number; for a call from a trunk, the number that was called
        self.called = False  # another channel dialled it
        self.talked = False  # it was dialled and has answered
        self.transferable = False  # it has been in a conversation since its last transfer
        self.paid_by: Payer | None = None  # whoever transferred it
        self.sender = ""  # the other party to its last transfer, as BLINDTRANSFER names it
        self.forward: tuple[str, Channel] | None = None  # where a phone that it rang sends it, and that phone
        self.held_in = ""  # the call that it last put on hold
        self.pair: LocalPair | None = None
        self.leg: Leg | None = None
        # For a leg whose DialBegin we missed: its row in a listing, and its answer if we saw that.
        self.row = ""
        self.answered_us = 0

    @property
    def is_phone(self) -> bool:
        return self.dialling is None and self.technology not in _MACHINERY

    @property
    def is_inbound(self) -> bool:
        return self.dialling is not None and self.leg is None

    def as_caller(self) -> Payer:
        if self.dialling is None:
            return Payer(self.endpoint, self.number, "", "", self.code)
        if leg := self.leg:
            return Payer(leg.parties.endpoint, leg.parties.payer_number, leg.parties.account_code)
        return Payer("", self.dialling.caller(self.number))

    def as_forwarder(self, code_now: str = "", other_code: str = "") -> Payer | None:
        """Who pays once this channel sends a call elsewhere. None leaves it to whoever paid before."""
        if not self.is_phone:
            return self.as_caller() if self.leg else None
        if self.called:
            return Payer(self.endpoint, self.number, self.code, self.foreign_code)
        return Payer(self.endpoint, self.number, code_now, other_code)


class Source(NamedTuple):
    channel: Channel | None  # the phone or trunk behind any Local channels; None for an originate
    payer: Payer
    maybe_transferred: bool = False  # a BlindTransfer may be on its way
    incomplete: bool = False  # the event that ties a Local channel to its caller has not come

    @property
    def certain(self) -> bool:
        return not (self.maybe_transferred or self.incomplete)


def find_source(dialler: Channel) -> Source:
    maybe_transferred = dialler.transferable
    if dialler.pair is None and dialler.paid_by is None:
        return Source(dialler, dialler.as_caller(), maybe_transferred)
    channel: Channel | None = dialler
    payer = None
    incomplete = False
    for _ in range(_MOST_LOCAL_HOPS):
        if channel is None:
            break
        payer = payer or channel.paid_by
        pair = channel.pair
        if pair is None:
            return Source(channel, payer or channel.as_caller(), maybe_transferred, incomplete)
        if channel.name.endswith(";1"):
            # A click-to-call that rang its phone through a Local channel.
            incomplete |= payer is None and not channel.talked
            channel = pair.answered_by
            continue
        payer = payer or pair.forwarder
        channel = pair.parent
        if payer is None and not pair.dialled:
            # An attended transfer by key code, unless the DialBegin is only late.
            incomplete = True
            payer = channel.as_forwarder() if channel else None
        elif payer is None and channel and pair.after_talk:
            maybe_transferred |= channel.transferable
    return Source(None, payer or Payer(), maybe_transferred, incomplete)
