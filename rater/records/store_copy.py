"""The archive's copy of the store's wallets and references, and how far each partition has been exported."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from rater.ledger.keys import PARTITIONS
from rater.records.database import Database
from rater.records.driver import Connection, sql_key
from rater.records.schema import read_meta, write_meta
from rater.units.times import now_us

Fields = dict[bytes, bytes]  # a wallet's hash, without its version and reservations

_encode = msgspec.msgpack.Encoder().encode
_decode_wallet = msgspec.msgpack.Decoder(tuple[str, Fields]).decode


class Place(NamedTuple):
    position: int = 0  # the store numbers each read of a partition; this is the last that was archived
    whole: bool = False  # all its wallets have been copied, so that only changes need to be
    at_us: int = 0


class ArchiveSide(NamedTuple):
    identity: str
    store: str  # the identity of its store; empty until it is bound
    tariffs_mark: str
    places: list[Place]


@dataclass
class PartitionCopy:
    """Wallets as they stood at a position, which is after the records that come with them."""

    position: int = 0
    whole: bool = False
    wallets: dict[str, Fields] = field(default_factory=dict)
    references: set[str] = field(default_factory=set)


def write_copy(connection: Connection, partition: int, copy: PartitionCopy) -> None:
    """Another exporter may have written a later position first."""
    rows = [
        (sql_key(name), partition, copy.position, _encode((name, fields)))
        for name, fields in copy.wallets.items()
    ]
    newer = "position = excluded.position, body = excluded.body WHERE excluded.position >= wallets.position"
    connection.insert_new("wallets", rows, f"(account) DO UPDATE SET {newer}")
    if copy.whole:
        for table in ("wallets", "kept_references"):
            sql = f"DELETE FROM {table} WHERE part = ? AND position < ?"
            connection.execute(sql, [partition, copy.position])
    if copy.references:
        connection.insert_new(
            "kept_references",
            [(partition, sql_key(each), copy.position, each.encode()) for each in sorted(copy.references)],
        )
    old = read_places(connection)[partition]
    write_place(
        connection, partition, Place(max(old.position, copy.position), old.whole or copy.whole, now_us())
    )


def read_places(connection: Connection) -> list[Place]:
    rows = connection.execute("SELECT part, position, whole, at_us FROM positions")
    places = {part: Place(position, bool(whole), at_us) for part, position, whole, at_us in rows}
    return [places.get(partition, Place()) for partition in range(PARTITIONS)]


def write_place(connection: Connection, partition: int, place: Place) -> None:
    connection.execute(
        "INSERT INTO positions VALUES (?, ?, ?, ?) ON CONFLICT (part) DO UPDATE"
        " SET position = excluded.position, whole = excluded.whole, at_us = excluded.at_us",
        [partition, place.position, int(place.whole), place.at_us],
    )


class StoreCopy:
    def __init__(self, database: Database) -> None:
        self._database = database

    def side(self) -> ArchiveSide:
        with self._database.reading() as connection:
            identity, store, mark = (read_meta(connection, name) for name in ("id", "store", "tariffs-mark"))
            return ArchiveSide(identity, store, mark, read_places(connection))

    def has_records(self) -> bool:
        tables = ("cdrs", "journal", "invoices", "wallets WHERE account != ''")
        return any(self._database.read(f"SELECT 1 FROM {table} LIMIT 1") for table in tables)

    def bind(self, store: str) -> None:
        with self._database.writing() as connection:
            write_meta(connection, "store", store)

    def copy_anew(self, partitions: Iterable[int]) -> None:
        with self._database.writing() as connection:
            places = read_places(connection)
            for partition in partitions:
                write_place(connection, partition, places[partition]._replace(whole=False))

    def wallets(self, partition: int) -> dict[str, Fields]:
        rows = self._database.read("SELECT body FROM wallets WHERE part = ?", [partition])
        return {name: fields for name, fields in (_decode_wallet(body) for (body,) in rows) if fields}

    def references(self, partition: int) -> list[bytes]:
        rows = self._database.read("SELECT body FROM kept_references WHERE part = ?", [partition])
        return [bytes(body) for (body,) in rows]
