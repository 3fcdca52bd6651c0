"""What a channel is, and who pays for the calls that it dials."""

import enum
import re
from urllib.parse import unquote

import msgspec

from rater.rating.parties import Parties
from rater.switch.freeswitch.events import CREATE, DUMP, EXECUTE, Event
from rater.switch.legs import Leg
from rater.switch.trunks import Trunks, matches

REDIRECTED = "REDIRECTION_TO_NEW_DESTINATION"  # the hangup cause of a leg that answered with a 302

_NUMBER = re.compile(r"\+?\d+")
# The profile and the context in which FreeSWITCH and FusionPBX meet carriers.
_CARRIER_PROFILE = "external"
_CARRIER_CONTEXT = "public"
_PHONE_TECHNOLOGIES = ("sofia", "verto.rtc", "skinny")


class Kind(enum.Enum):
    PHONE = enum.auto()  # calling or called
    FROM_OUTSIDE = enum.auto()
    TO_OUTSIDE = enum.auto()  # a trunk, or a carrier that the settings leave out
    RELAY = enum.auto()  # half of a loopback pair, or anything else that pays for nothing itself


class Payer(msgspec.Struct, frozen=True, gc=False):
    account_code: str = ""
    endpoint: str = ""
    number: str = ""
    on_net: bool = False  # the call comes from a phone of this switch


class Channel(msgspec.Struct, kw_only=True):
    id: str
    core: str  # the run of FreeSWITCH that it belongs to
    kind: Kind = Kind.RELAY
    outbound: bool
    user: str = ""  # a phone's
    number: str = ""  # a phone's own number, or the one that an outside caller called
    leg: Leg | None = None

    # How it came to be.
    parent_id: str = ""  # the channel that dialled it, or the first half of its loopback pair
    bonded_id: str = ""
    routed_number: str = ""  # the parent's destination when it dialled
    first_sequence: int = 0
    dialled_for: Payer | None = None  # None until the parent is known well enough
    parent_account: str = ""  # the parent's account code at that time

    # Its newest state.
    sequence: int = 0
    account: str = ""
    paying_endpoint: str = ""
    dialling_number: str | None = None  # its destination when it last began to dial
    redirected_to: str = ""  # FreeSWITCH notes a 302 on both the leg that got it and that leg's parent
    referred_to: str = ""
    created_us: int = 0
    answered_us: int = 0
    ended_us: int = 0
    cause: str = ""

    children: list["Channel"] = []  # those it dialled that are still up
    peer: "Channel | None" = None  # the last of them to answer
    forwarder: "Channel | None" = None  # the phone that redirected or transferred it
    second_half: "Channel | None" = None  # of the loopback pair that this is the first half of
    child_redirected_to: str = ""
    code_awaited: bool = False  # the switch's directory is being asked for its account code
    sent_on_by_parent: bool = False
    refused: bool = False

    def update(self, event: Event) -> None:
        self.answered_us = self.answered_us or event.answered_us
        if event.sequence < self.sequence:
            return
        self.sequence = event.sequence
        self.account = event.account
        self.paying_endpoint = event.paying_endpoint
        self.redirected_to = event.redirected_to
        if event.name in (EXECUTE, DUMP):
            self.dialling_number = event.destination
        if event.referred_to != self.referred_to:
            self.referred_to = event.referred_to
            if self.peer is None:
                self.sent_on_by_parent = True
            elif self.peer.kind is Kind.PHONE:
                self.forwarder = self.peer

    def note_child(self, child: "Channel") -> None:
        """A channel that this one dialled has changed."""
        if child.ended_us:
            self.children = [other for other in self.children if other is not child]
            self.child_redirected_to = child.redirected_to or self.child_redirected_to
            if child.kind is Kind.PHONE and child.cause == REDIRECTED:
                self.forwarder = child
        if child.answered_us and (self.peer is None or self.peer.answered_us < child.answered_us):
            self.peer = child

    def awaits_payer(self) -> bool:
        """A phone is behind what it dials, and an event on its way will tell which, or its account code."""
        if forwarder := self.forwarder:
            # A phone's leg shows its own code only in its hangup; until then it has none, or the caller's.
            unknown = not forwarder.ended_us and forwarder.account in ("", forwarder.parent_account)
            if unknown or forwarder.code_awaited:
                return True
        if self.kind is Kind.RELAY and self.outbound and not (self.parent_id or self.account):
            return self._clicker() is None
        return self.redirected_to != self.child_redirected_to and bool(self.redirected_to)

    def _clicker(self) -> "Channel | None":
        """Who answered the loopback that a click-to-call began with."""
        return self.second_half.peer if self.second_half and not self.parent_id else None

    def payer(self) -> Payer:
        """Who pays for what this channel dials now."""
        inherited = self.dialled_for or Payer()
        code = self.account or inherited.account_code
        on_net = self.kind is Kind.PHONE or (self.kind is Kind.RELAY and inherited.on_net)
        number = self.number if self.kind is Kind.FROM_OUTSIDE else ""
        if self.paying_endpoint:
            return Payer(code, self.paying_endpoint, number, on_net)
        if forwarder := self.forwarder:
            if self.account == forwarder.parent_account:
                # The dialplan has not named another account since. An outside caller's code is that of
                # the number called; a phone's is the caller's, who must not pay for the forward.
                code = forwarder.account or ("" if on_net else code)
            return Payer(code, forwarder.user, number or forwarder.number, on_net)
        if self.kind is Kind.FROM_OUTSIDE:
            return Payer(code, self.peer.user if self.peer else "", number)
        if self.kind is Kind.PHONE:
            if self.sent_on_by_parent and inherited.on_net:
                return inherited
            return Payer(code, self.user, self.number, on_net)
        if (clicker := self._clicker()) and clicker.kind is Kind.PHONE:
            return Payer(code or clicker.account, clicker.user, clicker.number, True)
        return Payer(code, inherited.endpoint, inherited.number, on_net)

    def adopt_payer(self, parent: "Channel | None") -> Payer:
        """Settle who this channel was dialled for. With no parent, it was originated, or we never saw it."""
        if parent is not None:
            payer, self.parent_account = parent.payer(), parent.account
        else:
            # The caller id of an orphan may be an outside caller's.
            payer = Payer(number=self.leg.parties.caller if self.leg and not self.parent_id else "")
        # Its own code is from the dial string, unless the parent exported it or it is the called user's.
        if self.account not in ("", self.parent_account) and self.kind is not Kind.PHONE:
            payer = msgspec.structs.replace(payer, account_code=self.account)
        self.dialled_for = payer
        return payer


def new_channel(event: Event, switch: str, trunks: Trunks) -> Channel:
    """Make what we can of the first event that we see of a channel, which need not be its creation."""
    outbound = event.direction == "outbound"
    channel = Channel(
        id=event.id,
        core=event.core,
        outbound=outbound,
        first_sequence=event.sequence,
        created_us=event.created_us or event.at_us,
        referred_to=event.referred_to,
    )
    technology, profile, user, host = _split_name(event.channel)
    if outbound:
        channel.parent_id, channel.bonded_id = event.origin, event.bonded_to
        channel.routed_number = event.other_destination
    if technology == "loopback":
        channel.parent_id = event.origin if outbound else event.loopback_twin
    elif not outbound:
        if event.gateway_in or (
            not event.user and (profile == _CARRIER_PROFILE or event.context == _CARRIER_CONTEXT)
        ):
            carrier = trunks.find(event.gateway_in, technology) or trunks.default
            channel.kind, channel.number = Kind.FROM_OUTSIDE, carrier.caller(_number_called(event))
        else:
            channel.kind, channel.user = Kind.PHONE, event.user or user
            channel.number = trunks.default.caller(event.effective_caller or event.ani or event.caller)
        channel.dialled_for = Payer()
    else:
        # A transfer swaps caller and callee, and overwrites the destination; the name stays as it was.
        caller = event.ani if event.name != CREATE and event.caller == user else event.caller
        leg = Leg(id=event.id, switch=switch, channel=event.channel, origin=event.origin)
        leg.dialled_us = channel.created_us
        dialling = trunks.find(event.gateway_out, technology)
        if not event.gateway_out and not event.dialled_user:
            by_host = any(names_a_host(pattern) and matches(pattern, host) for pattern in trunks.patterns)
            dialling = trunks.find(host, technology) if by_host else None
        if dialling:
            channel.kind, channel.leg = Kind.TO_OUTSIDE, leg
            leg.parties = Parties(
                trunk=event.gateway_out or host, number=dialling.number(user), caller=dialling.caller(caller)
            )
        elif event.gateway_out or (profile == _CARRIER_PROFILE and not event.dialled_user):
            channel.kind = Kind.TO_OUTSIDE
        elif event.dialled_user or technology in _PHONE_TECHNOLOGIES:
            channel.kind, channel.leg = Kind.PHONE, leg
            channel.user = channel.number = phone = event.dialled_user or user
            leg.parties = Parties(number=phone, called_endpoint=phone, caller=caller)
    return channel


def _split_name(name: str) -> tuple[str, str, str, str]:
    """The technology, profile, user and host of a name such as sofia/internal/sip:1001@192.0.2.7:5060."""
    technology, _, rest = name.partition("/")
    profile, slash, address = rest.partition("/")
    user, _, host = (address if slash else profile).partition("@")
    user = user.rpartition(":")[2].partition(";")[0]
    host = host.partition(";")[0]
    host = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return technology, profile, unquote(user) if "%" in user else user, host


def names_a_host(pattern: str) -> bool:
    """A carrier reached with no gateway looks like a phone, so `*` alone must not make it a trunk."""
    return "." in pattern or ":" in pattern


def _number_called(event: Event) -> str:
    # A call to a registered gateway's contact has the number only in its To header.
    contact = event.request_user.startswith("gw+")
    candidates = (event.to_user if contact else event.request_user, event.to_user, event.destination)
    return next((number for number in candidates if _NUMBER.fullmatch(number)), "")
