"""Every account in memory, to find who pays for a call without asking the store."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator

from rater.errors import MismatchError
from rater.ledger.account import Account, Line
from rater.ledger.keys import PARTITIONS, account_key, partition_key
from rater.ledger.ledger import Ledger
from rater.ledger.names import Names
from rater.ledger.store import PartlyDownError
from rater.ledger.wallet import decode_account

Owner = tuple[Account, Line]

_CHANGES = [partition_key(partition, "changes") for partition in range(PARTITIONS)]
_READ_AT_ONCE = 200
# Enough digits to tell subscribers apart, and few enough to lie inside every way to write a number.
_TAIL_DIGITS = 6


def number_tail(number: str) -> str:
    return number.partition(";")[0][-_TAIL_DIGITS:]  # a routing number may follow


class Directory:
    def __init__(self, ledger: Ledger) -> None:
        self.accounts: dict[str, Account] = {}
        self.names = Names()
        self.plans: Counter[str] = Counter()  # every plan that an account has, had or will have
        self.on_change: Callable[[str], None] = lambda name: None
        self._ledger = ledger
        self._endpoints: dict[str, list[Owner]] = {}
        self._domains: dict[str, list[Owner]] = {}
        self._tails: dict[str, list[Owner]] = {}
        self._cursors: list[bytes] = []
        self._stands_in = False
        self._lock = asyncio.Lock()
        self._syncs_begun = self._syncs_done = 0

    def by_endpoint(self, switch: str, endpoint: str, at_us: int) -> list[Owner]:
        """The most exact name wins: `user@domain` before `user`, and `switch/user` before `user`."""
        user, _, domain = endpoint.rpartition("@")
        owners = self._named(switch, endpoint, at_us)
        if owners or not user:
            return owners
        owners = self._named(switch, user, at_us)
        # Once a domain has lines of its own, another account's bare extension is another tenant's.
        tenants = self._domains.get(domain)
        return (
            [each for each in owners if any(each[0] is account for account, _ in tenants)]
            if tenants
            else owners
        )

    def _named(self, switch: str, endpoint: str, at_us: int) -> list[Owner]:
        for key in (f"{switch}/{endpoint}", endpoint):
            if key in self._endpoints and (owners := _in_service(self._endpoints[key], at_us)):
                return owners
        return []

    def by_number(self, number: str, at_us: int, normalise: Callable[[Account], str]) -> list[Owner]:
        """`normalise` writes the number in full, as it would be read in that account's country."""
        owners = self._tails.get(number_tail(number))
        if not owners:
            return []
        return _in_service([owner for owner in owners if normalise(owner[0]) in owner[1].numbers], at_us)

    def sharing(self, line: Line) -> list[Owner]:
        """The lines that may have one of this line's endpoints or numbers."""
        owners = [owner for endpoint in line.endpoints for owner in self._endpoints.get(endpoint, ())]
        return owners + [
            owner for number in line.numbers for owner in self._tails.get(number_tail(number), ())
        ]

    def in_batches(self) -> AsyncIterator[list[Account]]:
        """For a glance at every account, behind calls."""
        return self._ledger.pace.batches(list(self.accounts.values()))

    def forget_position(self) -> None:
        """Read everything at the next sync: after an outage the store may hold another history."""
        self._cursors = []

    async def stand_in(self, archived: Iterable[Account]) -> None:
        """For a daemon on a store that cannot be trusted: calls must still find their limits."""
        await self._read(await self._unknown_names())
        async for account in self._ledger.pace.each(archived):
            if account.name not in self.accounts:
                self._replace(account.name, account)
        self._stands_in = True

    async def sync(self) -> None:
        """Take in every change that was committed before this call."""
        if isinstance(self._ledger.outage, MismatchError):
            if self._stands_in:
                return
            raise self._ledger.outage.with_traceback(None)
        needed = self._syncs_begun + 1
        async with self._lock:
            if self._syncs_done >= needed:
                return
            self._syncs_begun += 1
            await (self._read_changes() if self._cursors else self._read_all())
            self._syncs_done = self._syncs_begun

    async def _read_all(self) -> None:
        newest = await self._ledger.store.run([("XREVRANGE", key, "+", "-", "COUNT", 1) for key in _CHANGES])
        await self._read([*self.names, *await self._unknown_names()])
        self._cursors = [entries[0][0] if entries else b"0-0" for entries in newest]

    async def _unknown_names(self) -> list[str]:
        """A partition at a time. SSCAN would be finer, but the ACL that users have does not allow it."""
        unknown = []
        async for partition in self._ledger.pace.each(range(PARTITIONS)):
            (stored,) = await self._ledger.store.run([("SMEMBERS", partition_key(partition, "accounts"))])
            unknown += [name for name in map(bytes.decode, stored) if name not in self.accounts]
        return sorted(unknown)

    async def _read_changes(self) -> None:
        cursors = self._cursors
        failure = None
        try:
            news = await self._ledger.store.run(
                [("XRANGE", key, b"(" + cursor, "+") for key, cursor in zip(_CHANGES, cursors, strict=True)]
            )
        except PartlyDownError as error:
            news, failure = [[] if reply is error else reply for reply in error.replies], error
        await self._read(sorted({fields[b"account"].decode() for entries in news for _, fields in entries}))
        for partition, entries in enumerate(news):
            if entries:
                cursors[partition] = entries[-1][0]
        if failure:
            raise failure

    async def _read(self, names: Iterable[str]) -> None:
        pace = self._ledger.pace
        async for some in pace.batches(names, _READ_AT_ONCE):
            stored = await self._ledger.store.run([("HGET", account_key(name), "account") for name in some])
            async for name, packed in pace.each(zip(some, stored, strict=True)):
                self._replace(name, decode_account(packed) if packed else None)

    def _replace(self, name: str, account: Account | None) -> None:
        old = self.accounts.get(name)
        if old == account:
            return
        if old:
            del self.accounts[name]
            self.plans -= Counter(period.plan for period in old.plans)
            for index, key, _ in self._entries(old):
                index[key] = [owner for owner in index[key] if owner[0] is not old]
        if account:
            self.accounts[name] = account
            for period in account.plans:
                self.plans[period.plan] += 1
            for index, key, line in self._entries(account):
                index.setdefault(key, []).append((account, line))
        if not old:
            self.names.add(name)
        elif not account:
            self.names.remove(name)
        self.on_change(name)

    def _entries(self, account: Account) -> Iterator[tuple[dict[str, list[Owner]], str, Line]]:
        for line in account.lines.values():
            for endpoint in set(line.endpoints):
                yield self._endpoints, endpoint, line
            for domain in {endpoint.rpartition("@")[2] for endpoint in line.endpoints if "@" in endpoint}:
                yield self._domains, domain, line
            for tail in {number_tail(number) for number in line.numbers}:
                yield self._tails, tail, line


def _in_service(owners: list[Owner], at_us: int) -> list[Owner]:
    """Lines not yet ended. Where a number or extension was handed on, the earlier holder keeps its past."""
    open_then = [owner for owner in owners if owner[1].end_us is None or at_us < owner[1].end_us]
    if len(open_then) < 2:
        return open_then
    return [owner for owner in open_then if owner[1].start_us <= at_us] or open_then
