"""What we know of each channel, and of each pair of Local channels."""

from typing import NamedTuple

from rater.switch.legs import Leg
from rater.switch.trunks import Dialling

# Channels that are a part of Asterisk, with nobody at the other end.
_MACHINERY = {
    "Local", "Announcer", "Recorder", "CBAnn", "CBRec", "Surrogate", "Message", "Snoop", "MulticastRTP",
    "UnicastRTP", "AudioSocket", "WebSocket",
}  # fmt: skip


class Payer(NamedTuple):
    """A party and what it did. The first five are those of `Parties`."""

    action: str = ""
    code: str = ""
    endpoint: str = ""
    number: str = ""
    caller_id: str = ""
    # The code that the dialplan gave this party's earlier call. It counts only if the party has no line.
    spare_code: str = ""


class LocalPair:
    """A Local channel's two halves: the first is dialled, and the second runs the dialplan."""

    def __init__(self, key: tuple[str, str]) -> None:
        self.key = key
        self.dialled = False  # until then, `parent` is a guess
        self.parent: Channel | None = None
        self.action = ""  # how the parent made it, if not by a Dial
        self.after_talk = False  # the parent was `transferable` when it dialled
        self.emergency = False  # the parent was making an emergency call
        self.code = ""  # an account code that was chosen for it
        self.inherited: tuple[str, ...] = ()  # account codes that it got from the parent
        self.is_forward = False  # if so, `sender` is on its way
        self.forwarder: Payer | None = None
        self.sender = ""  # the name of the channel that forwarded or transferred a call to it
        self.answered_by: Channel | None = None


class Channel:
    """Most channels never change most of this, so the defaults stand in the class."""

    pair: LocalPair | None = None
    leg: Leg | None = None
    announced = False  # we saw its Newchannel
    row = ""  # for a leg whose beginning we missed: its row in a listing

    # Asterisk copies account codes along a call, so the one that a channel has says little by itself.
    code = ""  # its own: the one that it was created with
    code_now = ""  # as last seen while it ran the dialplan
    inherited: tuple[str, ...] = ()  # not chosen for what it dials next
    code_set = False  # the dialplan has chosen one since, even if it is the same
    peer_code_set = False  # and likewise for the channel that it dials
    spare_code = ""

    caller_id = ""  # for a phone that was called, the extension
    number = ""  # ours, that the outside call on this channel was made to
    inbound = False
    routed = False  # an inbound call that has been sent to a number, which settles `number`
    called = False  # another channel dialled it
    originated = False  # a program dialled it
    talked = False  # it was dialled and has answered
    transferable = False  # it has been in a conversation since its last transfer
    put_through = False  # its Dial was answered, and it has yet to enter that bridge
    peer: "Channel | None" = None  # the other side of its last answered Dial

    paid_by: Payer | None = None  # whoever transferred it
    sender = ""  # the other party to its last transfer, as BLINDTRANSFER names it
    forward: "tuple[str, Channel] | None" = None  # where a phone that it rang sends it, and that phone
    extension = ""  # the FreePBX extension that it is calling, which pays if the call goes out instead
    extension_code = ""
    callers_code: str | None = None  # the code that it had then, until the dialplan sets another
    held_in = ""  # the call that it last put on hold or paged from
    held_code = ""  # its account code then
    paging = False
    emergency = False  # what it dials now was passed as an emergency call

    asking = False  # the snippet has begun a question that has not reached us yet
    asked = False  # at any time
    just_asked = False  # about the Dial that is next
    watched = False  # it is a leg and has asked, so the snippet also watches RATER_UNTIL
    wants_note = False  # the snippet cannot reach the channel that this one dials
    lookups = 0  # variables that have been asked for and have not come

    created_us = 0
    up_us = 0
    answered_us = 0
    left_us = 0  # when the far end hung up
    deadline_us = 0
    spared_for: "Channel | None" = None  # an emergency leg that would end with this channel

    def __init__(
        self, id: str, name: str, technology: str, endpoint: str, dialling: Dialling | None, listing: int
    ) -> None:
        self.id = id
        self.name = name
        self.technology = technology
        self.endpoint = endpoint
        self.dialling = dialling  # None unless it is a trunk
        self.listing = listing  # the last listing by which it was known to exist

    @property
    def is_phone(self) -> bool:
        return self.dialling is None and self.technology not in _MACHINERY

    @property
    def is_from_outside(self) -> bool:
        return self.inbound or (self.dialling is not None and self.leg is None)

    @property
    def chosen_code(self) -> str:
        """The account code that the dialplan set since anyone last acted on this channel."""
        code, pair = self.code_now, self.pair
        if self.code_set or not (code in self.inherited or (pair and code in pair.inherited)):
            return code
        return ""
