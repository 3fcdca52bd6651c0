"""Settling calls that could not be settled at their hangup.

Redis forgets a charged id some time after the CDR is archived, so a late call is first looked up there.
"""

import asyncio
import logging
import time
from collections.abc import Callable

from msgspec.structs import replace

from rater.charging.correcting import correct_times
from rater.charging.ended_ids import EndedIds
from rater.charging.fee_posting import post_due_fees
from rater.charging.rules import Rules
from rater.charging.settling import Settled, settle
from rater.charging.spool import Spool
from rater.charging.used_ids import is_same_answer
from rater.errors import RaterError, StoreDownError
from rater.ledger.calls import EndedCall, second_id
from rater.ledger.keys import SEEN_SECONDS
from rater.ledger.ledger import Ledger
from rater.ledger.wallet import Wallet
from rater.rating.cdr import Cdr
from rater.records.archive import Archive
from rater.units.times import now_us

log = logging.getLogger(__name__)

# How long "it is not in the archive" can be relied on: well within the time that Redis remembers.
TRUST_SECONDS = SEEN_SECONDS / 3


class LateCalls:
    def __init__(self, ledger: Ledger, archive: Archive, rules: Rules, spool: Spool) -> None:
        self.ended_ids = EndedIds(ledger, archive)
        self._ledger = ledger
        self._archive = archive
        self._rules = rules
        self._spool = spool
        self._unwritten: list[tuple[EndedCall, Callable[[], None]]] = []
        self._writer: asyncio.Task[None] | None = None
        self._draining = asyncio.Lock()
        self._unreadable: set[str] = set()
        self.waiting_batches = len(spool.files())

    def add(self, call: EndedCall, on_disk: Callable[[], None] = lambda: None) -> None:
        self._unwritten.append((call, on_disk))
        if self._writer is None:
            self._writer = asyncio.create_task(self._write())

    async def written(self) -> None:
        if self._writer:
            await asyncio.wait([self._writer])

    async def archived(self, cdr_id: str) -> Cdr | None:
        return await asyncio.to_thread(self._archive.get, cdr_id)

    async def drain(self) -> None:
        """Settle what waits on disk. Raises StoreDownError while that cannot be done."""
        await self.written()
        async with self._draining:
            files = self._spool.files()
            self.waiting_batches = len(files)
            for path in files:
                try:
                    calls = await asyncio.to_thread(self._spool.read, path)
                except RaterError as error:
                    if path.name not in self._unreadable:
                        self._unreadable.add(path.name)
                        log.error("waiting calls cannot be read", extra={"error": str(error)})
                    continue
                results = await asyncio.gather(
                    *(self.settle(each, spooled=True) for each in calls), return_exceptions=True
                )
                for result in results:
                    if isinstance(result, StoreDownError):
                        raise result
                if all(result is True for result in results):
                    path.unlink(missing_ok=True)
                    self.waiting_batches -= 1

    async def settle(self, ended: EndedCall, spooled: bool = False) -> bool:
        """False if it has to be tried again, once the exporter has caught up."""
        call, trusted_until = ended.call, time.monotonic() + TRUST_SECONDS
        old = await self.archived(call.cdr_id)
        reported = call.source == "api" and not ended.estimated and bool(call.answered_us)
        if (
            old
            and reported
            and not (old.estimated or call.own_id)
            and not is_same_answer(old.answer_us, call.answered_us)
        ):
            # The id was used again in an outage, when that could not be refused.
            other = replace(call, own_id=second_id(call.id, call.answered_us))
            return await self.settle(replace(ended, call=other))

        def step(wallet: Wallet) -> bool:
            if time.monotonic() > trusted_until:
                return False
            post_due_fees(wallet, self._rules, now_us())
            if old is None:
                outcome = settle(wallet, self._rules, ended, now_us())
                if outcome is Settled.BEFORE and reported and spooled:
                    return False  # only its CDR can tell whether this is the same call
                return outcome != Settled.BEFORE_BY_ESTIMATE or ended.estimated
            wallet.release(call.id)
            if old.estimated and not ended.estimated and call.answered_us:
                correct_times(wallet, self._rules, old, call.answered_us, ended.ended_us, now_us())
            return True

        account = old.account if old and old.amount_nanos is not None else call.parties.account
        if account != call.parties.account:
            await self._ledger.do(call.parties.account, lambda wallet: wallet.release(call.id))
        return await self._ledger.do(account, step)

    async def _write(self) -> None:
        try:
            while self._unwritten:
                batch = self._unwritten[:]
                try:
                    await asyncio.to_thread(self._spool.write, [call for call, _ in batch])
                except OSError as error:
                    log.error("finished calls cannot be written to disk", extra={"error": str(error)})
                    await asyncio.sleep(1)
                    continue
                del self._unwritten[: len(batch)]
                self.waiting_batches += 1
                for _, on_disk in batch:
                    on_disk()
        finally:
            self._writer = None
