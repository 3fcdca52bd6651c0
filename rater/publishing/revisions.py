"""The published revisions in the store. docs/architecture.md lists the keys."""

import asyncio
import hashlib
import secrets
import zlib
from pathlib import Path

import msgspec

from rater.errors import RaterError
from rater.ledger.keys import TARIFF_PARTS, TARIFFS_IN_FORCE, shared_key, tariff_file_key, tariff_history_key
from rater.ledger.store import Store
from rater.tariff.revision import Revision

PUBLICATION_FORMAT = 1

_MOVED_OVER = shared_key("tariffs-moved-over")
_MARK = ""  # a field that changes with every publication; no plan has this name
_PART_BYTES = 2**19  # small enough for a call's commit not to wait behind one


class Publication(msgspec.Struct, frozen=True, kw_only=True):
    format: int = PUBLICATION_FORMAT
    revision: Revision
    currency: str
    source: str  # the file, or the built-in name
    beside: str  # the file as seen from `data_dir`, which finds it after both were moved
    at_us: int
    host: str
    how: str


def _decode(packed: bytes) -> Publication:
    publication = msgspec.msgpack.decode(packed, type=Publication)
    if publication.format > PUBLICATION_FORMAT:
        raise RaterError(f"{publication.source} was published by a later release. Upgrade rater.")
    return publication


class StoredRevisions:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def mark(self) -> bytes:
        return (await self._store.run([("HGET", TARIFFS_IN_FORCE, _MARK)]))[0] or b""

    async def in_force(self) -> tuple[bytes, dict[str, Publication]]:
        """With the `mark` that goes with it."""
        (fields,) = await self._store.run([("HGETALL", TARIFFS_IN_FORCE)])
        mark = fields.pop(_MARK.encode(), b"")
        return mark, {plan.decode(): _decode(packed) for plan, packed in fields.items()}

    async def has_earlier_plans(self) -> bool:
        """Whether the plans that accounts had under release 1 were published."""
        return bool((await self._store.run([("EXISTS", _MOVED_OVER)]))[0])

    async def note_earlier_plans(self) -> None:
        await self._store.run([("SET", _MOVED_OVER, 1)])

    async def history(self, plan: str) -> list[Publication]:
        """Oldest first."""
        (entries,) = await self._store.run([("XRANGE", tariff_history_key(plan), "-", "+")])
        return [_decode(fields[b"publication"]) for _, fields in entries]

    async def put_in_force(self, plan: str, publication: Publication) -> None:
        """The files must be there. The history comes first, so that nothing is in force without it."""
        packed = msgspec.msgpack.encode(publication)
        await self._store.run([("XADD", tariff_history_key(plan), "*", "publication", packed)])
        await self._store.run([("HSET", TARIFFS_IN_FORCE, plan, packed, _MARK, secrets.token_hex(8))])

    async def upload(self, path: Path, sha256: str) -> None:
        """A file that several revisions share is kept once."""
        key = tariff_file_key(sha256)
        if (await self._store.run([("HGET", key, TARIFF_PARTS)]))[0]:
            return
        parts = 0
        with path.open("rb") as file:
            while data := file.read(_PART_BYTES):
                await self._store.run([("HSET", key, parts, await asyncio.to_thread(zlib.compress, data))])
                parts += 1
        await self._store.run([("HSET", key, TARIFF_PARTS, parts)])

    async def download(self, sha256: str, path: Path) -> None:
        key, digest = tariff_file_key(sha256), hashlib.sha256()
        (parts,) = await self._store.run([("HGET", key, TARIFF_PARTS)])
        with path.open("wb") as file:
            for part in range(int(parts or 0)):
                if packed := (await self._store.run([("HGET", key, part)]))[0]:
                    data = await asyncio.to_thread(zlib.decompress, packed)
                    digest.update(data)
                    file.write(data)
        if digest.hexdigest() != sha256:
            await self._store.run([("HDEL", key, TARIFF_PARTS)])  # so that publishing it again mends it
            raise RaterError(f"the store has lost the published {path.name}. Publish its plan again.")
