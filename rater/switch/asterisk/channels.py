"""What we know of each channel, and of each pair of Local channels."""

from typing import Self

import msgspec

from rater.switch.legs import Leg
from rater.switch.trunks import Dialling

# Channels that are a part of Asterisk, with nobody at the other end.
_MACHINERY = {
    "Local", "Announcer", "Recorder", "CBAnn", "CBRec", "Surrogate", "Message", "Snoop", "MulticastRTP",
    "UnicastRTP", "AudioSocket", "WebSocket",
}  # fmt: skip


class Payer(msgspec.Struct, frozen=True, gc=False):
    """A party and what it did. The first five are those of `Parties`."""

    action: str = ""
    code: str = ""
    endpoint: str = ""
    number: str = ""
    caller_id: str = ""
    # The code that the dialplan gave this party's earlier call. It counts only if the party has no line.
    spare_code: str = ""

    def but(self, **changes: str) -> Self:
        return msgspec.structs.replace(self, **changes)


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


class Channel(msgspec.Struct, eq=False):
    id: str
    name: str
    technology: str
    endpoint: str
    dialling: Dialling | None  # None unless it is a trunk
    listing: int  # the last listing by which it was known to exist

    pair: LocalPair | None = None
    leg: Leg | None = None
    announced: bool = False  # we saw its Newchannel
    row: str = ""  # for a leg whose beginning we missed: its row in a listing

    # Asterisk copies account codes along a call, so the one that a channel has says little by itself.
    code: str = ""  # its own: the one that it was created with
    code_now: str = ""  # as last seen while it ran the dialplan
    inherited: tuple[str, ...] = ()  # not chosen for what it dials next
    code_set: bool = False  # the dialplan has chosen one since, even if it is the same
    peer_code_set: bool = False  # and likewise for the channel that it dials
    spare_code: str = ""

    caller_id: str = ""  # for a phone that was called, the extension
    number: str = ""  # ours, that the outside call on this channel was made to
    inbound: bool = False
    routed: bool = False  # an inbound call that has been sent to a number, which settles `number`
    called: bool = False  # another channel dialled it
    originated: bool = False  # a program dialled it
    talked: bool = False  # it was dialled and has answered
    transferable: bool = False  # it has been in a conversation since its last transfer
    put_through: bool = False  # its Dial was answered, and it has yet to enter that bridge
    peer: "Channel | None" = None  # the other side of its last answered Dial

    paid_by: Payer | None = None  # whoever transferred it
    sender: str = ""  # the other party to its last transfer, as BLINDTRANSFER names it
    forward: "tuple[str, Channel] | None" = None  # where a phone that it rang sends it, and that phone
    extension: str = ""  # the FreePBX extension that it is calling, which pays if the call goes out instead
    extension_code: str = ""
    callers_code: str | None = None  # the code that it had then, until the dialplan sets another
    held_in: str = ""  # the call that it last put on hold or paged from
    held_code: str = ""  # its account code then
    paging: bool = False
    emergency: bool = False  # what it dials now was passed as an emergency call

    asking: bool = False  # the snippet has begun a question that has not reached us yet
    asked: bool = False  # at any time
    just_asked: bool = False  # about the Dial that is next
    watched: bool = False  # it is a leg and has asked, so the snippet also watches RATER_UNTIL
    wants_note: bool = False  # the snippet cannot reach the channel that this one dials
    lookups: int = 0  # variables that have been asked for and have not come

    created_us: int = 0
    up_us: int = 0
    answered_us: int = 0
    left_us: int = 0  # when the far end hung up
    deadline_us: int = 0
    spared_for: "Channel | None" = None  # an emergency leg that would end with this channel
    answered_by: "Channel | None" = None  # its pair's, once this first half is unlinked

    def unlink(self) -> None:
        """Once it is long gone, as a cycle would stay in memory. A Local channel may still lead to it."""
        self.peer = self.forward = self.spared_for = None
        if self.pair and self.name.endswith(";1"):
            self.answered_by, self.pair.answered_by = self.pair.answered_by, None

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
