"""Writing a batch of stream entries into the archive. Writing any of it again changes nothing."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Literal, TypeVar

import msgspec

from rater.ledger.entries import Alert, JournalEntry
from rater.ledger.history import Change, decode_change, is_change
from rater.rating.cdr import Cdr, decode_cdr
from rater.records.driver import Connection, Row, sql_key
from rater.records.losses import record_lost
from rater.records.store_copy import PartitionCopy, write_copy
from rater.records.stripping import is_same_entry, strip_cdr
from rater.units.times import QUARTER_HOUR_US, now_us

log = logging.getLogger(__name__)
T = TypeVar("T")

# cdr: a second, different CDR with the id and revision of an archived one.
# journal: an entry whose number the ledger gave out again, because Redis went back in time.
# unreadable: a stream entry that is not in our format.
AsideKind = Literal["cdr", "journal", "unreadable"]

# Every time zone's midnight falls on a quarter of an hour.
_PRINTABLE_TIMES = range(-(2**55), 2**57)  # the years 828 to 6536

decode_alert = msgspec.msgpack.Decoder(Alert).decode
decode_entry = msgspec.msgpack.Decoder(JournalEntry).decode
_decode_entries = msgspec.msgpack.Decoder(list[JournalEntry]).decode
_encode = msgspec.msgpack.Encoder().encode


@dataclass
class Batch:
    """Values from the streams, still packed, and the wallets that they led to."""

    cdrs: list[bytes] = field(default_factory=list)
    journal: list[bytes] = field(default_factory=list)
    alerts: list[bytes] = field(default_factory=list)
    copies: dict[int, PartitionCopy] = field(default_factory=dict)

    @property
    def size_bytes(self) -> int:
        return sum(sum(map(len, values)) for values in (self.cdrs, self.journal, self.alerts))


def write_batch(connection: Connection, batch: Batch) -> None:
    for partition, copy in batch.copies.items():
        write_copy(connection, partition, copy)
    if batch.cdrs:
        _write_cdrs(connection, list(_readable(connection, batch.cdrs, _decode_cdr)))
    if batch.journal:
        if changes := list(filter(is_change, batch.journal)):
            write_changes(connection, list(_readable(connection, changes, decode_change)))
        lists = _readable(
            connection, [each for each in batch.journal if not is_change(each)], _decode_journal
        )
        _write_journal(connection, [entry for entries, _ in lists for entry in entries])
    if batch.alerts:
        alerts = enumerate(_readable(connection, batch.alerts, decode_alert), _next_seq(connection, "alerts"))
        connection.insert_new(
            "alerts",
            [(seq, sql_key(alert.id), sql_key(alert.account), body) for seq, (alert, body) in alerts],
        )


def write_changes(connection: Connection, changes: list[tuple[Change, bytes]]) -> None:
    numbered = enumerate(changes, _next_seq(connection, "history"))
    rows = [(seq, sql_key(it.id), it.at_us, sql_key(it.account), body) for seq, (it, body) in numbered]
    connection.insert_new("history", rows)


def _decode_cdr(body: bytes) -> Cdr:
    cdr = decode_cdr(body)
    if not (
        cdr.answer_us in _PRINTABLE_TIMES and cdr.end_us in _PRINTABLE_TIMES and 0 <= cdr.revision < 2**63
    ):
        raise ValueError("a time or the revision is out of range")
    return cdr


def _decode_journal(body: bytes) -> list[JournalEntry]:
    entries = _decode_entries(body)
    for entry in entries:
        if not 0 <= entry.seq < 2**63:
            raise ValueError("an entry's number is out of range")
    return entries


def _readable(
    connection: Connection, bodies: list[bytes], decode: Callable[[bytes], T]
) -> Iterator[tuple[T, bytes]]:
    for body in bodies:
        try:
            yield decode(body), body
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            _set_aside(connection, "unreadable", body, str(error))


def _set_aside(connection: Connection, kind: AsideKind, body: bytes, what: str) -> None:
    if connection.insert_new("set_aside", [(kind, hashlib.sha256(body).hexdigest(), body)]):
        log.error("A record was set aside; run rater audit", extra={"kind": kind, "record": what})


def _next_seq(connection: Connection, table: str) -> int:
    [(last,)] = connection.execute(f"SELECT coalesce(max(seq), 0) FROM {table}")
    return max(int(last) + 1, now_us())


def _write_cdrs(connection: Connection, arrivals: list[tuple[Cdr, bytes]]) -> None:
    keys = [sql_key(cdr.id) for cdr, _ in arrivals]
    # For each id, its revisions and their rows.
    known: dict[str, dict[int, tuple[int, Cdr]]] = {}
    for key, seq, body in connection.select_among("SELECT id, seq, body FROM cdrs", "id", keys):
        cdr = decode_cdr(body)
        known.setdefault(key, {})[cdr.revision] = seq, cdr

    rows: list[Row] = []
    replacements: list[tuple[int, int]] = []
    revenue = _Revenue()
    first_seq = _next_seq(connection, "cdrs")
    for seq, (key, (cdr, body)) in enumerate(zip(keys, arrivals, strict=True), first_seq):
        replaced = 0
        revisions = known.get(key)
        if revisions is None:
            known[key] = {cdr.revision: (seq, cdr)}
        elif cdr.revision in revisions:
            archived = revisions[cdr.revision][1]
            if archived != (strip_cdr(cdr, archived.stripped) if archived.stripped else cdr):
                _set_aside(connection, "cdr", body, cdr.id)
            continue
        else:
            latest_seq, latest = revisions[max(revisions)]
            revisions[cdr.revision] = seq, cdr
            if cdr.revision > latest.revision:
                replacements.append((seq, latest_seq))
                revenue.add(latest, -1)
            else:
                replaced = seq  # its correction came first, through another account's partition
        if not replaced:
            revenue.add(cdr, 1)
        rated = 0 if cdr.amount_nanos is None else 1
        account, number, plan = sql_key(cdr.account), sql_key(cdr.number), sql_key(cdr.plan)
        rows.append((seq, key, cdr.revision, replaced, account, cdr.answer_us, number, plan, rated, body))

    connection.insert_new("cdrs", rows)
    for replacement in replacements:
        connection.execute("UPDATE cdrs SET replaced = ? WHERE seq = ?", replacement)
    revenue.write(connection)


class _Revenue:
    """Changes to the running totals. The sums are stored as text, which cannot overflow."""

    def __init__(self) -> None:
        self._totals: dict[tuple[int, str], list[int]] = defaultdict(lambda: [0, 0])

    def add(self, cdr: Cdr, sign: int) -> None:
        if cdr.amount_nanos is not None:
            total = self._totals[cdr.answer_us // QUARTER_HOUR_US, sql_key(cdr.currency)]
            total[0] += sign
            total[1] += sign * cdr.amount_nanos

    def write(self, connection: Connection) -> None:
        where = "WHERE quarter_hour = ? AND currency = ?"
        for key, (cdrs, nanos) in self._totals.items():
            if old := connection.execute(f"SELECT cdrs, nanos FROM revenue {where}", key):
                new = [old[0][0] + cdrs, str(int(old[0][1]) + nanos)]
                connection.execute(f"UPDATE revenue SET cdrs = ?, nanos = ? {where}", [*new, *key])
            else:
                connection.execute("INSERT INTO revenue VALUES (?, ?, ?, ?)", [*key, cdrs, str(nanos)])


def _write_journal(connection: Connection, entries: list[JournalEntry]) -> None:
    rows = [(sql_key(entry.account), entry.seq, _encode(entry)) for entry in entries]
    rows.sort(key=itemgetter(0))  # so that each account's page is visited once
    if connection.insert_new("journal", rows) == len(rows):
        return
    # Some numbers were taken. Where the entries differ the newer wins, as the balance in Redis rests on it.
    by_account: dict[str, dict[int, bytes]] = defaultdict(dict)
    lost = []
    for account, seq, body in rows:
        if (earlier := by_account[account].get(seq, body)) != body:
            _set_aside(connection, "journal", earlier, f"{account} #{seq}")
            lost.append(decode_entry(earlier))
        by_account[account][seq] = body
    for account, bodies in by_account.items():
        sql = "SELECT seq, body FROM journal WHERE account = ? AND seq BETWEEN ? AND ?"
        for seq, stored in connection.execute(sql, [account, min(bodies), max(bodies)]):
            if seq in bodies and not is_same_entry(decode_entry(stored), decode_entry(bodies[seq])):
                _set_aside(connection, "journal", stored, f"{account} #{seq}")
                lost.append(decode_entry(stored))
                sql = "UPDATE journal SET body = ? WHERE account = ? AND seq = ?"
                connection.execute(sql, [bodies[seq], account, seq])
    record_lost(connection, lost)
