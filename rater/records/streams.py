"""Reading and trimming the ledger's streams. The steps themselves are in `streams.lua`."""

import asyncio
from collections.abc import Iterable
from importlib.resources import files
from itertools import islice
from typing import Any, NamedTuple

from redis.asyncio import Redis, RedisCluster
from redis.commands.core import AsyncScript
from redis.exceptions import RedisClusterException, RedisError

from rater.errors import StoreDownError
from rater.ledger.keys import PARTITIONS, partition_key

ARCHIVE_GROUP = "rater-archive-"  # followed by the archive's identity
_KEYS = ("cdrs", "journal", "alerts", "seen", "export-checkpoint", "export-marks")
_CALLS_AT_ONCE = 4  # Redis runs what it has been sent without a break, and live calls must get in between
_SOURCE = files(__package__).joinpath("streams.lua").read_bytes()


class Read(NamedTuple):
    """The next entries of one stream."""

    values: list[bytes]
    last_id: bytes
    last_digest: bytes
    stream_end: bytes


# For each partition, those of its cdrs, journal and alerts.
Reads = dict[int, list[Read]]


def _last(reads: list[Read] | None) -> list[bytes]:
    return [part for read in reads for part in (read.last_id, read.last_digest)] if reads else [b""] * 6


def id_order(stream_id: bytes) -> tuple[int, ...]:
    return tuple(map(int, stream_id.split(b"-")))


class Streams:
    def __init__(self, redis: Redis | RedisCluster) -> None:
        self._script = AsyncScript(redis, _SOURCE)

    async def read(self, group: str, partitions: list[int], limit: int, earlier: Reads) -> Reads:
        """Go on from reads that are not confirmed yet, or else from the group's place."""
        replies = await self._call((p, ["read", group, limit, *_last(earlier.get(p))]) for p in partitions)
        return {p: [Read(*read) for read in reply] for p, reply in zip(partitions, replies, strict=True)}

    async def confirm(self, group: str, reads: Reads) -> None:
        await self._call(
            (p, ["confirm", group, *_last(three)]) for p, three in reads.items() if any(_last(three))
        )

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

    async def _call_all(self, *arguments: str | int) -> list[Any]:
        return await self._call((partition, list(arguments)) for partition in range(PARTITIONS))

    async def _call(self, calls: Iterable[tuple[int, list[Any]]]) -> list[Any]:
        replies: list[Any] = []
        waiting = iter(calls)
        while some := list(islice(waiting, _CALLS_AT_ONCE)):
            runs = (self._script([partition_key(p, name) for name in _KEYS], words) for p, words in some)
            for reply in await asyncio.gather(*runs, return_exceptions=True):
                if isinstance(reply, RedisError | RedisClusterException | OSError):
                    raise StoreDownError(f"records cannot be read from Redis: {reply}") from reply
                if isinstance(reply, BaseException):
                    raise reply
                replies.append(reply)
        return replies
