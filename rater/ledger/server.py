"""One Redis or Valkey server."""

from collections.abc import Sequence
from hashlib import sha1
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisError

from rater.ledger.url import Endpoint

Command = Sequence[str | bytes | int]

CLIENT_ERRORS = (RedisError, OSError)

_scripts: dict[str, bytes] = {}


def register_script(source: bytes) -> str:
    """Gives the digest for EVALSHA. A server that lacks the script is then sent it when it says so."""
    digest = sha1(source, usedforsecurity=False).hexdigest()
    _scripts[digest] = source
    return digest


def connect(endpoint: Endpoint, options: dict[str, Any], timeout_seconds: float) -> Redis:
    host, port = endpoint
    place: dict[str, Any] = {"host": host, "port": port} if port else {"unix_socket_path": host}
    return Redis(
        **place,
        **options,
        protocol=2,
        driver_info=None,
        socket_timeout=timeout_seconds,
        socket_connect_timeout=timeout_seconds,
        # Callers decide what an outage means; the client must not hide one.
        retry=Retry(NoBackoff(), 0),
    )


class Server:
    def __init__(self, redis: Redis) -> None:
        self.redis = redis

    async def send(self, commands: Sequence[Command], closing: Sequence[Command] = ()) -> list[Any]:
        """One round trip on one connection. A command that is refused has its error for a reply.

        `closing` are run last, also when some of the commands have to be sent again.
        """
        replies = await self._exchange([*commands, *closing] if closing else commands)
        unknown = [
            at
            for at, reply in enumerate(replies)
            if isinstance(reply, NoScriptError) and commands[at][1] in _scripts
        ]
        if unknown:
            loads = [
                ("SCRIPT", "LOAD", _scripts[str(digest)]) for digest in {commands[at][1] for at in unknown}
            ]
            again = await self._exchange([*loads, *(commands[at] for at in unknown), *closing])
            raise_first_error(again[: len(loads)])
            places = [*unknown, *range(len(commands), len(replies))]
            for at, reply in zip(places, again[len(loads) :], strict=True):
                replies[at] = reply
        return replies

    async def _exchange(self, commands: Sequence[Command]) -> list[Any]:
        pipeline = self.redis.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        return await pipeline.execute(raise_on_error=False)


def raise_first_error(replies: list[Any]) -> list[Any]:
    for reply in replies:
        if isinstance(reply, Exception):
            raise reply
    return replies
