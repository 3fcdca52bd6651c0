"""Authorising, renewing and ending calls for a switch that asks over the API, such as Kamailio."""

import msgspec

from rater.charging.call import Call
from rater.charging.granting import Grant, grant_offline
from rater.charging.remote import end_remote, grant_remote
from rater.errors import ConflictError, FieldError, StoreDownError
from rater.office import fields
from rater.office.office import Office
from rater.times import SECOND_US, now_us, parse_time

_SWITCH = "api/calls"  # no switch in the settings can have this name
_LONGEST_SECONDS = 7 * 86_400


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


async def authorise(office: Office, remote: RemoteCall) -> RemoteVerdict:
    """Also renews: once the call is answered, asking near the end of the grant extends it."""
    call = await _call(office, remote)
    account = office.directory.accounts.get(call.account)
    try:
        given = await grant_remote(office.ledger, office.late, office.rules, call)
    except StoreDownError:
        given = grant_offline(office.rules, account, call, now_us())
    if given.settled:
        if not office.rules.is_emergency(account, call):
            raise ConflictError(f"the call {remote.id!r} has ended. Give each call an id of its own.")
        given = Grant()
    slice_seconds = office.settings.charging.slice_seconds
    return RemoteVerdict(
        not given.refusal, given.refusal or given.short, given.seconds, given.max_seconds, slice_seconds
    )


async def end_call(office: Office, remote: RemoteEnd) -> str:
    """Gives the id that its CDR has, if it was answered."""
    if not 0 <= remote.seconds <= _LONGEST_SECONDS:
        raise FieldError("seconds", f"it must be from 0 to {_LONGEST_SECONDS}.")
    call = await _call(office, remote)
    if remote.seconds and not call.answered_us:
        raise FieldError("answer", "give the time of the answer, since the call lasted.")
    call.ended_us = call.answered_us + remote.seconds * SECOND_US if call.answered_us else now_us()
    await end_remote(office.late, call)
    return call.id


async def _call(office: Office, remote: RemoteCall) -> Call:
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
    clues = (remote.account, remote.endpoint, remote.caller)
    if not office.payers.assign(call, *clues) and not office.ledger.outage:
        try:
            await office.directory.sync()
        except StoreDownError:
            return call
        office.payers.assign(call, *clues)
    office.payers.note_on_net(call)
    return call
