"""Journal entries that the store once confirmed and no longer has, and the alerts about them."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from rater.ledger.entries import Alert, JournalEntry
from rater.records.database import Database
from rater.records.driver import Connection, sql_key
from rater.records.journal import cut_journal
from rater.records.store_copy import Place, read_places, write_place
from rater.units.money import format_amount
from rater.units.times import format_time, now_us

_NAMED_ENTRIES = 10
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(JournalEntry).decode


class Loss(NamedTuple):
    entry: JournalEntry
    written_off: bool
    digest: str  # of the entry as it was lost; erasing its account strips the entry


def by_account(entries: Iterable[JournalEntry]) -> dict[str, list[JournalEntry]]:
    grouped = defaultdict(list)
    for entry in entries:
        grouped[entry.account].append(entry)
    return dict(sorted(grouped.items()))


def in_words(entries: list[JournalEntry]) -> str:
    """For the entries of one account. The largest are named."""
    largest = sorted(entries, key=lambda entry: -abs(entry.amount_nanos))[:_NAMED_ENTRIES]
    named = [
        f"{entry.kind} of {format_amount(entry.amount_nanos)} at {format_time(entry.at_us)}"
        + (f" ({entry.reference})" if entry.reference else "")
        for entry in largest
    ]
    if len(entries) > len(largest):
        named.append(f"{len(entries) - len(largest)} smaller ones")
    numbers = [entry.seq for entry in entries]
    return (
        f"{entries[0].account}: the store has lost journal entries {min(numbers)} to {max(numbers)}, which "
        f"changed the balance by {format_amount(sum(entry.amount_nanos for entry in entries))}: "
        f"{'; '.join(named)}."
    )


def record_lost(connection: Connection, entries: list[JournalEntry]) -> None:
    if entries:
        connection.insert_new("lost_entries", [(_digest(entry), 0, _encode(entry)) for entry in entries])
        _alert_of(connection, entries)


def _digest(record: object) -> str:
    return hashlib.sha256(_encode(record)).hexdigest()[:32]


def _alert_of(connection: Connection, entries: list[JournalEntry]) -> None:
    for account, own in by_account(entries).items():
        alert = Alert(
            id=f"lost-entry:{_digest(own)}",
            kind="lost-entry",
            account=account,
            at_us=now_us(),
            message=f"{in_words(own)} Run `rater audit`.",
            details={"amount": format_amount(sum(entry.amount_nanos for entry in own))},
        )
        _raise(connection, alert)


def _raise(connection: Connection, alert: Alert) -> None:
    """Straight into the archive, since the store cannot be relied on."""
    [(last,)] = connection.execute("SELECT coalesce(max(seq), 0) FROM alerts")
    row = (max(int(last) + 1, now_us()), alert.id, sql_key(alert.account), _encode(alert))
    connection.insert_new("alerts", [row])


class Losses:
    def __init__(self, database: Database) -> None:
        self._database = database

    def all(self) -> list[Loss]:
        rows = self._database.read("SELECT body, written_off, digest FROM lost_entries")
        losses = [Loss(_decode(body), bool(written_off), digest) for body, written_off, digest in rows]
        return sorted(losses, key=lambda loss: (loss.entry.account, loss.entry.seq))

    def alert(self, message: str, occasion: object, entries: list[JournalEntry]) -> None:
        """Of a mismatch. However many processes see one occasion, it is told once."""
        alert_id = f"store-mismatch:{_digest(occasion)}"
        with self._database.writing() as connection:
            alert = Alert(id=alert_id, kind="store-mismatch", account="", at_us=now_us(), message=message)
            _raise(connection, alert)
            _alert_of(connection, entries)

    def record(self, entries: list[JournalEntry]) -> None:
        """Entries that never reached the journal."""
        with self._database.writing() as connection:
            record_lost(connection, entries)

    def take_from_journal(self, partition: int, place: Place, entries: list[JournalEntry]) -> None:
        """The store will give their numbers out again. Does nothing if export has gone on since `place`."""
        with self._database.writing() as connection:
            if read_places(connection)[partition].position != place.position:
                return
            record_lost(connection, entries)
            for own in by_account(entries).values():
                cut_journal(connection, own[0])
            write_place(connection, partition, place._replace(whole=False))

    def write_off(self, losses: list[Loss]) -> None:
        with self._database.writing() as connection:
            for loss in losses:
                connection.execute("UPDATE lost_entries SET written_off = 1 WHERE digest = ?", [loss.digest])
