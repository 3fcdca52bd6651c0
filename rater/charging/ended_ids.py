"""On a watched switch a dialler may choose a leg's id, and choose it again. That is then a new call."""

import asyncio
from contextlib import suppress

import msgspec

from rater.errors import StoreDownError
from rater.ledger.calls import first_id
from rater.ledger.keys import PARTITIONS, partition_key
from rater.ledger.ledger import Ledger
from rater.rating.cdr import Cdr, decode_cdr
from rater.records.archive import Archive
from rater.switch.legs import Leg

_ENDED_IDS = 25_000
_LOOK_UP_SECONDS = 0.5


class EndedIds:
    """When the latest calls ended."""

    def __init__(self, ledger: Ledger, archive: Archive) -> None:
        self._ledger, self._archive = ledger, archive
        self._newer: dict[str, int] = {}
        self._older: dict[str, int] = {}
        self._in_store = self._in_archive = True  # what is yet to be recalled

    def add(self, call: str, ended_us: int) -> None:
        if len(self._newer) >= _ENDED_IDS:
            self._newer, self._older = {}, self._newer
        self._newer[call] = ended_us

    def is_used(self, call: str, leg: Leg) -> bool:
        ended_us = self._newer.get(call) or self._older.get(call)
        return ended_us is not None and _comes_after(leg, ended_us)

    async def look_up(self, call: str, leg: Leg) -> bool:
        """`is_used`, however long ago. The call has no timer yet, so we do not wait for a slow archive."""
        with suppress(StoreDownError, TimeoutError):
            if old := await asyncio.wait_for(asyncio.to_thread(self._archive.get, call), _LOOK_UP_SECONDS):
                self._learn(old)
                # The leg may have ended meanwhile, and then the latest end that we know is its own.
                if _has_true_end(old) and _comes_after(leg, old.end_us):
                    return True
        return self.is_used(call, leg)

    async def recall(self) -> None:
        """Those from before we started. The store comes first, as CDRs move from there to the archive."""
        pace = self._ledger.pace
        with suppress(StoreDownError):  # it is called again
            if self._in_store:
                keys = (partition_key(p, "cdrs") for p in range(PARTITIONS))
                count = _ENDED_IDS // PARTITIONS
                streams = await self._ledger.store.run(
                    [("XREVRANGE", k, "+", "-", "COUNT", count) for k in keys]
                )
                async for _, fields in pace.each(entry for stream in streams for entry in stream):
                    with suppress(KeyError, msgspec.DecodeError):  # the export sets it aside
                        self._learn(decode_cdr(fields[b"cdr"]))
                self._in_store = False
            if self._in_archive:
                page = await asyncio.to_thread(self._archive.search, limit=_ENDED_IDS)
                async for cdr in pace.each(page.cdrs):
                    self._learn(cdr)
                self._in_archive = False

    def _learn(self, cdr: Cdr) -> None:
        if _has_true_end(cdr):
            call = first_id(cdr.id)
            self._older[call] = max(cdr.end_us, self._older.get(call, 0))


def _has_true_end(cdr: Cdr) -> bool:
    return cdr.source == "live" and not cdr.estimated


def _comes_after(leg: Leg, ended_us: int) -> bool:
    return not leg.picked_up and leg.dialled_us >= ended_us and leg.ended_us != ended_us
