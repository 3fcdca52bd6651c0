"""Runs steps on accounts, atomically and in order.

A step is a function of a `Wallet`. It runs on our cached copy, and commit.lua stores the outcome only if
nobody changed the account meanwhile; otherwise the step runs again on the fresh state. So a step must
touch nothing but its wallet, and must raise before it changes anything. Even one that only reads is
checked. Steps that wait together share one round: one trip to the store, and so one write to disk.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from itertools import chain, count
from typing import Any, TypeVar

import msgpack
import msgspec

from rater.errors import MismatchError, RaterError, StoreDownError
from rater.ledger.keys import PARTITIONS, partition_key
from rater.ledger.pace import Pace
from rater.ledger.pending import Pending
from rater.ledger.store import PartlyDownError, Store
from rater.ledger.wallet import Wallet
from rater.rating.cdr import Cdr

log = logging.getLogger(__name__)

T = TypeVar("T")
Step = Callable[[Wallet], T]
_Job = tuple[Step[Any], Callable[[Any], None]]

# Bounds how long one round keeps the event loop, and Redis, from other work.
_MAX_ROUND_STEPS = 400
_MOST_ROUNDS = 2  # so that we can decide one while the store commits another
_CROWD_ACCOUNTS = 64  # enough for a round at any time
# Steps that nobody waits for get a round this often at most, so that an authorisation seldom finds one
# under way.
_GATHER_SECONDS = 0.01
_COMMITTED, _NOT_OUR_TURN, _ANOTHER_STORE = 0, 1, 2
_UNREAD = "?"  # a version that never matches makes the script send the wallet
_STREAMS_AND_SETS = ("seen", "cdrs", "journal", "alerts", "changes", "accounts", "open", "wallets", "binding")
_PARTITION_KEYS = [[partition_key(p, name) for name in _STREAMS_AND_SETS] for p in range(PARTITIONS)]


class _Decided(msgspec.Struct):
    """One account's part in a round. Tracebacks lead back to it, so the collector must see it."""

    name: str
    jobs: list[_Job]
    results: list[object]
    cdrs: list[Cdr]
    repeats: tuple[str, ...]
    was_read: bool  # else the round only fetches its wallet
    writes: bool


class _Commit:
    """One partition's part in a round."""

    def __init__(self, partition: int) -> None:
        self.keys = [*_PARTITION_KEYS[partition]]
        self.accounts: list[_Decided] = []
        self.steps: list[bytes] = []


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
        self._awaited: dict[str, None] = {}  # those of the waiting accounts that go first
        self._gathering: asyncio.TimerHandle | None = None
        self._in_a_round: set[str] = set()
        self._conflicts: set[str] = set()
        self._workers: set[asyncio.Task[None]] = set()
        # Lua's msgpack reader knows no binary type; its strings hold any bytes.
        self._packer = msgpack.Packer(use_bin_type=False)
        # Versions are unique, not counted, so one cannot come back after a failover with other content.
        self._me = secrets.token_urlsafe(9)
        self._versions = count()

    def submit(
        self, account: str, step: Step[T], done: Callable[[T | Exception], None], awaited: bool = False
    ) -> None:
        """`done` gets the step's result once it is committed, or else the exception."""
        self._waiting.setdefault(account, []).append((step, done))
        if awaited:
            self._awaited[account] = None
        if len(self._workers) < _MOST_ROUNDS and (
            awaited or len(self._waiting) >= _CROWD_ACCOUNTS or not (self._workers or self._gathering)
        ):
            self._start()

    def _start(self) -> None:
        self._workers.add(asyncio.get_running_loop().create_task(self._work()))

    def _gathered(self) -> None:
        self._gathering = None
        if self._waiting and not self._workers:
            self._start()

    def do(self, account: str, step: Step[T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()

        def done(result: T | Exception) -> None:
            if future.cancelled():
                return
            if isinstance(result, Exception):
                future.set_exception(result)
            else:
                future.set_result(result)

        self.submit(account, step, done, awaited=True)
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
        while self._workers or self._waiting:
            self._awaited.update(dict.fromkeys(self._waiting))
            if not self._workers:
                self._start()
            await asyncio.wait(self._workers)

    async def _work(self) -> None:
        try:
            while batch := self._take():
                try:
                    await self._round(batch)
                finally:
                    self._in_a_round.difference_update(batch)
        finally:
            self._workers.discard(asyncio.current_task())

    def _take(self) -> dict[str, list[_Job]]:
        """An account is in one round at a time, so its steps keep their order."""
        batch: dict[str, list[_Job]] = {}
        room = _MAX_ROUND_STEPS
        takes_all = not self._gathering or len(self._waiting) >= _CROWD_ACCOUNTS
        for name in chain(self._awaited, self._waiting if takes_all else ()):
            if name not in self._in_a_round:
                self._in_a_round.add(name)
                batch[name] = self._waiting[name][:room]
                if not (room := room - len(batch[name])):
                    break
        if not self._gathering and not batch.keys() <= self._awaited.keys():
            self._gathering = asyncio.get_running_loop().call_later(_GATHER_SECONDS, self._gathered)
        for name, jobs in batch.items():
            self._awaited.pop(name, None)
            if rest := self._waiting.pop(name)[len(jobs) :]:
                self._waiting[name], self._awaited[name] = rest, None
        return batch

    async def _round(self, batch: dict[str, list[_Job]]) -> None:
        try:
            if self.outage:
                raise self.outage.with_traceback(None)
            commits: dict[int, _Commit] = {}
            for name, jobs in batch.items():
                self._decide(name, jobs, commits)
            decided = [account for commit in commits.values() for account in commit.accounts]
            replies = await self._commit(list(commits.values()))
            if _ANOTHER_STORE in replies:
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

        for account, reply in zip(decided, replies, strict=True):
            if reply == _COMMITTED:
                if account.cdrs:
                    self.on_cdrs(account.cdrs)
                self.has_written |= account.writes
                self._conflicts.discard(account.name)
                _report(account.jobs, account.results)
            else:
                self._not_committed(account, reply)
        if replies.count(_NOT_OUR_TURN) == len(replies):
            await asyncio.sleep(0.001)

    def _decide(self, name: str, jobs: list[_Job], commits: dict[int, _Commit]) -> None:
        """Each account is packed at once, while it is still in the processor's cache."""
        wallet = self._wallets.get(name)
        results: list[object] = []
        if wallet:
            wallet.pending = Pending()
            for step, done in jobs:
                try:
                    results.append(step(wallet))
                except RaterError as error:
                    results.append(error)
                except Exception as error:
                    # It may have left the wallet half changed: read that anew, and run the others without it.
                    log.exception("a ledger step failed", extra={"account": name})
                    jobs[len(results)], wallet = (_gives(error), done), None
                    break
        if not wallet:
            wallet = Wallet(name)
            wallet.version = _UNREAD
        version, cdrs, repeats = wallet.version, wallet.pending.cdrs, wallet.repeats
        packed = self._packer.pack(
            wallet.to_commit(f"{self._me}.{next(self._versions)}", name in self._conflicts)
        )
        if not wallet.version:
            del self._wallets[name]  # or asking for accounts that do not exist would fill memory
        commit = commits.get(wallet.partition) or commits.setdefault(
            wallet.partition, _Commit(wallet.partition)
        )
        commit.keys.append(wallet.key)
        commit.steps.append(packed)
        commit.accounts.append(
            _Decided(name, jobs, results, cdrs, repeats, version != _UNREAD, version != wallet.version)
        )

    async def _commit(self, commits: list[_Commit]) -> list[Any]:
        """The reply for each account."""
        packer = self._packer
        head = packer.pack(self._me) + packer.pack(self.identity)
        calls = [
            (commit.keys, b"".join([head, packer.pack_array_header(len(commit.steps)), *commit.steps]))
            for commit in commits
        ]
        began = time.perf_counter()
        try:
            replies = await self.store.commit(calls)
        except PartlyDownError as error:
            # No outage: the accounts on the other nodes of the cluster go on.
            replies = [
                [error] * len(commit.steps) if reply is error else reply
                for commit, reply in zip(commits, error.replies, strict=True)
            ]
        self.on_round(time.perf_counter() - began)
        return [reply for answers in replies for reply in answers]

    def _not_committed(self, account: _Decided, reply: Any) -> None:
        name, jobs = account.name, account.jobs
        self._wallets.pop(name, None)
        if isinstance(reply, PartlyDownError):
            _report(jobs, [reply] * len(jobs))
            return
        if account.was_read:
            self._conflicts.add(name)
        if reply != _NOT_OUR_TURN:
            repeats = [step_id.decode() for step_id in reply[0]]
            self._wallets[name] = Wallet(name, reply[1], [*repeats, *account.repeats])
        self._waiting[name] = jobs + self._waiting.get(name, [])
        self._awaited[name] = None


def _gives(error: Exception) -> Step[Exception]:
    return lambda wallet: error


def _report(jobs: list[_Job], results: list[Any]) -> None:
    for (_, done), result in zip(jobs, results, strict=True):
        try:
            done(result)
        except Exception:
            log.exception("handling the result of a ledger step failed")
