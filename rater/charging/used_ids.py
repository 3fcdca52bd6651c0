"""One id never stands for two calls: over HTTP the second is refused, on a watched switch it is a new one."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from rater.errors import ConflictError, StoreDownError
from rater.ledger.calls import call_id
from rater.ledger.keys import shared_key
from rater.ledger.ledger import Ledger
from rater.rating.cdr import Cdr
from rater.switch.legs import Leg
from rater.units.times import SECOND_US

_KEEP_SECONDS = 86_400
_KEEP_ENDED_SECONDS = 600
# A client may round the time of the answer in one request and not in the next.
SAME_ANSWER_US = 2 * SECOND_US
_ENDED_IDS = 25_000
_HUNG_UP = "hung up"
_DIFFERENCES = {
    "payer": "another account, endpoint or direction",
    "number": "another number",
    "answer": "another time of answer",
    "end": "another time of answer or length",
}


class EndedIds:
    """Of the latest calls on watched switches, where a dialler may choose a leg's id, and choose it again."""

    def __init__(self) -> None:
        self._newer: dict[str, int] = {}
        self._older: dict[str, int] = {}

    def add(self, call: str, ended_us: int) -> None:
        if len(self._newer) >= _ENDED_IDS:
            self._newer, self._older = {}, self._newer
        self._newer[call] = ended_us

    def is_used(self, call: str, leg: Leg) -> bool:
        ended_us = self._newer.get(call) or self._older.get(call)
        return (
            ended_us is not None
            and not leg.picked_up
            and leg.dialled_us >= ended_us
            and leg.ended_us != ended_us
        )


class UsedIds:
    """What was said over HTTP, kept in the store as the next request may go to another daemon."""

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
            if news := [("HSETNX", key, *each) for each in says.items() if each[0] not in known]:
                seconds = _KEEP_ENDED_SECONDS if leg.ended_us or "end" in known else _KEEP_SECONDS
                replies = await self._ledger.store.run([*news, ("EXPIRE", key, seconds), ("HGETALL", key)])
                known = _compare(leg, says, replies[-1])
            elif leg.ended_us:
                await self._ledger.store.run([("EXPIRE", key, _KEEP_ENDED_SECONDS)])
        return _HUNG_UP in known and ("end" in says or "end" not in known)

    async def answered_us(self, call: str) -> int:
        """As an earlier request gave it; 0 if none did."""
        (stored,) = await self._ledger.store.run([("HGET", _key(call), "answer")])
        return int(stored or 0)

    async def hang_up(self, call: str) -> None:
        await self._ledger.store.run(
            [("HSET", _key(call), _HUNG_UP, 1), ("EXPIRE", _key(call), _KEEP_SECONDS)]
        )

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
            abs(old.answer_us - leg.answered_us) > SAME_ANSWER_US
            or old.end_us - old.answer_us != leg.ended_us - leg.answered_us
        ):
            raise _used(leg, "end")


def _key(call: str) -> str:
    return shared_key(f"said:{call}")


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
            same = abs(int(then_us) - int(now_us)) <= SAME_ANSWER_US and length == new_length
        else:
            same = before == value
        if not same:
            raise _used(leg, name)
    return known


def _used(leg: Leg, name: str) -> ConflictError:
    return ConflictError(
        f"the id {leg.id!r} was used for a call with {_DIFFERENCES[name]}. Give each call an id of its own."
    )
