"""The journal's table. A row holds a block: an account's entries 1 to 16, 17 to 32, and so on.

Its `seq` is where the block begins. Its body is msgpack, in which each entry leaves out what follows from the
one before, and is compressed once the block is full. Archives of format 2 and earlier have a row for each
entry, which stays until its block is written again.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import msgspec

from rater.ledger.entries import JournalEntry
from rater.records.database import Database
from rater.records.driver import Connection, Row, sql_key

BLOCK_ENTRIES = 16
LAST_SEQ = 2**63 - 1
_PAGE_ROWS = 200
_PLAIN_BYTES = 900  # beyond about 1,000, SQLite gives a row a page of its own
# A body's first byte. That of a single entry is the head of a msgpack array.
_PLAIN, _COMPRESSED = b"p", b"z"

decode_entry = msgspec.msgpack.Decoder(JournalEntry).decode
_decode = msgspec.msgpack.Decoder().decode
_encode = msgspec.msgpack.Encoder().encode


def pack_block(entries: list[JournalEntry]) -> bytes:
    later = [
        (
            it.seq - last.seq, it.at_us ^ last.at_us, it.kind, it.amount_nanos,
            None if it.balance_nanos == last.balance_nanos + it.amount_nanos else it.balance_nanos,
            None if it.reference == last.reference else it.reference,
            it.note, it.invoice, it.actor,
        )
        for last, it in pairwise(entries)
    ]  # fmt: skip
    plain = _encode((entries[0], later))
    if len(entries) < BLOCK_ENTRIES and len(plain) <= _PLAIN_BYTES:
        return _PLAIN + plain
    # A small window and little memory are enough, and much quicker to set up.
    compressor = zlib.compressobj(level=1, wbits=11, memLevel=4)
    return _COMPRESSED + compressor.compress(plain) + compressor.flush()


def unpack_block(body: bytes) -> list[JournalEntry]:
    form, packed = body[:1], body[1:]
    if form not in (_PLAIN, _COMPRESSED):
        return [decode_entry(body)]
    first, later = _decode(zlib.decompress(packed) if form == _COMPRESSED else packed)
    entries = [last := JournalEntry(*first)]
    for step, at_bits, kind, nanos, balance_nanos, reference, note, invoice, actor in later:
        last = JournalEntry(
            last.account, last.seq + step, last.at_us ^ at_bits, kind, nanos,
            last.balance_nanos + nanos if balance_nanos is None else balance_nanos,
            last.reference if reference is None else reference, note, invoice, actor,
        )  # fmt: skip
        entries.append(last)
    return entries


def oldest_first(database: Database, account: str, after_seq: int = 0) -> Iterator[JournalEntry]:
    sql = f"SELECT seq, body FROM journal WHERE account = ? AND seq > ? ORDER BY seq LIMIT {_PAGE_ROWS}"
    while True:
        rows = database.read(sql, [sql_key(account), _block_of(after_seq + 1) - 1])
        for _, body in rows:
            for entry in unpack_block(body):
                if entry.seq > after_seq:
                    after_seq = entry.seq
                    yield entry
        if len(rows) < _PAGE_ROWS:
            return


def newest_first(database: Database, account: str, before_seq: int = LAST_SEQ) -> Iterator[JournalEntry]:
    sql = "SELECT body FROM journal WHERE account = ? AND seq < ? ORDER BY seq DESC LIMIT ?"
    page_rows = 4  # most readers want only the latest few
    while True:
        rows = database.read(sql, [sql_key(account), before_seq, page_rows])
        for (body,) in rows:
            for entry in reversed(unpack_block(body)):
                if entry.seq < before_seq:
                    before_seq = entry.seq
                    yield entry
        if len(rows) < page_rows:
            return
        page_rows = min(4 * page_rows, _PAGE_ROWS)


class Blocks:
    """The blocks that some entries belong in, to be changed and saved in one transaction."""

    def __init__(self, connection: Connection, entries: list[JournalEntry]) -> None:
        self._connection = connection
        self._blocks: dict[tuple[str, int], dict[int, JournalEntry]] = defaultdict(dict)
        self._single_rows: list[Row] = []
        # For each entry given, the entries of its block by their numbers.
        self.of_entries = [self._blocks[entry.account, _block_of(entry.seq)] for entry in entries]
        spans = [(sql_key(name), seq, min(seq + BLOCK_ENTRIES - 1, LAST_SEQ)) for name, seq in self._blocks]
        for key, seq, body in connection.select_spans("journal", sorted(spans)):
            stored, first = unpack_block(body), _block_of(seq)
            self._blocks[stored[0].account, first].update({entry.seq: entry for entry in stored})
            if seq != first:
                self._single_rows.append((key, seq))

    def save(self) -> None:
        rows = []
        for (account, first), entries in sorted(self._blocks.items()):
            if entries:
                rows.append((sql_key(account), first, pack_block([entries[seq] for seq in sorted(entries)])))
            else:
                self._single_rows.append((sql_key(account), first))
        for row in self._single_rows:
            self._connection.execute("DELETE FROM journal WHERE account = ? AND seq = ?", row)
        upsert = "(account, seq) DO UPDATE SET body = excluded.body"
        self._connection.insert_new("journal", rows, upsert)


def cut_journal(connection: Connection, first: JournalEntry) -> None:
    """Delete this entry, and all later ones of its account."""
    sql = "DELETE FROM journal WHERE account = ? AND seq >= ?"
    connection.execute(sql, [sql_key(first.account), first.seq])
    blocks = Blocks(connection, [first])
    [entries] = blocks.of_entries
    for seq in [seq for seq in entries if seq >= first.seq]:
        del entries[seq]
    blocks.save()


def _block_of(seq: int) -> int:
    return seq - (seq - 1) % BLOCK_ENTRIES
