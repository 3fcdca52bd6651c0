"""One Redis or Valkey server."""

import asyncio
from collections.abc import Sequence
from hashlib import sha1
from typing import Any

from hiredis import pack_command
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisError, ResponseError
from redis.exceptions import TimeoutError as RedisTimeoutError

from rater.ledger.url import Endpoint

Command = Sequence[str | bytes | int]

CLIENT_ERRORS = (RedisError, OSError)
_COMMANDS_PER_TIMEOUT = 200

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
        if not commands:
            return []
        replies = await self._exchange([*commands, *closing])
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
        """The client's own pipeline packs commands in Python, and takes twice as long."""
        # A name can be two words. Hiredis's type hints allow for commands of one word only.
        spelt_out: list[Any] = [(*str(name).split(), *words) for name, *words in commands]
        packed = b"".join(map(pack_command, spelt_out))
        replies = []
        pool: Any = self.redis.connection_pool
        connection = await pool.get_connection()
        # The client sets a timer for the write and for each reply, which costs more than all else here.
        usual_seconds, connection.socket_timeout = connection.socket_timeout, None
        seconds = usual_seconds * (1 + len(commands) // _COMMANDS_PER_TIMEOUT)
        try:
            async with asyncio.timeout(seconds):
                await connection.send_packed_command(packed, check_health=False)
                for command in commands:
                    try:
                        replies.append(await self.redis.parse_response(connection, str(command[0])))
                    except ResponseError as error:
                        replies.append(error)
        except BaseException as error:
            # Replies may still come, and would be taken for those of the next exchange.
            await connection.disconnect(nowait=True)
            if isinstance(error, TimeoutError):
                raise RedisTimeoutError(f"Timeout: no answer within {seconds:g} s") from None
            raise
        finally:
            connection.socket_timeout = usual_seconds
            await pool.release(connection)
        return replies


def raise_first_error(replies: list[Any]) -> list[Any]:
    for reply in replies:
        if isinstance(reply, Exception):
            raise reply
    return replies
