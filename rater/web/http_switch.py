"""The adapter for a switch that asks over the API, such as Kamailio: its requests become legs."""

import re
from typing import Literal

import msgspec
from msgspec import UNSET, UnsetType

from rater.accounts import fields
from rater.charging.charger import Charger
from rater.charging.meter import LONGEST_CALL_SECONDS
from rater.errors import ConflictError, FieldError
from rater.finance.routing import RouteView, route_view
from rater.ledger.calls import call_id
from rater.rating.parties import Parties
from rater.switch.legs import Leg
from rater.units.times import SECOND_US, now_us, parse_time

_SWITCH = "api/calls"  # no switch in the settings can have this name
_EPOCH = re.compile(r"0|[0-9]{9,20}(\.[0-9]+)?")


class RemoteCall(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """Every request repeats all that is known of the call, so that any of them can be lost or repeated."""

    id: str  # unique to the leg, such as its Call-ID
    number: str
    account: str = ""
    endpoint: str = ""
    caller: str = ""
    trunk: str = ""
    answer: str | float = ""  # when the far end answered, as ISO 8601 or epoch seconds; empty while it rings
    direction: Literal["out", "in"] = "out"  # for "in", `number` is ours, and its owner pays
    emergency: bool = False  # the switch routes it as an emergency call, whatever its number


class RemoteEnd(RemoteCall, kw_only=True):
    seconds: int  # from the answer; 0 if there was none


class RemoteVerdict(msgspec.Struct):
    allowed: bool
    reason: str
    granted_seconds: int | None  # from the answer: end the call then, unless it is renewed. Null is no limit
    remaining_seconds: int | None  # the same from now, or from the answer while it rings
    max_seconds: int | None
    renew_within_seconds: int
    routes: list[RouteView] | UnsetType = (
        UNSET  # to try in turn, before the answer and if trunks have cost plans
    )


class HttpSwitch:
    def __init__(self, charger: Charger, renew_within_seconds: int) -> None:
        self._charger = charger
        self._renew_within_seconds = renew_within_seconds

    async def authorise(self, remote: RemoteCall) -> RemoteVerdict:
        """Also renews: once the call is answered, asking near the end of the grant extends it."""
        leg = _leg(remote)
        verdict = await self._charger.report(leg)
        if not (verdict.allowed or verdict.reason):
            raise ConflictError(f"the call {remote.id!r} has ended. Give each call an id of its own.")
        remaining = verdict.grant_seconds
        if remaining and leg.answered_us:
            remaining = max(0, min(remaining, remaining + (leg.answered_us - now_us()) // SECOND_US))
        return RemoteVerdict(
            verdict.allowed,
            verdict.reason,
            verdict.grant_seconds,
            remaining,
            verdict.max_seconds,
            self._renew_within_seconds,
            UNSET if verdict.routes is None else [*map(route_view, verdict.routes)],
        )

    async def end(self, remote: RemoteEnd) -> str:
        """Gives the id that its CDR has, if it was answered."""
        if not 0 <= remote.seconds <= LONGEST_CALL_SECONDS:
            raise FieldError("seconds", f"it must be from 0 to {LONGEST_CALL_SECONDS}.")
        leg = _leg(remote)
        if remote.seconds and not leg.answered_us:
            leg.answered_us = await self._charger.used_ids.answered_us(call_id(_SWITCH, leg.id))
        if remote.seconds and not leg.answered_us:
            raise FieldError("answer", "give the time of the answer, since the call lasted.")
        leg.ended_us = leg.answered_us + remote.seconds * SECOND_US if leg.answered_us else now_us()
        await self._charger.report(leg)
        return call_id(_SWITCH, leg.id)


def _leg(remote: RemoteCall) -> Leg:
    for name in ("id", "number", "account", "endpoint", "caller", "trunk"):
        if not fields.check_text(getattr(remote, name), name) and name in ("id", "number"):
            raise FieldError(name, "it must not be empty.")
    answered_us = _answered_us(remote.answer)
    if answered_us > now_us() + 60 * SECOND_US:
        raise FieldError("answer", "it is in the future. Give the time with its offset.")
    incoming = remote.direction == "in"
    parties = Parties(
        direction=remote.direction,
        number=remote.number,
        caller=remote.caller,
        trunk=remote.trunk,
        account_code=remote.account,
        endpoint=remote.endpoint,
        payer_caller_id="" if incoming else remote.caller,
        emergency=remote.emergency and not incoming,
    )
    return Leg(id=remote.id, switch=_SWITCH, parties=parties, dialled_us=now_us(), answered_us=answered_us)


def _answered_us(answer: str | float) -> int:
    # Eight digits are a date in ISO 8601, and no call was answered in the first years of the epoch.
    if isinstance(answer, str) and not _EPOCH.fullmatch(answer):
        return parse_time(answer, "answer") if answer else 0
    seconds = float(answer)
    if seconds and not 10**8 <= seconds < 10**10:
        raise FieldError("answer", f"{answer} is not a time. Give whole or decimal seconds since 1970.")
    return round(seconds * SECOND_US)
