"""Runs steps on accounts, atomically and in order.

A step is a function of a `Wallet`. It runs on our cached copy, and commit.lua stores the outcome only if
nobody changed the account meanwhile; otherwise the step runs again on the fresh state. So a step must
touch nothing but its wallet, and must raise before it changes anything. Even one that only reads is
checked. All steps that are waiting share one round trip, and so one write to disk.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Any, TypeVar

import msgpack

from rater.errors import MismatchError, RaterError, StoreDownError
from rater.ledger.keys import PARTITIONS, account_key, partition_key, partition_of
from rater.ledger.pace import Pace
from rater.ledger.store import PartlyDownError, Store
from rater.ledger.wallet import Wallet
from rater.rating.cdr import Cdr

log = logging.getLogger(__name__)

T = TypeVar("T")
Step = Callable[[Wallet], T]
_Job = tuple[Step[Any], Callable[[Any], None]]

# Bounds how long one round keeps the event loop, and Redis, from other work.
_MAX_ROUND_STEPS = 1000
_UNHURRIED_SECONDS = 0.05
_COMMITTED, _NOT_OUR_TURN, _ANOTHER_STORE = 0, 1, 2
_STREAMS_AND_SETS = ("seen", "cdrs", "journal", "alerts", "changes", "accounts", "open", "wallets", "binding")
_PARTITION_KEYS = [[partition_key(p, name) for name in _STREAMS_AND_SETS] for p in range(PARTITIONS)]


class Ledger:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.pace = Pace()
        self.outage: StoreDownError | None = None  # while set, steps fail at once; `revive` ends it
        self.identity = ""  # of the store that the archive belongs to, once that is known
        self.check: Callable[[], Awaitable[None]] | None = None  # raises if an outage may not end
        self.has_written = False
        self.on_round: Callable[[float], None] = lambda seconds: None
        self.on_cdrs: Callable[[list[Cdr]], None] = lambda cdrs: None
        self._wallets: dict[str, Wallet] = {}
        self._waiting: dict[str, list[_Job]] = {}
        self._conflicts: dict[str, int] = {}
        self._worker: asyncio.Task[None] | None = None
        # Versions are unique, not counted, so one cannot come back after a failover with other content.
        self._me = secrets.token_urlsafe(9)
        self._versions = count()

    def submit(self, account: str, step: Step[T], done: Callable[[T | Exception], None]) -> None:
        """`done` gets the step's result once it is committed, or else the exception."""
        self._waiting.setdefault(account, []).append((step, done))
        if self._worker is None:
            self._start()

    def submit_unhurried(self, account: str, step: Step[object]) -> None:
        """Let a step that nobody waits for join a later round, so that nobody waits behind its own."""
        self._waiting.setdefault(account, []).append((step, lambda result: None))
        asyncio.get_running_loop().call_later(_UNHURRIED_SECONDS, self._start)

    def _start(self) -> None:
        if self._worker is None and self._waiting:
            self._worker = asyncio.get_running_loop().create_task(self._work())

    def do(self, account: str, step: Step[T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()

        def done(result: T | Exception) -> None:
            if future.cancelled():
                return
            if isinstance(result, Exception):
                future.set_exception(result)
            else:
                future.set_result(result)

        self.submit(account, step, done)
        return future

    async def names(self, which: str = "accounts") -> list[str]:
        """All accounts, or with "open" the wallets that have reservations."""
        if isinstance(self.outage, MismatchError):
            raise self.outage.with_traceback(None)
        return await self.stored_names(which)

    async def stored_names(self, which: str = "accounts") -> list[str]:
        """Whether or not the store can be trusted."""
        sets = await self.store.run([("SMEMBERS", partition_key(p, which)) for p in range(PARTITIONS)])
        return sorted(name.decode() for names in sets for name in names)

    async def revive(self) -> None:
        await self.store.revive()
        if self.check:
            await self.check()
        self.outage = None

    async def idle(self) -> None:
        self._start()
        while self._worker is not None:
            await asyncio.wait([self._worker])

    async def _work(self) -> None:
        try:
            while self._waiting:
                await self._round(self._take())
        finally:
            self._worker = None

    def _take(self) -> dict[str, list[_Job]]:
        batch: dict[str, list[_Job]] = {}
        room = _MAX_ROUND_STEPS
        while room and self._waiting:
            name = next(iter(self._waiting))
            if name in batch:
                break
            jobs = self._waiting.pop(name)
            batch[name] = jobs[:room]
            if len(jobs) > room:
                self._waiting[name] = jobs[room:]
            room -= len(batch[name])
        return batch

    async def _round(self, batch: dict[str, list[_Job]]) -> None:
        try:
            if self.outage:
                raise self.outage.with_traceback(None)
            results = {name: self._decide(name, jobs) for name, jobs in batch.items()}
            replies = await self._commit(batch)
            if any(reply == _ANOTHER_STORE for _, reply in replies):
                raise MismatchError(
                    "Charging and invoices are stopped: the store has been emptied or replaced. "
                    "`rater audit` gives the ways out."
                )
        except Exception as error:
            # The commit may or may not have happened. Steps are idempotent, so callers can repeat them.
            if not isinstance(error, StoreDownError):
                log.exception("a ledger round failed")
            elif not self.outage:
                self.outage = error
            for name, jobs in batch.items():
                self._wallets.pop(name, None)
                _report(jobs, [error] * len(jobs))
            return

        for name, reply in replies:
            if reply == _COMMITTED:
                wallet = self._wallets[name]
                if wallet.cdrs:
                    self.on_cdrs(wallet.cdrs)
                self.has_written |= wallet.next_version != wallet.version
                wallet.committed(wallet.next_version)
                self._conflicts.pop(name, None)
                if not wallet.version:
                    del self._wallets[name]  # or asking for accounts that do not exist would fill memory
                _report(batch[name], results[name])
                continue
            stale = self._wallets.pop(name, None)
            if isinstance(reply, PartlyDownError):
                _report(batch[name], [reply] * len(batch[name]))
                continue
            if stale:
                self._conflicts[name] = self._conflicts.get(name, 0) + 1
            if reply != _NOT_OUR_TURN:
                repeats = [step_id.decode() for step_id in reply[0]]
                self._wallets[name] = Wallet(name, reply[1], [*repeats, *(stale.repeats if stale else ())])
            self._waiting[name] = batch[name] + self._waiting.get(name, [])
        if all(reply == _NOT_OUR_TURN for _, reply in replies):
            await asyncio.sleep(0.001)

    def _decide(self, name: str, jobs: list[_Job]) -> list[object]:
        wallet = self._wallets.get(name)
        results: list[object] = []
        if wallet is None:
            return results
        for index, (step, done) in enumerate(jobs):
            try:
                results.append(step(wallet))
            except RaterError as error:
                results.append(error)
            except Exception as error:
                # It may have left the wallet half changed: read that anew, and run the others without it.
                log.exception("a ledger step failed", extra={"account": name})
                jobs[index] = (_gives(error), done)
                del self._wallets[name]
                break
        return results

    async def _commit(self, batch: dict[str, list[_Job]]) -> list[tuple[str, Any]]:
        by_partition: dict[int, list[str]] = {}
        for name in batch:
            by_partition.setdefault(partition_of(name), []).append(name)
        calls = []
        for partition, names in by_partition.items():
            keys = _PARTITION_KEYS[partition] + [account_key(name) for name in names]
            steps = [self._changes(name) for name in names]
            # Lua's msgpack reader knows no binary type; its strings hold any bytes.
            packer = msgpack.Packer(use_bin_type=False)
            calls.append((keys, packer.pack(self._me) + packer.pack(self.identity) + packer.pack(steps)))
        began = time.perf_counter()
        try:
            replies = await self.store.commit(calls)
        except PartlyDownError as error:
            # No outage: the accounts on the other nodes of the cluster go on.
            replies = [
                [error] * len(names) if reply is error else reply
                for names, reply in zip(by_partition.values(), error.replies, strict=True)
            ]
        self.on_round(time.perf_counter() - began)
        return [
            pair
            for names, answers in zip(by_partition.values(), replies, strict=True)
            for pair in zip(names, answers, strict=True)
        ]

    def _changes(self, name: str) -> list[object]:
        wallet = self._wallets.get(name)
        if wallet is None:
            # A version that never matches makes the script send the wallet.
            wallet = Wallet(name)
            wallet.version = "?"
        return wallet.changes(f"{self._me}.{next(self._versions)}", name in self._conflicts)


def _gives(error: Exception) -> Step[Exception]:
    return lambda wallet: error


def _report(jobs: list[_Job], results: list[Any]) -> None:
    for (_, done), result in zip(jobs, results, strict=True):
        try:
            done(result)
        except Exception:
            log.exception("handling the result of a ledger step failed")
