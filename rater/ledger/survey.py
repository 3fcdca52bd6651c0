"""Asking the Sentinels, or the nodes of a cluster, which server is the primary for which keys."""

import asyncio
from collections import Counter
from typing import Any, NamedTuple

from redis.asyncio import Redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS
from redis.exceptions import RedisError

from rater.ledger.server import CLIENT_ERRORS, Server, connect, raise_first_error
from rater.ledger.url import Endpoint, StoreUrl, show

_DOUBTS = {"s_down", "o_down", "failover_in_progress"}


class View(NamedTuple):
    ranges: tuple[tuple[int, int, Endpoint], ...]  # the first and last hash slot, and their primary
    epoch: int = 0  # a later failover has a higher one
    in_doubt: bool = False
    members: frozenset[Endpoint] = frozenset()  # of a cluster, replicas included

    @property
    def primaries(self) -> set[Endpoint]:
        return {primary for _, _, primary in self.ranges}


def _all_on(primary: Endpoint) -> tuple[tuple[int, int, Endpoint], ...]:
    return ((0, REDIS_CLUSTER_HASH_SLOTS - 1, primary),)


class Survey:
    def __init__(self, url: StoreUrl, timeout_seconds: float) -> None:
        self._url = url
        self._timeout_seconds = timeout_seconds
        self._view = View(())
        self._witnesses: dict[Endpoint, Redis] = {}

    async def view(self) -> View:
        """The newest, or else the most widely held. Raises RedisError if nobody answers."""
        if self._url.kind == "single":
            return View(_all_on(self._url.endpoints[0]))
        votes = Counter((await self._ask_all()).values())
        newest = max(votes, key=lambda view: (view.epoch, votes[view]))
        if newest.epoch >= self._view.epoch or votes[newest] * 2 > len(self._url.endpoints):
            self._view = newest
        return self._view

    async def is_undisputed(self, primary: Endpoint) -> bool:
        """Most of those who could replace it answer, and all who answer have it as a primary."""
        if self._url.kind == "single":
            return True
        voters = set(self._url.endpoints) if self._url.kind == "sentinel" else self._view.primaries
        views = await self._ask_all()
        return len(voters & views.keys()) * 2 > len(voters) and all(
            primary in view.primaries and not view.in_doubt for view in views.values()
        )

    async def close(self) -> None:
        for witness in self._witnesses.values():
            await witness.aclose()

    async def _ask_all(self) -> dict[Endpoint, View]:
        endpoints = list({*self._url.endpoints, *self._view.members})
        answers = await asyncio.gather(*map(self._ask, endpoints))
        views = {at: view for at, view in zip(endpoints, answers, strict=True) if isinstance(view, View)}
        if not views:
            raise RedisError("; ".join(sorted(map(str, answers))))
        return views

    async def _ask(self, endpoint: Endpoint) -> View | str:
        """Its view, or why there is none."""
        sentinel = self._url.kind == "sentinel"
        if endpoint not in self._witnesses:
            options = self._url.sentinel_options if sentinel else self._url.server_options
            self._witnesses[endpoint] = connect(endpoint, options, self._timeout_seconds)
        try:
            return await (self._ask_sentinel(endpoint) if sentinel else self._ask_node(endpoint))
        except CLIENT_ERRORS as error:
            return f"{show(endpoint)}: {error}"

    async def _ask_sentinel(self, endpoint: Endpoint) -> View:
        state: Any = await self._witnesses[endpoint].sentinel_master(self._url.service)
        in_doubt = not _DOUBTS.isdisjoint(state["flags"].split(","))
        return View(_all_on((state["ip"], state["port"])), state["config-epoch"], in_doubt)

    async def _ask_node(self, endpoint: Endpoint) -> View:
        ranges, members = [], set()
        (slots,) = raise_first_error(await Server(self._witnesses[endpoint]).send([("CLUSTER", "SLOTS")]))
        for first, last, *nodes in slots:
            # With no host, it is the one that we asked.
            copies = [(host.decode() if host else endpoint[0], port) for host, port, *_ in nodes]
            ranges.append((first, last, copies[0]))
            members.update(copies)
        if not ranges:
            raise RedisError("it has not joined a cluster")
        return View(tuple(sorted(ranges)), members=frozenset(members))
