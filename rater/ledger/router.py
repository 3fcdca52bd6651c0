"""Sending each command to the primary that has its keys, and following failovers and resharding.

The client library's own Sentinel and cluster clients cannot do here: they retry on other connections, which
parts a write from its WAIT, and one dead node fails or stalls their whole pipeline.
"""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from redis.commands.core import AsyncCoreCommands
from redis.crc import key_slot
from redis.event import EventDispatcher
from redis.exceptions import RedisError

from rater.ledger.primary import REDIRECTS, Primary, hash_tag
from rater.ledger.server import CLIENT_ERRORS, Command, connect, raise_first_error, register_script
from rater.ledger.settings import StoreSettings
from rater.ledger.survey import Survey, View
from rater.ledger.url import Endpoint, StoreUrl, show

_SURVEY_SECONDS = 0.5
_WITNESS_SECONDS = 1.0
_REDIRECT_PAUSE_SECONDS = 0.02


class Router:
    def __init__(self, url: StoreUrl, settings: StoreSettings, replicas: int) -> None:
        self.primaries: dict[Endpoint, Primary] = {}
        self._url = url
        self._settings = settings
        self._replicas = replicas
        self._survey = Survey(url, min(_WITNESS_SECONDS, settings.timeout_seconds))
        self._view = View(())
        self._by_tag: dict[str, Primary | None] = {}
        self._watching: asyncio.Task[None] | None = None

    async def start(self) -> None:
        if self._watching is None:
            await self._locate()
            self._watching = asyncio.create_task(self._watch())

    async def close(self) -> None:
        if self._watching:
            self._watching.cancel()
            await asyncio.wait([self._watching])
        for primary in self.primaries.values():
            await primary.close()
        await self._survey.close()

    async def send(self, commands: Sequence[Command], confirm: bool) -> list[Any]:
        """One round trip to each primary, side by side. Every failure is given as a reply."""
        replies = await self._send_once(commands, confirm)
        deadline = time.monotonic() + self._settings.timeout_seconds
        # Our scripts use several keys, so they cannot run until all of a moving partition has arrived.
        while self._url.kind == "cluster" and time.monotonic() < deadline:
            moved = [at for at, reply in enumerate(replies) if isinstance(reply, REDIRECTS)]
            if not moved:
                break
            await asyncio.sleep(_REDIRECT_PAUSE_SECONDS)
            with suppress(*CLIENT_ERRORS):
                await self._locate()
            again = await self._send_once([commands[at] for at in moved], confirm)
            for at, reply in zip(moved, again, strict=True):
                replies[at] = reply
        return replies

    async def _send_once(self, commands: Sequence[Command], confirm: bool) -> list[Any]:
        replies: list[Any] = [RedisError("no node serves some of the hash slots")] * len(commands)
        shares: dict[Primary, list[int]] = {}
        for at, command in enumerate(commands):
            if primary := self._primary_of(hash_tag(command)):
                shares.setdefault(primary, []).append(at)

        async def send(primary: Primary, places: list[int]) -> None:
            answers = await primary.send([commands[at] for at in places], confirm)
            for at, answer in zip(places, answers, strict=True):
                replies[at] = answer

        await asyncio.gather(*map(send, shares, shares.values()))
        return replies

    def _primary_of(self, tag: str) -> Primary | None:
        if tag not in self._by_tag:
            slot = key_slot(tag.encode())
            owners = (
                self.primaries[owner] for first, last, owner in self._view.ranges if first <= slot <= last
            )
            self._by_tag[tag] = next(owners, None)
        return self._by_tag[tag]

    async def _watch(self) -> None:
        """A replaced primary may go on taking writes, so we do not wait for an error to look again."""
        while True:
            await asyncio.sleep(_SURVEY_SECONDS)
            with suppress(*CLIENT_ERRORS):  # with nobody to ask, the servers that we know may still be fine
                await self._locate()

    async def _locate(self) -> None:
        view = await self._survey.view()
        if view.ranges == self._view.ranges:
            return
        former = self.primaries
        self.primaries = {at: former.get(at) or self._new_primary(at) for at in view.primaries}
        self._view, self._by_tag = view, {}
        for gone in former.keys() - self.primaries.keys():
            await former[gone].close()

    def _new_primary(self, endpoint: Endpoint) -> Primary:
        redis = connect(endpoint, self._url.server_options, self._settings.timeout_seconds)
        is_undisputed = partial(self._survey.is_undisputed, endpoint)
        return Primary(show(endpoint), redis, self._settings, self._replicas, is_undisputed)


class RoutedClient(AsyncCoreCommands):
    """The client's single commands, by way of the router. What a script replies is confirmed."""

    def __init__(self, router: Router) -> None:
        self._router = router
        self._event_dispatcher = EventDispatcher()

    async def execute_command(self, *command: Any, **options: Any) -> Any:
        if command[0] == "SCRIPT LOAD":
            return register_script(command[1] if isinstance(command[1], bytes) else command[1].encode())
        return raise_first_error(await self._router.send([command], confirm=command[0] == "EVALSHA"))[0]
