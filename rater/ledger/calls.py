"""A call as it is stored: reserved for while it lasts, and on disk if it ends while the store is down.

Both are stored as one flat map, with the fields of the call and its parties beside their own.
"""

from typing import Any, TypeVar

import msgspec

from rater.rating.parties import Parties


class Call(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """What every daemon knows alike of a leg."""

    id: str
    switch: str
    parties: Parties = Parties()
    origin: str = ""  # the switch's id of the channel that dialled
    source: str = "live"  # or "api", where the switch asks over HTTP and holds the timer by itself
    dialled_us: int = 0
    answered_us: int = 0
    own_id: str = ""  # for its CDR, if an earlier call had the same `id`

    @property
    def cdr_id(self) -> str:
        return self.own_id or self.id

    def follows(self, other: "Call") -> bool:
        """Whether this call took over the id of `other`, which a slower daemon may still be at."""
        return self.own_id not in ("", other.own_id) and other.dialled_us < self.dialled_us


class Reservation(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """What is set aside for a call in progress, and enough to settle it after a crash."""

    call: Call
    alive_us: int = 0  # when it last showed life, for calls that report to us themselves
    undialled: bool = msgspec.field(default=False, name="ticket")  # the dialplan has only asked
    granted: int | None = None  # seconds paid for; None when nothing limits the call
    amounts: dict[str, int] = msgspec.field(default_factory=dict, name="claims")  # by counter
    shortage: str = msgspec.field(default="", name="short")  # why it could not be granted more
    counts: bool = True  # towards the account's `max_calls`


class EndedCall(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    call: Call
    ended_us: int = 0
    estimated: bool = False  # the true end is unknown
    unchecked: bool = False  # it ran on no reservation, so it is owed in full whatever the balance
    refused: bool = False  # it was never granted anything
    cut: str = ""  # why we ended it


Stored = TypeVar("Stored", Reservation, EndedCall)


def flatten(record: Reservation | EndedCall) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(record)
    fields.update(fields.pop("call"))
    fields.update(fields.pop("parties", ()))
    return fields


def unflatten(fields: dict[str, Any], kind: type[Stored]) -> Stored:
    return msgspec.convert(fields | {"call": fields | {"parties": fields}}, kind)


def call_id(switch: str, channel_id: str) -> str:
    return f"{switch}:{channel_id}"


def second_id(used_id: str, at_us: int) -> str:
    return f"{used_id}@{at_us // 1000}"


def first_id(cdr_id: str) -> str:
    """Undoes `second_id`."""
    used_id, at, milliseconds = cdr_id.rpartition("@")
    return used_id if at and len(milliseconds) == 13 and milliseconds.isdigit() else cdr_id


def authorisation_id(switch: str, origin: str, direction: str = "out") -> str:
    """Of what is reserved when the dialplan asks, until the leg takes it over."""
    return f"ticket/{switch}:{origin}" if direction == "out" else f"ticket-in/{switch}:{origin}"
