"""Finds the party behind a channel that names no parent: a conference or a program dialled it."""

import re

from rater.switch.freeswitch.channels import Channel
from rater.switch.freeswitch.events import CONFERENCE, OUTCALL, Event
from rater.switch.freeswitch.routes import Kind, split_name, split_uri
from rater.switch.pauses import without_pauses

_VARIABLES = re.compile(r"\{[^}]*\}|\[[^\]]*\]|<[^>]*>")
_ROOM = re.compile(r"(?:bridge:)?([^@+:]*)")
_MOST_CLAIMS = 1024  # of one channel


class Orphans:
    """Channels that are up claim what they may cause, and give that up when they end."""

    def __init__(self) -> None:
        self._claimants: dict[tuple[str, str], list[Channel]] = {}
        self._claims: dict[str, set[tuple[str, str]]] = {}
        self._founders: dict[str, Channel] = {}  # who began each conference, even if they have left

    def note(self, channel: Channel, event: Event) -> None:
        if event.application == OUTCALL:
            for target in re.split(r"[,|]", _VARIABLES.sub("", event.arguments)):
                parts = target.strip().split("/")
                user = split_uri(parts[1] if parts[0] == "loopback" and parts[1:] else parts[-1])[0]
                self._claim(channel, (OUTCALL, without_pauses(user)))
        elif event.application == CONFERENCE:
            self._founders.setdefault(_room(event), channel)
            self._claim(channel, (CONFERENCE, _room(event)))
        elif channel.kind is Kind.FROM_OUTSIDE and event is channel.first and event.caller:
            self._claim(channel, ("caller", event.caller))

    def forget(self, channel: Channel) -> None:
        for claim in self._claims.pop(channel.id, ()):
            self._claimants[claim] = [other for other in self._claimants[claim] if other is not channel]
            if not self._claimants[claim]:
                del self._claimants[claim]
                if claim[0] == CONFERENCE:
                    del self._founders[claim[1]]

    def cause(self, orphan: Channel) -> Channel | None:
        first = orphan.first
        user = first.dialled_user or split_name(first.channel)[2]
        user = orphan.far_end.number if orphan.kind is Kind.RELAY else without_pauses(user)
        # A program that sends an incoming call out again shows the outside caller's id.
        for claim in ((OUTCALL, user), ("caller", first.caller)):
            for claimant in reversed(self._claimants.get(claim, ())):
                if claimant.created_us <= orphan.created_us:
                    return claimant
        if orphan.dialling and orphan.dialling.application == CONFERENCE:
            founder = self._founders.get(_room(orphan.dialling))
            return founder if founder is not orphan else None
        return None

    def _claim(self, channel: Channel, claim: tuple[str, str]) -> None:
        claims = self._claims.setdefault(channel.id, set())
        if claim not in claims and (len(claims) < _MOST_CLAIMS or claim[0] == CONFERENCE):
            claims.add(claim)
            self._claimants.setdefault(claim, []).append(channel)


def _room(event: Event) -> str:
    named = _ROOM.match(event.arguments)
    return named[1] if named else ""
