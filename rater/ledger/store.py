"""The connection to Redis or Valkey, embedded or the operator's own."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisClusterException, RedisError

from rater.errors import RaterError, StoreDownError
from rater.ledger.embedded import EmbeddedServer
from rater.ledger.keys import FORMAT_KEY, STORE_FORMAT
from rater.ledger.settings import StoreSettings

_COMMIT_SCRIPT = (Path(__file__).parent / "commit.lua").read_text()

Command = Sequence[str | bytes | int]


class Store:
    def __init__(self, redis: Redis, where: str, embedded: EmbeddedServer | None = None) -> None:
        self.redis = redis
        self.where = where  # safe to show: it holds no password
        self.embedded = embedded
        self._commit_sha = ""

    @classmethod
    async def open(cls, settings: StoreSettings, data_dir: Path) -> Self:
        options: dict[str, Any] = {
            "protocol": 2,
            "socket_timeout": settings.timeout_seconds,
            "socket_connect_timeout": settings.timeout_seconds,
            # Callers decide what an outage means; the client must not hide one.
            "retry": Retry(NoBackoff(), 0),
        }
        if settings.url:
            try:
                parts = urlsplit(settings.url)
                where = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
                store = cls(Redis.from_url(settings.url, **options), where)
            except ValueError as error:
                raise RaterError(f"[store] url: {error}") from None
        else:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            server = EmbeddedServer(data_dir / "store")
            store = cls(Redis(unix_socket_path=server.socket_path, **options), str(server.folder), server)
        try:
            await store.revive()
        except BaseException:
            await store.close()
            raise
        return store

    async def revive(self) -> None:
        """Raise StoreDownError unless the store answers. An embedded one that died is started again."""
        if self.embedded:
            await asyncio.to_thread(self.embedded.start)
        _, found = await self.run([("SET", FORMAT_KEY, STORE_FORMAT, "NX"), ("GET", FORMAT_KEY)])
        if found != str(STORE_FORMAT).encode():
            raise RaterError(
                f"the store at {self.where} has format {found.decode(errors='replace')}, and this rater "
                f"reads format {STORE_FORMAT}. Upgrade rater."
            )
        await self._load_script()

    async def close(self) -> None:
        await self.redis.aclose()
        if self.embedded:
            await asyncio.to_thread(self.embedded.leave)

    async def run(self, commands: Sequence[Command]) -> list[Any]:
        """Send commands in one round trip."""
        with self.reachable():
            return await self._send(commands)

    async def commit(self, calls: Sequence[tuple[list[str], bytes]]) -> list[Any]:
        """Run commit.lua once for each list of keys and its argument, in one round trip."""
        commands: list[Command] = [
            ("EVALSHA", self._commit_sha, len(keys), *keys, steps) for keys, steps in calls
        ]
        with self.reachable():
            try:
                return await self._send(commands)
            except NoScriptError:
                # The server restarted. Steps that did get through fail their version check this time.
                await self._load_script()
                return await self._send(commands)

    @contextmanager
    def reachable(self) -> Iterator[None]:
        """Turn every failure of the client into StoreDownError."""
        try:
            yield
        except (RedisError, RedisClusterException, OSError) as error:
            raise StoreDownError(f"the store at {self.where} cannot be used: {error}") from error

    async def _send(self, commands: Sequence[Command]) -> list[Any]:
        pipeline = self.redis.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        return await pipeline.execute()

    async def _load_script(self) -> None:
        with self.reachable():
            self._commit_sha = await self.redis.script_load(_COMMIT_SCRIPT)
