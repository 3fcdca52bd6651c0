"""The connection to Redis or Valkey: the embedded server, a single one, Sentinel or a cluster."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, cast

from redis.asyncio import Redis
from redis.exceptions import MovedError, NoPermissionError, ReadOnlyError

from rater.errors import RaterError, StoreDownError
from rater.ledger.embedded import EmbeddedServer
from rater.ledger.keys import FORMAT_KEY, PARTITIONS, STORE_FORMAT, partition_key
from rater.ledger.primary import Primary
from rater.ledger.router import RoutedClient, Router
from rater.ledger.server import CLIENT_ERRORS, Command, Server, connect, raise_first_error, register_script
from rater.ledger.settings import StoreSettings
from rater.ledger.url import read_url

_PROBE = "." * 512  # for each partition: in all, more than fits in the spare end of a disk block
_COMMIT = register_script((Path(__file__).parent / "commit.lua").read_bytes())
_ADVICE: dict[type, str] = {
    MovedError: " (it is a node of a cluster: begin [store] url with redis+cluster://)",
    ReadOnlyError: " (it is a replica: give [store] url the primary, or the Sentinels)",
    NoPermissionError: " (docs/scaling.md has the ACL that rater needs)",
}


class PartlyDownError(StoreDownError):
    """Some nodes of a cluster failed. `replies` has those of the others, and this error for the rest."""

    def __init__(self, message: str, replies: list[Any]) -> None:
        super().__init__(message)
        self.replies = [self if isinstance(reply, Exception) else reply for reply in replies]


class Store:
    def __init__(self, servers: Server | Router, where: str, embedded: EmbeddedServer | None = None) -> None:
        # Behind a router it has single commands and scripts, but no pipelines.
        self.redis = servers.redis if isinstance(servers, Server) else cast(Redis, RoutedClient(servers))
        self.where = where  # safe to show: it holds no password
        self.embedded = embedded
        self._servers = servers

    @classmethod
    async def open(cls, settings: StoreSettings, data_dir: Path) -> Self:
        if settings.url:
            url = read_url(settings.url)
            replicas = settings.wanted_replicas(url.kind)
            if url.kind == "single" and not replicas:
                redis = connect(url.endpoints[0], url.server_options, settings.timeout_seconds)
                store = cls(Server(redis), url.where)
            else:
                store = cls(Router(url, settings, replicas), url.where)
        elif settings.replicas:
            raise RaterError("[store] replicas: the embedded store has none. Give a url, or leave this out.")
        else:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            embedded = EmbeddedServer(data_dir / "store")
            redis = connect((embedded.socket_path, 0), {}, settings.timeout_seconds)
            store = cls(Server(redis), str(embedded.folder), embedded)
        try:
            # A command can do without the nodes of a cluster that it does not need.
            await store._get_ready(whole=isinstance(store._servers, Server))
        except BaseException:
            await store.close()
            raise
        return store

    @property
    def clients(self) -> dict[str, Redis]:
        """A client of each primary, by its name, for questions about the servers themselves."""
        return {primary.name: primary.redis for primary in self._primaries} or {self.where: self.redis}

    @property
    def failed_nodes(self) -> dict[str, str]:
        """The primaries that cannot be used, and why. A lone server's failure shows only as an error."""
        return {primary.name: primary.trouble for primary in self._primaries if primary.trouble}

    @property
    def unreplicated_nodes(self) -> list[str]:
        """The primaries that go on with too few replicas."""
        return [primary.name for primary in self._primaries if primary.alone]

    @property
    def _primaries(self) -> list[Primary]:
        return list(self._servers.primaries.values()) if isinstance(self._servers, Router) else []

    async def revive(self) -> None:
        """Raise StoreDownError unless all the store takes a write. A dead embedded one is started again."""
        await self._get_ready(whole=True)
        # A full store still answers reads.
        keys = [partition_key(p, "probe") for p in range(PARTITIONS)]
        await self.run([each for key in keys for each in (("SET", key, _PROBE), ("DEL", key))])

    async def close(self) -> None:
        await (self.redis.aclose() if isinstance(self._servers, Server) else self._servers.close())
        if self.embedded:
            await asyncio.to_thread(self.embedded.leave)

    async def run(self, commands: Sequence[Command]) -> list[Any]:
        """Send commands in one round trip. Each has its key first, and does not wait for replicas."""
        return await self._send(commands, confirm=False)

    async def commit(self, calls: Sequence[tuple[list[str], bytes]]) -> list[Any]:
        """Run commit.lua once for each list of keys and its argument, in one round trip."""
        commands: list[Command] = [("EVALSHA", _COMMIT, len(keys), *keys, steps) for keys, steps in calls]
        return await self._send(commands, confirm=True)

    @contextmanager
    def reachable(self) -> Iterator[None]:
        """Turn every failure of the client into StoreDownError."""
        try:
            yield
        except CLIENT_ERRORS as error:
            advice = _ADVICE.get(type(error), "") if isinstance(self._servers, Server) else ""
            raise StoreDownError(f"the store at {self.where} cannot be used: {error}{advice}") from error

    async def _get_ready(self, whole: bool) -> None:
        if self.embedded:
            await asyncio.to_thread(self.embedded.start)
        if isinstance(self._servers, Router):
            with self.reachable():
                await self._servers.start()
        # The keys of the partitions lead to every node of a cluster.
        partitions = [("EXISTS", partition_key(p, "accounts")) for p in range(PARTITIONS) if whole]
        found, *_ = await self.run([("GET", FORMAT_KEY), *partitions])
        if found is None:
            _, found = await self.run([("SET", FORMAT_KEY, STORE_FORMAT, "NX"), ("GET", FORMAT_KEY)])
        elif not self.embedded and isinstance(self._servers, Server):
            await self.run([("PERSIST", FORMAT_KEY)])  # a replica refuses this, and a full server does not
        if found != str(STORE_FORMAT).encode():
            raise RaterError(
                f"the store at {self.where} has format {found.decode(errors='replace')}, and this rater "
                f"reads format {STORE_FORMAT}. Upgrade rater."
            )

    async def _send(self, commands: Sequence[Command], confirm: bool) -> list[Any]:
        with self.reachable():
            if isinstance(self._servers, Server):
                return raise_first_error(await self._servers.send(commands))
            replies = await self._servers.send(commands, confirm)
            failure = next((reply for reply in replies if isinstance(reply, Exception)), None)
            if failure and 0 < len(self.failed_nodes) < len(self._servers.primaries):
                raise PartlyDownError(f"part of the store at {self.where} cannot be used: {failure}", replies)
            return raise_first_error(replies)
