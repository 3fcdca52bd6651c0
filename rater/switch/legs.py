"""What every switch adapter and the charging core say to each other.

An adapter reports each leg to a `LegSink` as dialled, then perhaps answered, then ended, passing the
same `Leg` object each time. It may replace `leg.parties` before the answer, as after a redirect. All
times are by the switch's clock. No call here may block or raise.
"""

from collections.abc import Awaitable, Callable, Set
from typing import Protocol

import msgspec

from rater.rating.parties import Parties


class Leg(msgspec.Struct, kw_only=True, gc=False):
    """A channel to or from a trunk, or to a phone for an on-net call."""

    id: str  # the switch's unique id of the channel
    switch: str
    channel: str = ""  # the channel's name, where commands need one
    origin: str = ""  # the unique id of the channel that dialled it
    parties: Parties = Parties()
    dialled_us: int = 0
    answered_us: int = 0  # 0 until the far end answers
    ended_us: int = 0
    picked_up: bool = False  # it was already running when we connected
    estimated: bool = False  # a time had to be guessed
    chosen_id: bool = False  # not of the form that the switch makes, so a dialler may have used it before


class LegSink(Protocol):
    def dialled(self, leg: Leg) -> None: ...

    def answered(self, leg: Leg) -> None: ...

    def ended(self, leg: Leg) -> None:
        """Also for a leg that ended while nobody listened, if the switch kept its times: with `picked_up`.

        Such legs come before the `listed` that lacks them. Reporting one again does no harm.
        """

    def timer_lost(self, leg: Leg) -> None:
        """Something happened on the switch that may have erased the leg's deadline."""

    def is_line(self, switch: str, endpoint: str) -> bool:
        """Whether a customer's line has this endpoint. It is then no trunk, even if `trunks` matches it."""

    def caller_gone(self, switch: str, channel_id: str) -> None:
        """A channel that is not a leg hung up, so what was authorised for it will not be dialled."""

    def listed(self, switch: str, channel_ids: Set[str], asked_us: int) -> None:
        """Every channel that the switch has, asked for at `asked_us`.

        Follows each connect, once running legs have been reported, and repeats at intervals. A leg
        dialled before `asked_us` and not listed is gone; the sink settles it with no `ended`.
        """


class Switch(Protocol):
    """A live connection. Commands given while it is down are dropped, never replayed."""

    name: str
    connected: bool
    reconnects: int  # differs from one connection to the next
    heard_us: int  # every event up to this moment has been reported

    @property
    def problem(self) -> str:
        """Why it is not connected or not fully usable, with the mend; empty when well."""

    @property
    def skipped_events(self) -> int:
        """Malformed or oversized."""

    async def run(self) -> None:
        """Stay connected until cancelled."""

    def now_us(self) -> int:
        """The switch's clock now, as well as we can tell."""

    def set_deadline(self, leg: Leg, deadline_us: int) -> None:
        """Have the switch itself end the leg, ringing or answered, then. Replaces an earlier deadline."""

    def clear_deadline(self, leg: Leg) -> None: ...

    def hang_up(self, leg: Leg) -> None: ...

    def refuse(self, leg: Leg) -> None:
        """End a leg that is being dialled, in a way that starts no endless failover."""


class CallRequest(msgspec.Struct, kw_only=True, gc=False):
    """The dialplan asks whether a call may be made."""

    switch: str
    origin: str  # the unique id of the channel that will dial
    parties: Parties


class Route(msgspec.Struct, frozen=True, gc=False):
    trunk: str
    technology: str  # where the settings name one, as in "IAX2/carrier"
    number: str  # as this trunk wants it
    switch: str
    cost_nanos: int | None = None  # of the reference call; unknown for an emergency call
    currency: str = ""
    places: int = 2
    prefix: str = ""


class Verdict(msgspec.Struct, frozen=True, gc=False):
    allowed: bool
    # When refused: no-credit, limit-reached, suspended, barred, too-many-calls, no-price,
    # unknown-account, low-margin, or store-down (credit cannot be checked or charged now).
    reason: str = ""
    grant_seconds: int | None = None  # reserved, and to be held by the switch's timer; None is no limit
    max_seconds: int | None = None  # how long the credit would last if no other call used it
    routes: tuple[Route, ...] | None = None  # to try in turn; None if no trunk has a cost plan


# Always answers, within the configured deadline.
Authorise = Callable[[CallRequest], Awaitable[Verdict]]
