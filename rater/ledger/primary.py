"""A server that may be replaced by its replica, and the wait that makes this lose nothing.

Redis answers before its replicas have a write. So a confirmed exchange ends with a small write of its own,
the fence, and a WAIT for it. WAIT covers only what its own connection wrote, and a script may have written
nothing and yet have read what no replica has: the marker of a step that is being repeated, or CDRs for the
archive. A replica that has the fence has all that came before it.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from redis.asyncio import Redis
from redis.exceptions import AskError, ClusterDownError, OutOfMemoryError, RedisError, TryAgainError

from rater.ledger.keys import PREFIX
from rater.ledger.server import CLIENT_ERRORS, Command, Server
from rater.ledger.settings import StoreSettings

log = logging.getLogger(__name__)

# The command did not run, since its keys are on another node or on their way there. MOVED is a kind of ASK.
REDIRECTS = (AskError, TryAgainError)
_PROBE_SECONDS = 0.25


def hash_tag(command: Command) -> str:
    """What a cluster places the command's keys by."""
    key = command[3] if command[0] == "EVALSHA" else command[1] if len(command) > 1 else "none"
    name = key.decode() if isinstance(key, bytes) else str(key)
    tag, closed, _ = name.partition("{")[2].partition("}")
    return tag if tag and closed else name


class Primary:
    def __init__(
        self,
        name: str,
        redis: Redis,
        settings: StoreSettings,
        replicas: int,
        is_undisputed: Callable[[], Awaitable[bool]],
    ) -> None:
        self.name = name
        self.redis = redis
        self.trouble = ""  # while there is any, we fail at once, so that other nodes are not held up
        self.alone = False  # going on with too few replicas
        self._server = Server(redis)
        self._settings = settings
        self._replicas = replicas
        self._is_undisputed = is_undisputed
        self._probing: asyncio.Task[None] | None = None
        self._closed = False

    async def send(self, commands: Sequence[Command], confirm: bool) -> list[Any]:
        """Every failure is given as a reply. With `confirm`, the replicas have all that the others show."""
        if not self.trouble:
            try:
                if confirm and self._replicas and not self.alone:
                    replies = await self._confirmed(commands)
                else:
                    replies = await self._server.send(commands)
                if down := next((reply for reply in replies if isinstance(reply, ClusterDownError)), None):
                    raise down
                return replies
            except CLIENT_ERRORS as error:
                self._note_trouble(error)
                self._start_probing(hash_tag(commands[0]))
        return [RedisError(f"{self.name}: {self.trouble}")] * len(commands)

    async def close(self) -> None:
        self._closed = True
        if self._probing:
            self._probing.cancel()
            await asyncio.wait([self._probing])
        await self.redis.aclose()

    async def _confirmed(self, commands: Sequence[Command]) -> list[Any]:
        tag = hash_tag(commands[0])
        *replies, fenced, copies = await self._server.send(commands, self._fence(tag))
        if isinstance(fenced, REDIRECTS):
            ran = [
                command for command, r in zip(commands, replies, strict=True) if not isinstance(r, REDIRECTS)
            ]
            if not ran:
                return replies
            tag = hash_tag(ran[0])
            fenced, copies = await self._server.send(self._fence(tag))
        await self._weigh(fenced, copies)
        if self.alone:
            self._start_probing(tag)
        return replies

    def _fence(self, tag: str) -> list[Command]:
        wait_seconds = min(self._settings.replica_wait_seconds, self._settings.timeout_seconds / 2)
        return [
            ("SET", f"{PREFIX}{{{tag}}}:fence", ""),
            ("WAIT", self._replicas, max(1, round(wait_seconds * 1000))),
        ]

    async def _weigh(self, fenced: Any, copies: Any) -> None:
        """Raise unless we may rely on this server."""
        for reply in (fenced, copies):
            # A full server takes no steps, and only the exporter can make room.
            if isinstance(reply, Exception) and not isinstance(reply, OutOfMemoryError):
                raise reply
        if copies >= self._replicas:
            if self.alone:
                log.info("the store's replicas have caught up", extra={"server": self.name})
            self.alone = False
            return
        lack = f"{copies} of {self._replicas} replicas confirmed a write"
        if self._settings.without_replicas == "stop":
            raise RedisError(f'{lack}, and [store] without_replicas is "stop"')
        # A primary that is being replaced, or is cut off, also hears from no replica.
        if not await self._is_undisputed():
            raise RedisError(f"{lack}, and its peers do not agree that it is the primary")
        if not self.alone:
            log.warning(
                "the store has too few replicas, so a failover could lose charges",
                extra={"server": self.name, "replicas": copies, "wanted": self._replicas},
            )
        self.alone = True

    def _note_trouble(self, error: Exception) -> None:
        self.trouble = str(error) or type(error).__name__

    def _start_probing(self, tag: str) -> None:
        if self._probing is None and not self._closed:
            self._probing = asyncio.create_task(self._probe(tag))

    async def _probe(self, tag: str) -> None:
        while self.trouble or self.alone:
            await asyncio.sleep(_PROBE_SECONDS)
            try:
                fenced, copies = await self._server.send(self._fence(tag))
                if isinstance(fenced, REDIRECTS):
                    self.alone = False  # it answers; the next command will tell more
                else:
                    await self._weigh(fenced, copies)
                self.trouble = ""
            except CLIENT_ERRORS as error:
                self._note_trouble(error)
        self._probing = None
