"""What was said of each call over HTTP, so that its payer stays, and its id is refused for another call."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import chain

import msgspec

from rater.errors import ConflictError, StoreDownError
from rater.ledger.calls import call_id
from rater.ledger.keys import shared_key
from rater.ledger.ledger import Ledger
from rater.ledger.server import Command, register_script
from rater.rating.cdr import Cdr
from rater.rating.parties import Parties
from rater.switch.legs import Leg
from rater.units.times import SECOND_US

_KEEP_SECONDS = 86_400
_KEEP_ENDED_SECONDS = 600
_HUNG_UP = "hung up"
_DIFFERENCES = {
    "payer": "another account, endpoint or direction",
    "number": "another number",
    "answer": "another time of answer",
    "end": "another time of answer or length",
}
# Adds the fields that are new, and gives all. HSETNX is not in the ACL that users have given rater.
_ADD = register_script(b"""
local key, seconds, renews = KEYS[1], ARGV[1], ARGV[2] == '1' or redis.call('EXISTS', KEYS[1]) == 0
for at = 3, #ARGV - 1, 2 do
  if not redis.call('HGET', key, ARGV[at]) then redis.call('HSET', key, ARGV[at], ARGV[at + 1]) end
end
if renews then redis.call('EXPIRE', key, seconds) end
return redis.call('HGETALL', key)
""")


def is_same_answer(one_us: int, other_us: int) -> bool:
    """A client may round the time in one request and not in the next."""
    return abs(one_us - other_us) <= 2 * SECOND_US


class UsedIds:
    """It is kept in the store, as the next request may go to another daemon."""

    def __init__(self, ledger: Ledger, archived: Callable[[str], Awaitable[Cdr | None]]) -> None:
        self._ledger, self._archived = ledger, archived

    async def note(self, leg: Leg) -> bool:
        """Raises ConflictError if the id is another call's. True if an operator has hung the call up."""
        key, says, known = _key(call_id(leg.switch, leg.id)), _said(leg), {}
        with suppress(StoreDownError):  # then `LateCalls` tells the two apart
            if self._ledger.outage:
                return False
            (stored,) = await self._ledger.store.run([("HGETALL", key)])
            known = _compare(leg, says, stored)
            if "end" in says and "end" not in known:
                await self._compare_with_cdr(leg)
            if leg.ended_us or says.keys() - known.keys():
                seconds = _KEEP_ENDED_SECONDS if leg.ended_us or "end" in known else _KEEP_SECONDS
                (flat,) = await self._ledger.store.run([_add(key, says, seconds)])
                known = _compare(leg, says, _fields(flat))
        return _HUNG_UP in known and ("end" in says or "end" not in known)

    async def answered_us(self, call: str) -> int:
        """As an earlier request gave it; 0 if none did."""
        (stored,) = await self._ledger.store.run([("HGET", _key(call), "answer")])
        return int(stored or 0)

    async def hang_up(self, call: str) -> None:
        await self._ledger.store.run([_add(_key(call), {_HUNG_UP: "1"}, _KEEP_SECONDS)])

    async def first_payer(self, call: str, parties: Parties) -> Parties:
        """Whoever was found at the first request pays, even if lines change during the call."""
        found = msgspec.json.encode([parties.account, parties.line])
        with suppress(StoreDownError):
            if not self._ledger.outage:
                # Release 1 had a key for it, which a call that lasts through an upgrade still has.
                commands = [("GET", shared_key(f"payer:{call}")), _add(_key(call), {"found": found.decode()})]
                old, flat = await self._ledger.store.run(commands)
                found = msgspec.json.encode(msgspec.msgpack.decode(old)) if old else _fields(flat)[b"found"]
        account, line = msgspec.json.decode(found, type=tuple[str, str])
        return parties.but(account=account, line=line)

    async def _compare_with_cdr(self, leg: Leg) -> None:
        old = None
        with suppress(StoreDownError):
            old = await self._archived(call_id(leg.switch, leg.id))
        if old is None:
            return
        if old.found_by == "code" and leg.parties.account_code not in ("", old.account):
            raise _used(leg, "payer")
        if (old.dialled or old.number) != leg.parties.number:
            raise _used(leg, "number")
        if not old.estimated and (
            not is_same_answer(old.answer_us, leg.answered_us)
            or old.end_us - old.answer_us != leg.ended_us - leg.answered_us
        ):
            raise _used(leg, "end")


def _key(call: str) -> str:
    return shared_key(f"said:{call}")


def _add(key: str, fields: dict[str, str], seconds: int = 0) -> Command:
    """With no `seconds`, a key that is there expires when it would have."""
    return ("EVALSHA", _ADD, 1, key, seconds or _KEEP_SECONDS, int(seconds > 0), *chain(*fields.items()))


def _fields(flat: list[bytes]) -> dict[bytes, bytes]:
    return dict(zip(flat[::2], flat[1::2], strict=True))


def _said(leg: Leg) -> dict[str, str]:
    """Until the answer, the number may change: the switch tries another."""
    parties = leg.parties
    says = {"payer": repr((parties.account_code, parties.endpoint, parties.direction))}
    if leg.answered_us:
        says["number"] = parties.number
        if leg.ended_us:
            says["end"] = f"{leg.answered_us} {leg.ended_us - leg.answered_us}"
        else:
            says["answer"] = str(leg.answered_us)
    return says


def _compare(leg: Leg, says: dict[str, str], stored: dict[bytes, bytes]) -> dict[str, str]:
    known = {name.decode(): value.decode() for name, value in stored.items()}
    for name, value in says.items():
        before = known.get(name, value)
        if name in ("answer", "end"):
            (then_us, _, length), (now_us, _, new_length) = before.partition(" "), value.partition(" ")
            same = is_same_answer(int(then_us), int(now_us)) and length == new_length
        else:
            same = before == value
        if not same:
            raise _used(leg, name)
    return known


def _used(leg: Leg, name: str) -> ConflictError:
    return ConflictError(
        f"the id {leg.id!r} was used for a call with {_DIFFERENCES[name]}. Give each call an id of its own."
    )
