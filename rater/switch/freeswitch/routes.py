"""What is at the far end of a channel: a phone, a carrier, or more of this switch."""

import enum
import re
from collections.abc import Callable
from urllib.parse import unquote

import msgspec

from rater.rating.parties import Parties
from rater.switch.freeswitch.events import CREATE, Event
from rater.switch.pauses import without_pauses
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import Trunks, matches

_NUMBER = re.compile(r"\+?\d+")
# The profiles and the context in which FreeSWITCH and FusionPBX meet carriers and phones.
_CARRIER_PROFILE, _PHONE_PROFILE, CARRIER_CONTEXT = "external", "internal", "public"
_PHONE_TECHNOLOGIES = ("sofia", "verto.rtc", "skinny")
_EXTENSION = re.compile(r"[1-9]\d{0,5}")
_PUBLIC_NUMBER = re.compile(r"(?<!\d)(?:[+0]\d{6,}|\d{9,})")
# A pause after a whole number starts digits for the far end; an earlier one waits for a dial tone.


class Kind(enum.Enum):
    PHONE = enum.auto()  # calling or called; also a customer's own PBX, and a tie line
    FROM_OUTSIDE = enum.auto()
    TO_OUTSIDE = enum.auto()  # a trunk, or a carrier that the settings leave out
    RELAY = enum.auto()  # half of a loopback pair, or anything else that pays for nothing itself


class FarEnd(msgspec.Struct, frozen=True, gc=False):
    kind: Kind
    parties: Parties | None = None  # of the leg, if the channel can be one
    endpoint: str = ""  # a phone's
    # A phone's caller id, the number that an outside caller called, or the number that is being dialled.
    number: str = ""


class Routes:
    def __init__(self, settings: SwitchSettings, is_line: Callable[[str], bool]) -> None:
        self.trunks = Trunks(settings)
        self._is_line = is_line
        self._host_patterns = [pattern for pattern in self.trunks.patterns if names_a_host(pattern)]

    def far_end(self, event: Event) -> FarEnd:
        technology, profile, user, host = split_name(event.channel)
        if technology == "loopback":
            return FarEnd(Kind.RELAY, number=user[:-2])
        if event.direction != "outbound":
            return self._calling(event, profile, user)
        # A transfer swaps caller and callee, and overwrites the destination; the name stays as it was.
        caller = event.ani if event.name != CREATE and event.caller == user else event.caller
        if event.gateway_out:
            return self._beyond(event.gateway_out, user, caller, self._lists_gateway(event.gateway_out))
        if rung_user(event):
            return _phone(endpoint_name(event.dialled_user, event.dialled_domain), caller)
        if technology not in _PHONE_TECHNOLOGIES:
            return FarEnd(Kind.RELAY, number=user)
        # A carrier's leg can have a presence id too, so that a desk's lamp shows the call.
        present = event.presence if profile != _CARRIER_PROFILE else ""
        if present.partition("@")[0] != user and self._lists_host(host):
            return self._beyond(host, user, caller, listed=True)
        phone = present or endpoint_name(user, event.invite_domain or event.domain)
        if host and not present and (profile == _CARRIER_PROFILE or self._is_elsewhere(phone, host)):
            return self._beyond(host, user, caller, listed=False)
        return _phone(phone, caller)

    def redirected(self, far_end: FarEnd, contact: str) -> FarEnd:
        """Where a channel went after a 302 to another host, which FreeSWITCH follows on the same channel."""
        user, host = split_uri(contact)
        first = far_end.parties
        if first is None or not user:
            return far_end
        if self._lists_host(host) and (
            far_end.kind is Kind.PHONE or first.unlisted or names_a_host(first.trunk)
        ):
            return self._beyond(host, user, first.caller, listed=True)
        if far_end.kind is Kind.TO_OUTSIDE:
            dialling = self.trunks.find(first.trunk, "sofia") or self.trunks.default
            number = dialling.number(without_pauses(user))
            return FarEnd(Kind.TO_OUTSIDE, first.but(number=number), number=number)
        if self._is_elsewhere(user, host):
            return self._beyond(host, user, first.caller, listed=False)
        return _phone(endpoint_name(user, far_end.endpoint.partition("@")[2]), first.caller)

    def is_line(self, endpoint: str) -> bool:
        user, at, _ = endpoint.partition("@")
        return bool(endpoint) and (self._is_line(endpoint) or bool(at and user and self._is_line(user)))

    def _calling(self, event: Event, profile: str, user: str) -> FarEnd:
        source = event.gateway_in or event.address
        outside = bool(event.gateway_in) or (
            not event.user
            and (
                profile == _CARRIER_PROFILE
                or event.context == CARRIER_CONTEXT
                or (profile != _PHONE_PROFILE and self._lists_host(source))
                # A transfer before we listened has hidden the context that it came in by.
                or (bool(event.last_transfer) and _PUBLIC_NUMBER.fullmatch(event.caller) is not None)
            )
        )
        own_pbx = (outside or not event.user) and self.is_line(source)
        if outside and not own_pbx:
            listed = self.trunks.find(source, "sofia")
            dialling = listed or self.trunks.default
            number = dialling.caller(_number_called(event))
            parties = Parties(
                direction="in",
                number=number,
                caller=dialling.caller(event.ani or event.caller),
                trunk=source or profile,
            )
            return FarEnd(
                Kind.FROM_OUTSIDE, parties if listed or not event.gateway_in else None, number=number
            )
        caller_id = self.trunks.default.caller(event.effective_caller or event.ani or event.caller)
        endpoint = source if own_pbx else endpoint_name(event.user or user, event.domain)
        return FarEnd(Kind.PHONE, endpoint=endpoint, number=caller_id)

    def _beyond(self, name: str, sent: str, caller: str, listed: bool) -> FarEnd:
        """A call to a gateway or host."""
        sent = without_pauses(sent)
        if self.is_line(name) or (not listed and _EXTENSION.fullmatch(sent)):
            return FarEnd(Kind.PHONE, Parties(number=sent, called_endpoint=name, caller=caller), name)
        dialling = self.trunks.find(name, "sofia") or self.trunks.default
        number = dialling.number(sent)
        parties = Parties(trunk=name, number=number, caller=dialling.caller(caller), unlisted=not listed)
        return FarEnd(Kind.TO_OUTSIDE, parties, number=number)

    def _is_elsewhere(self, phone: str, host: str) -> bool:
        public = _PUBLIC_NUMBER.search(without_pauses(phone.partition("@")[0]))
        return not self.is_line(phone) and (public is not None or self.is_line(host))

    def _lists_gateway(self, gateway: str) -> bool:
        return self.trunks.find(gateway, "sofia") is not None

    def _lists_host(self, host: str) -> bool:
        return any(matches(pattern, host) for pattern in self._host_patterns)


def _phone(endpoint: str, caller: str) -> FarEnd:
    user = endpoint.partition("@")[0]
    return FarEnd(Kind.PHONE, Parties(number=user, called_endpoint=endpoint, caller=caller), endpoint)


def rung_user(event: Event) -> str:
    """The user that an outbound channel was dialled for. Once it dials a user itself, that is overwritten."""
    return (
        ""
        if event.last_transfer and event.dialled_user == event.destination != split_name(event.channel)[2]
        else event.dialled_user
    )


def endpoint_name(user: str, domain: str) -> str:
    return f"{user}@{domain}" if domain and "@" not in user else user


def split_name(name: str) -> tuple[str, str, str, str]:
    """The technology, profile, user and host of a name such as sofia/internal/sip:1001@192.0.2.7:5060."""
    technology, _, rest = name.partition("/")
    profile, slash, address = rest.partition("/")
    return technology, profile, *split_uri(address if slash else profile)


def split_uri(address: str) -> tuple[str, str]:
    """The user and host, also of a header such as "Desk" <sip:1001@192.0.2.7>;q=1."""
    if "<" in address:
        address = address.rpartition("<")[2].partition(">")[0]
    user, _, host = address.partition("@")
    user = user.partition(";")[0].rpartition(":")[2]
    host = host.partition(";")[0].partition("?")[0]
    host = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return unquote(user) if "%" in user else user, host


def names_a_host(pattern: str) -> bool:
    """A carrier reached with no gateway looks like a phone, so `*` alone must not make it a trunk."""
    return "." in pattern or ":" in pattern


def _number_called(event: Event) -> str:
    # A call to a registered gateway has its contact or login in the request, and the number only in To.
    candidates = [event.request_user, event.to_user, event.destination]
    if not _PUBLIC_NUMBER.fullmatch(event.request_user) and _PUBLIC_NUMBER.fullmatch(event.to_user):
        del candidates[0]
    return next((number for number in candidates if _NUMBER.fullmatch(number)), "")
