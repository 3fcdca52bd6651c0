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
from rater.records.cdr_ids import long_id, select_by_id
from rater.records.driver import Connection, sql_key
from rater.records.indexing import index_numbers, note_late
from rater.records.journal import Blocks
from rater.records.losses import record_lost
from rater.records.packing import PACKED, Packer, unpack
from rater.records.store_copy import PartitionCopy, write_copy
from rater.records.stripping import is_same_entry, strip_cdr
from rater.units.times import QUARTER_HOUR_US, now_us

log = logging.getLogger(__name__)
T = TypeVar("T")

# cdr: a second, different CDR with the id and revision of an archived one.
# journal: an entry whose number the ledger gave out again, because Redis went back in time.
# unreadable: a stream entry that is not in our format.
AsideKind = Literal["cdr", "journal", "unreadable"]

_CDRS_AT_ONCE = 256  # few enough to stay in the CPU's cache from first to last
_PRINTABLE_TIMES = range(-(2**55), 2**57)  # the years 828 to 6536

decode_alert = msgspec.msgpack.Decoder(Alert).decode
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


# Is told of new CDRs, each with its seq, and first of the archive's last seq before them.
OnAdded = Callable[[int, list[tuple[int, Cdr]]], None]


def write_batch(connection: Connection, batch: Batch, on_added: OnAdded | None = None) -> None:
    for partition, copy in batch.copies.items():
        write_copy(connection, partition, copy)
    packer, revenue = Packer(connection), _Revenue()
    for first in range(0, len(batch.cdrs), _CDRS_AT_ONCE):
        cdrs = list(_readable(connection, batch.cdrs[first : first + _CDRS_AT_ONCE], _decode_cdr))
        after_seq = _last_seq(connection, "cdrs")
        added = _write_cdrs(connection, cdrs, max(after_seq + 1, now_us()), packer, revenue)
        if on_added:
            on_added(after_seq, added)
    revenue.write(connection)
    if batch.journal:
        changes = list(filter(is_change, batch.journal))
        if changes:
            write_changes(connection, list(_readable(connection, changes, decode_change)))
        steps = [each for each in batch.journal if not is_change(each)] if changes else batch.journal
        lists = _readable(connection, steps, _decode_journal)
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
        if not (0 <= entry.seq < 2**63 and entry.at_us < 2**63):
            raise ValueError("an entry's number or time is out of range")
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


def _last_seq(connection: Connection, table: str) -> int:
    return int(connection.execute(f"SELECT coalesce(max(seq), 0) FROM {table}")[0][0])


def _next_seq(connection: Connection, table: str) -> int:
    return max(_last_seq(connection, table) + 1, now_us())


def _write_cdrs(
    connection: Connection,
    arrivals: list[tuple[Cdr, bytes]],
    first_seq: int,
    packer: Packer,
    revenue: "_Revenue",
) -> list[tuple[int, Cdr]]:
    keys = [sql_key(cdr.id) for cdr, _ in arrivals]
    # For each id, its revisions and their rows.
    known: dict[str, dict[int, tuple[int, Cdr]]] = {}
    for row in select_by_id(connection, f"id, seq, {PACKED}", keys):
        cdr = unpack(row)
        known.setdefault(long_id(row[0]), {})[cdr.revision] = row[1], cdr

    new: list[tuple[int, int, Cdr]] = []
    replacements: list[tuple[int, int, Cdr]] = []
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
                replacements.append((seq, latest_seq, latest))
                revenue.add(latest, -1)
            else:
                replaced = seq  # its correction came first, through another account's partition
        if not replaced:
            revenue.add(cdr, 1)
        new.append((seq, replaced, cdr))

    rows = packer.rows(new)
    connection.insert_new("cdrs", rows)
    index_numbers(connection, map(itemgetter(0, 5, 6), rows))  # seq, answer_us and number
    note_late(connection, map(itemgetter(4, 5, 0), rows))
    for replacement in replacements:
        connection.execute("UPDATE cdrs SET replaced = ? WHERE seq = ?", replacement[:2])
    note_late(connection, ((sql_key(old.account), old.answer_us, seq) for seq, _, old in replacements))
    return [(seq, cdr) for seq, _, cdr in new]


class _Revenue:
    """Changes to the running totals. The sums are stored as text, which cannot overflow."""

    def __init__(self) -> None:
        self._totals: dict[tuple[int, str], list[int]] = defaultdict(lambda: [0, 0])

    def add(self, cdr: Cdr, sign: int) -> None:
        if cdr.amount_nanos is not None:
            total = self._totals[cdr.answer_us // QUARTER_HOUR_US, cdr.currency]
            total[0] += sign
            total[1] += sign * cdr.amount_nanos

    def write(self, connection: Connection) -> None:
        where = "WHERE quarter_hour = ? AND currency = ?"
        for (quarter_hour, currency), (cdrs, nanos) in self._totals.items():
            key = quarter_hour, sql_key(currency)
            if old := connection.execute(f"SELECT cdrs, nanos FROM revenue {where}", key):
                new = [old[0][0] + cdrs, str(int(old[0][1]) + nanos)]
                connection.execute(f"UPDATE revenue SET cdrs = ?, nanos = ? {where}", [*new, *key])
            else:
                connection.execute("INSERT INTO revenue VALUES (?, ?, ?, ?)", [*key, cdrs, str(nanos)])


def _write_journal(connection: Connection, entries: list[JournalEntry]) -> None:
    blocks, lost = Blocks(connection, entries), []
    for entry, block in zip(entries, blocks.of_entries, strict=True):
        earlier = block.setdefault(entry.seq, entry)
        if earlier is not entry and not is_same_entry(earlier, entry):
            # The newer wins, as the balance in Redis rests on it.
            _set_aside(connection, "journal", _encode(earlier), f"{entry.account} #{entry.seq}")
            lost.append(earlier)
            block[entry.seq] = entry
    blocks.save()
    record_lost(connection, lost)
