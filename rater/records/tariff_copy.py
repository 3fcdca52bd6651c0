"""The archive's copy of the published tariffs. `rater.publishing.revisions` has their form in the store."""

import asyncio
import secrets
from typing import Any

import msgspec
from redis.asyncio import Redis, RedisCluster

from rater.ledger.keys import TARIFF_PARTS, TARIFFS_IN_FORCE, tariff_file_key, tariff_history_key
from rater.records.database import Database
from rater.records.driver import sql_key
from rater.records.schema import write_meta
from rater.records.streams import reachable
from rater.tariff.revision import Revision


class _Publication(msgspec.Struct):
    revision: Revision


class _Plan(msgspec.Struct, array_like=True):
    name: str
    in_force: bytes
    history: list[bytes]


def _files(plan: _Plan) -> set[str]:
    publications = (msgspec.msgpack.decode(each, type=_Publication) for each in plan.history)
    return {file.sha256 for each in publications for file in each.revision.files}


class TariffCopy:
    def __init__(self, redis: Redis | RedisCluster, database: Database) -> None:
        self._redis = redis
        self._database = database

    async def follow(self, copied_mark: str) -> None:
        """Copy what was published since the mark. A publication that the store has lost stays."""
        if (await self._ask("HGET", TARIFFS_IN_FORCE, "") or b"").decode() == copied_mark:
            return
        in_force = await self._ask("HGETALL", TARIFFS_IN_FORCE)
        mark = in_force.pop(b"", b"").decode()
        plans = await asyncio.to_thread(self._plans)
        changed = []
        for name, packed in in_force.items():
            old = plans.get(name.decode(), _Plan(name.decode(), b"", []))
            plan = _Plan(old.name, packed, list(dict.fromkeys(old.history + await self._history(old.name))))
            if plan != old:
                changed.append(plan)
                for sha256 in sorted(_files(plan)):
                    await self._copy_file(sha256)
        await asyncio.to_thread(self._write, changed, mark)

    async def put_back(self) -> int:
        """Give the store the plans of which it lacks a publication, and say how many those were."""
        restored = 0
        for plan in (await asyncio.to_thread(self._plans)).values():
            history = await self._history(plan.name)
            if set(plan.history) <= set(history) and await self._ask("HGET", TARIFFS_IN_FORCE, plan.name):
                continue
            for sha256 in sorted(_files(plan)):
                if packed := await asyncio.to_thread(self._file, sha256):
                    parts = msgspec.msgpack.decode(packed)
                    for number, part in enumerate(parts):
                        await self._ask("HSET", tariff_file_key(sha256), number, part)
                    await self._ask("HSET", tariff_file_key(sha256), TARIFF_PARTS, len(parts))
            # In this order, a run that is cut short is made good by the next.
            await self._ask("HSET", TARIFFS_IN_FORCE, plan.name, plan.in_force, "", secrets.token_hex(8))
            for packed in plan.history:
                if packed not in history:
                    await self._ask("XADD", tariff_history_key(plan.name), "*", "publication", packed)
            restored += 1
        return restored

    async def _ask(self, *command: str | int | bytes) -> Any:
        with reachable():
            return await self._redis.execute_command(*command)

    async def _history(self, plan: str) -> list[bytes]:
        entries = await self._ask("XRANGE", tariff_history_key(plan), "-", "+")
        return [fields[b"publication"] for _, fields in entries]

    async def _copy_file(self, sha256: str) -> None:
        sql, key = "SELECT 1 FROM tariff_files WHERE sha256 = ?", tariff_file_key(sha256)
        if await asyncio.to_thread(self._database.read, sql, [sha256]):
            return
        count = await self._ask("HGET", key, TARIFF_PARTS)
        parts = [await self._ask("HGET", key, number) for number in range(int(count or 0))]

        def write() -> None:
            with self._database.writing() as connection:
                connection.insert_new("tariff_files", [(sha256, msgspec.msgpack.encode(parts))])

        if count is not None and all(parts):
            await asyncio.to_thread(write)

    def _file(self, sha256: str) -> bytes:
        rows = self._database.read("SELECT body FROM tariff_files WHERE sha256 = ?", [sha256])
        return bytes(rows[0][0]) if rows else b""

    def _plans(self) -> dict[str, _Plan]:
        rows = self._database.read("SELECT body FROM tariffs")
        return {(plan := msgspec.msgpack.decode(body, type=_Plan)).name: plan for (body,) in rows}

    def _write(self, plans: list[_Plan], mark: str) -> None:
        with self._database.writing() as connection:
            for plan in plans:
                connection.execute("DELETE FROM tariffs WHERE plan = ?", [sql_key(plan.name)])
                connection.insert_new("tariffs", [(sql_key(plan.name), msgspec.msgpack.encode(plan))])
            write_meta(connection, "tariffs-mark", mark)
