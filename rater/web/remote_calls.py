"""Authorising, renewing and ending calls for a switch that asks over the API, such as Kamailio."""

from contextlib import suppress

import msgspec

from rater.accounts import fields
from rater.charging.call import Call
from rater.charging.granting import Grant, grant_offline
from rater.charging.meter import LONGEST_CALL_SECONDS
from rater.charging.remote import end_remote, grant_remote
from rater.errors import ConflictError, FieldError, StoreDownError
from rater.ledger.keys import SEEN_SECONDS, shared_key
from rater.runtime.runtime import Runtime
from rater.units.times import SECOND_US, now_us, parse_time

_SWITCH = "api/calls"  # no switch in the settings can have this name
_KEEP_PAYER_SECONDS = 86_400  # from the latest request


class RemoteCall(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """Every request repeats all that is known of the call, so that any of them can be lost or repeated."""

    id: str  # unique to the leg, such as its Call-ID
    number: str
    account: str = ""
    endpoint: str = ""
    caller: str = ""
    trunk: str = ""
    answer: str = ""  # when the far end answered; empty while it rings


class RemoteEnd(RemoteCall, kw_only=True):
    seconds: int  # from the answer; 0 if there was none


class RemoteVerdict(msgspec.Struct):
    allowed: bool
    reason: str
    granted_seconds: int | None  # from the answer: end the call then, unless it is renewed. Null is no limit
    max_seconds: int | None
    renew_within_seconds: int


async def authorise(runtime: Runtime, remote: RemoteCall) -> RemoteVerdict:
    """Also renews: once the call is answered, asking near the end of the grant extends it."""
    call = _call(runtime, remote)
    given = Grant()
    if not runtime.rules.is_emergency(runtime.directory.accounts.get(call.account), call):
        try:
            await _fix_payer(runtime, remote, call)
            given = await grant_remote(runtime.ledger, runtime.late, runtime.rules, call)
        except StoreDownError:
            given = grant_offline(runtime.rules, runtime.directory.accounts.get(call.account), call, now_us())
    if given.settled:
        raise ConflictError(f"the call {remote.id!r} has ended. Give each call an id of its own.")
    slice_seconds = runtime.settings.charging.slice_seconds
    return RemoteVerdict(
        not given.refusal, given.refusal or given.short, given.seconds, given.max_seconds, slice_seconds
    )


async def end_call(runtime: Runtime, remote: RemoteEnd) -> str:
    """Gives the id that its CDR has, if it was answered."""
    if not 0 <= remote.seconds <= LONGEST_CALL_SECONDS:
        raise FieldError("seconds", f"it must be from 0 to {LONGEST_CALL_SECONDS}.")
    call = _call(runtime, remote)
    if remote.seconds and not call.answered_us:
        raise FieldError("answer", "give the time of the answer, since the call lasted.")
    call.ended_us = call.answered_us + remote.seconds * SECOND_US if call.answered_us else now_us()
    with suppress(StoreDownError):
        await _fix_payer(runtime, remote, call, ended=True)
    await end_remote(runtime.late, call)
    return call.id


def _call(runtime: Runtime, remote: RemoteCall) -> Call:
    for name in ("id", "number", "account", "endpoint", "caller", "trunk"):
        if not fields.check_text(getattr(remote, name), name) and name in ("id", "number"):
            raise FieldError(name, "it must not be empty.")
    call = Call(
        id=f"{_SWITCH}:{remote.id}",
        switch=_SWITCH,
        trunk=remote.trunk,
        number=remote.number,
        caller=remote.caller,
        dialled_us=now_us(),
        answered_us=parse_time(remote.answer, "answer") if remote.answer else 0,
        source="api",
    )
    if call.answered_us > now_us() + 60 * SECOND_US:
        raise FieldError("answer", "it is in the future. Give the time with its offset.")
    _find_payer(runtime, remote, call)
    return call


def _find_payer(runtime: Runtime, remote: RemoteCall, call: Call) -> None:
    runtime.payers.assign(call, remote.account, remote.endpoint, remote.caller)
    runtime.payers.note_on_net(call)


async def _fix_payer(runtime: Runtime, remote: RemoteCall, call: Call, ended: bool = False) -> None:
    """Whoever was found at the first request pays, even if lines change during the call."""
    if runtime.ledger.outage:
        return
    if not call.account:
        await runtime.directory.sync()
        _find_payer(runtime, remote, call)
    key = shared_key(f"payer:{call.id}")
    found = msgspec.msgpack.encode([call.account, call.line])
    keep_seconds = SEEN_SECONDS if ended else _KEEP_PAYER_SECONDS
    _, first, _ = await runtime.store.run(
        [("SET", key, found, "NX", "EX", keep_seconds), ("GET", key), ("EXPIRE", key, keep_seconds)]
    )
    call.account, call.line = msgspec.msgpack.decode(first, type=tuple[str, str])
