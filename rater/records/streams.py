"""Reading and trimming the ledger's streams. The steps themselves are in `streams.lua`."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from itertools import islice
from typing import Any, NamedTuple

from redis.asyncio import Redis, RedisCluster
from redis.commands.core import AsyncScript
from redis.exceptions import RedisClusterException, RedisError

from rater.errors import StoreDownError
from rater.ledger.keys import PARTITIONS, partition_key
from rater.records.store_copy import ArchiveSide, Fields

ARCHIVE_GROUP = "rater-archive-"  # followed by the archive's identity
_KEYS = (
    "cdrs",
    "journal",
    "alerts",
    "wallets",
    "seen",
    "export-checkpoint",
    "export-marks",
    "binding",
    "accounts",
)
_PARTITION_KEYS = [[partition_key(p, name) for name in _KEYS] for p in range(PARTITIONS)]
_PAGE = 500
_CALLS_AT_ONCE = 4  # Redis runs what it has been sent without a break, and live calls must get in between
_SOURCE = files(__package__).joinpath("streams.lua").read_bytes()


class Read(NamedTuple):
    """The next entries of one stream."""

    values: list[bytes]
    last_id: bytes
    last_digest: bytes
    stream_end: bytes


class PartitionRead(NamedTuple):
    position: int
    confirmed: int
    streams: list[Read]  # cdrs, journal, alerts and wallets
    wallets: dict[str, Fields]


class StoreSide(NamedTuple):
    """One partition's half of the binding. The two numbers are those of one archive."""

    identity: str
    read: int
    confirmed: int
    archives: set[str]  # the groups of those that are bound to it
    readers: set[str]  # and of those that have read it, as under release 1
    used: bool
    has_accounts: bool


class UnboundError(Exception):
    """A partition is not the one, or not as far, as the reader thought."""


Reads = dict[int, PartitionRead]


@contextmanager
def reachable() -> Iterator[None]:
    try:
        yield
    except (RedisError, RedisClusterException, OSError) as error:
        raise StoreDownError(f"records cannot be read from Redis: {error}") from error


def _last(read: PartitionRead | None) -> list[bytes]:
    return [part for each in read.streams for part in (each.last_id, each.last_digest)] if read else [b""] * 8


def _wallets(replies: list[list[bytes]]) -> dict[str, Fields]:
    return {name.decode(): dict(zip(words[::2], words[1::2], strict=True)) for name, *words in replies}


def id_order(stream_id: bytes) -> tuple[int, ...]:
    return tuple(map(int, stream_id.split(b"-")))


class Streams:
    def __init__(self, redis: Redis | RedisCluster) -> None:
        self._script = AsyncScript(redis, _SOURCE)

    async def read(
        self, side: ArchiveSide, partitions: list[int], limit: int, earlier: Reads, closing: bool = False
    ) -> Reads:
        """Go on from reads that are not confirmed yet, or else from the archive's place."""

        def words(partition: int) -> list[Any]:
            last = earlier.get(partition)
            position = last.position if last else side.places[partition].position
            return [
                "read",
                ARCHIVE_GROUP + side.identity,
                limit,
                side.store,
                position,
                int(closing),
                *_last(last),
            ]

        if closing:  # it finds only what came a moment ago
            replies = await self._call((partition, words(partition)) for partition in partitions)
        else:
            replies = [await self._one(partition, *words(partition)) for partition in partitions]
        if not all(replies):
            raise UnboundError
        return {
            p: PartitionRead(position, confirmed, [Read(*each) for each in streams], _wallets(wallets))
            for p, (position, confirmed, streams, wallets) in zip(partitions, replies, strict=True)
        }

    async def confirm(self, group: str, reads: Reads) -> None:
        await self._call((p, ["confirm", group, read.position, *_last(read)]) for p, read in reads.items())

    async def wallets(self, partition: int, names: Iterable[str], at_once: int = 25) -> dict[str, Fields]:
        found: dict[str, Fields] = {}
        waiting = iter(names)
        while some := list(islice(waiting, at_once)):
            found |= _wallets(await self._one(partition, "wallets", *some))
        return found

    async def accounts(self, partition: int) -> set[str]:
        return {name.decode() for name in await self._one(partition, "accounts")}

    async def references(self, partition: int) -> set[str]:
        found: list[bytes] = []
        while page := await self._one(partition, "references", len(found), _PAGE):
            found += page
        return {reference.decode() for reference in found}

    async def unread_journal(self, partition: int, group: str) -> list[bytes]:
        values: list[bytes] = []
        after = b""
        while True:
            page = await self._one(partition, "unread_journal", group, after, _PAGE)
            values += [fields[1] for _, fields in page]
            if len(page) < _PAGE:
                return values
            after = page[-1][0]

    async def sides(self, group: str) -> list[StoreSide]:
        sides = []
        for words, readers, used, accounts in await self._call_all("side"):
            fields = {
                key.decode(): value.decode() for key, value in zip(words[::2], words[1::2], strict=True)
            }
            read, confirmed = (int(fields.get(f"{name}:{group}", 0)) for name in ("read", "confirmed"))
            archives = {key.removeprefix("read:") for key in fields if key.startswith("read:")}
            names = {name.decode(errors="replace") for name in readers}
            sides.append(
                StoreSide(
                    fields.get("store", ""), read, confirmed, archives, names, bool(used), bool(accounts)
                )
            )
        return sides

    async def join(
        self, partition: int, identity: str, group: str, position: int, alone: bool = False
    ) -> str:
        """Gives the store's identity: the one offered, unless it has one. `alone` drops other archives."""
        return str((await self._one(partition, "join", identity, group, position, int(alone))).decode())

    async def reopen(self, partition: int, identity: str, group: str, position: int) -> None:
        await self._one(partition, "reopen", identity, group, position)

    async def rewind(self, partition: int, group: str, position: int) -> None:
        await self._one(partition, "rewind", group, position)

    async def tidy(self, keep_ms: int, seen_ms: int) -> None:
        await self._call_all("tidy", keep_ms, seen_ms)

    async def backlog_ms(self) -> dict[str, int]:
        """For each consumer group, the age of the oldest entry it needs. "" stands for an archive to come."""
        ages: dict[str, int] = {}
        for reply in await self._call_all("backlog"):
            for group, age_ms in reply:
                name = group.decode(errors="replace")
                ages[name] = max(ages.get(name, 0), age_ms)
        return ages

    async def forget(self, group: str) -> None:
        await self._call_all("forget", group)

    async def _one(self, partition: int, *arguments: str | int | bytes) -> Any:
        return (await self._call([(partition, list(arguments))]))[0]

    async def _call_all(self, *arguments: str | int) -> list[Any]:
        return await self._call((partition, list(arguments)) for partition in range(PARTITIONS))

    async def _call(self, calls: Iterable[tuple[int, list[Any]]]) -> list[Any]:
        replies: list[Any] = []
        waiting = iter(calls)
        while some := list(islice(waiting, _CALLS_AT_ONCE)):
            # Even one call goes through gather: redis-py can swallow a cancellation while it sends.
            runs = (self._script(_PARTITION_KEYS[partition], words) for partition, words in some)
            for reply in await asyncio.gather(*runs, return_exceptions=True):
                if isinstance(reply, BaseException):
                    with reachable():
                        raise reply
                replies.append(reply)
        return replies
