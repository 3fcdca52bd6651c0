"""Stripping and removing what the archive holds, a few hundred rows to a transaction.

A removed CDR leaves its figures in two running sums, written in the same transaction: its account's debits,
for the audit, and its day's, for margins.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

import msgspec

from rater.ledger.history import decode_change, encode_change
from rater.rating.cdr import Cdr, decode_cdr, encode_cdr
from rater.records.cdr_ids import long_id, select_by_id
from rater.records.database import Database
from rater.records.driver import Connection, Row, sql_key
from rater.records.indexing import rewrite_numbers, unindex_numbers
from rater.records.journal import Blocks, decode_entry, oldest_first
from rater.records.packing import PACKED, Packer, unpack
from rater.records.schema import read_meta, write_meta
from rater.records.search import CdrFilter
from rater.records.stripping import AGED, ERASED, NO_NUMBER, strip_cdr, strip_change, strip_entry
from rater.units.times import DAY_US

BATCH_ROWS = 500
_REST_PER_BUSY_SECOND = 2  # so that the exporter, which writes too, always gets its turn
_FIRST = -(2**62)
_ALL_STRIPPED = "all stripped"  # in rater_meta: the CDRs answered before a time, up to a seq


class Revision(NamedTuple):
    seq: int
    replaced: int
    cdr: Cdr


class Debits(NamedTuple):
    """Of an account's removed CDRs, with tax."""

    cdrs: int = 0
    nanos: int = 0
    invoiced_nanos: int = 0  # the rest was billed elsewhere, before its first invoice


class DaySums(NamedTuple):
    trunk: str
    destination: str
    currency: str
    figures: list[int]


class Remains(NamedTuple):
    """What stays of one CDR."""

    invoiced_nanos: int
    sums: DaySums


class Horizons(NamedTuple):
    """For each fate, the latest answer of a CDR that met it, or 0."""

    aged_us: int
    erased_us: int
    removed_us: int


Judge = Callable[[list[Revision]], Remains | None]  # gets a CDR's revisions, oldest first; None keeps it
_Day = tuple[str, list[DaySums]]  # with the account's whole name. JSON, as a sum may pass 64 bits


class Forgetting:
    def __init__(self, database: Database) -> None:
        self._database = database

    def horizons(self) -> Horizons:
        with self._database.reading() as connection:
            fates = (AGED, ERASED, "removed")
            return Horizons(*(int(read_meta(connection, f"{fate} until") or 0) for fate in fates))

    def debits(self, account: str) -> Debits:
        with self._database.reading() as connection:
            return _debits(connection, sql_key(account))

    def removed_cdrs(self) -> int:
        with self._database.reading() as connection:
            return int(read_meta(connection, "removed cdrs") or 0)

    def days(self, wanted: CdrFilter) -> Iterator[tuple[int, str, DaySums]]:
        """Each UTC day that the period touches, by its start and account."""
        first = (_FIRST if wanted.from_us is None else wanted.from_us) // DAY_US
        last = ((-_FIRST if wanted.to_us is None else wanted.to_us) - 1) // DAY_US
        whose, names = ("", []) if wanted.account is None else ("AND account = ?", [sql_key(wanted.account)])
        sql = f"SELECT day, account, body FROM removed_days WHERE day <= ? {whose}"
        for rows in self._pages(sql, [last, *names], "day, account", (first - 1, "")):
            for day, _, body in rows:
                account, groups = msgspec.json.decode(body, type=_Day)
                yield from ((day * DAY_US, account, sums) for sums in groups if day >= first)

    def strip_old(self, before_us: int, dry_run: bool) -> Iterator[int]:
        """Gives how many CDRs each batch had."""
        with self._database.reading() as connection:
            done_us, done_seq = map(int, (read_meta(connection, _ALL_STRIPPED) or f"{_FIRST} 0").split())
            [(last_seq,)] = connection.execute("SELECT coalesce(max(seq), 0) FROM cdrs")
        # Only what has aged since the last whole run, or has come since and was old already.
        aged = "SELECT answer_us, seq FROM cdrs WHERE answer_us < ? AND number != ?"
        pages = self._pages(aged, [before_us, NO_NUMBER], "answer_us, seq", (done_us, 0))
        if done_seq:
            late = "SELECT seq FROM cdrs WHERE +answer_us < ? AND number != ?"
            pages = chain(pages, self._pages(late, [min(done_us, before_us), NO_NUMBER], "seq", (done_seq,)))
        for rows in pages:
            yield self._strip([row[-1] for row in rows], AGED, dry_run)
        if not dry_run:
            self._strip_set_aside(lambda cdr: cdr.answer_us < before_us, AGED)
            if last_seq:
                with self._database.writing() as connection:
                    write_meta(connection, _ALL_STRIPPED, f"{before_us} {last_seq}")

    def remove_alerts(
        self, before_us: int, dry_run: bool, account: str | None = None, quoting: Sequence[str] = ("",)
    ) -> int:
        """Their text can quote numbers and addresses."""
        whose, names = ("", []) if account is None else ("AND account = ?", [sql_key(account)])
        count, sql = 0, f"SELECT seq, body FROM alerts WHERE seq < ? {whose}"
        for page in self._pages(sql, [before_us, *names], "seq", (0,)):
            rows = [row for row in page if any(text.encode() in row[1] for text in quoting)]
            count += len(rows)
            if rows and not dry_run:
                with self._database.writing() as connection:
                    connection.execute(f"DELETE FROM deliveries WHERE alert_seq IN {_listed(rows)}")
                    connection.execute(f"DELETE FROM alerts WHERE seq IN {_listed(rows)}")
        return count

    def payers(self) -> Iterator[str]:
        """Every name that CDRs are kept under, as `sql_key` writes it."""
        rows = self._database.read("SELECT account FROM cdrs ORDER BY account LIMIT 1")
        while rows:
            yield rows[0][0]
            rows = self._database.read(
                "SELECT account FROM cdrs WHERE account > ? ORDER BY account LIMIT 1", rows[0]
            )

    def remove(self, payer: str, before_us: int, judge: Judge, dry_run: bool) -> Iterator[tuple[int, int]]:
        """Gives how many CDRs of each batch went, and how many were kept. All revisions go together."""
        sql = "SELECT answer_us, seq, id FROM cdrs WHERE account = ? AND answer_us < ? AND replaced = 0"
        for rows in self._pages(sql, [payer, before_us], "answer_us, seq", (_FIRST, 0)):
            with self._database.reading() if dry_run else self._database.writing() as connection:
                by_id: dict[str, list[Revision]] = defaultdict(list)
                keys = [long_id(row[2]) for row in rows]
                for found in select_by_id(connection, f"id, seq, replaced, {PACKED}", keys):
                    by_id[long_id(found[0])].append(Revision(found[1], found[2], unpack(found)))
                listed, going = {seq for _, seq, _ in rows}, []
                for revisions in by_id.values():
                    revisions.sort(key=lambda each: each.cdr.revision)
                    if revisions[-1].seq in listed and (remains := judge(revisions)):
                        going.append((revisions, remains))
                if going and not dry_run:
                    _remove(connection, payer, going)
            yield len(going), len(rows) - len(going)

    def erase(self, account: str, dry_run: bool) -> dict[str, int]:
        """Gives how many records of each kind held personal data."""
        key = sql_key(account)
        sql = "SELECT answer_us, seq, id FROM cdrs WHERE account = ?"
        pages = self._pages(sql, [key], "answer_us, seq", (_FIRST, 0))
        counts = {
            "cdrs": sum(self._strip(self._all_revisions(rows), ERASED, dry_run) for rows in pages),
            "journal_entries": self._strip_journal(account, dry_run),
            "changes": self._strip_history(key, dry_run),
            "alerts": self.remove_alerts(-_FIRST, dry_run, account),
        }
        if not dry_run:
            self._strip_set_aside(lambda cdr: cdr.account == account, ERASED)
            with self._database.writing() as connection:
                for table, which in (("set_aside", "kind = 'journal'"), ("lost_entries", "1 = 1")):
                    for digest, body in connection.execute(f"SELECT digest, body FROM {table} WHERE {which}"):
                        if decode_entry(body).account == account:
                            sql = f"UPDATE {table} SET body = ? WHERE {which} AND digest = ?"
                            connection.execute(sql, [_stripped_entry(body), digest])
                write_meta(connection, f"erased account {key}", "yes")
        return counts

    def is_erased(self, account: str) -> bool:
        with self._database.reading() as connection:
            return bool(read_meta(connection, f"erased account {sql_key(account)}"))

    def drop_old_pages(self) -> None:
        began = time.monotonic()
        for _ in rewrite_numbers(self._database) if self._database.driver.wipes_pages else ():
            time.sleep(min(1, time.monotonic() - began))
            began = time.monotonic()
        with self._database.reading() as connection:
            connection.drop_old_pages()

    def _all_revisions(self, rows: list[Row]) -> list[int]:
        """Also those from before a re-rate found the account."""
        with self._database.reading() as connection:
            stored = select_by_id(connection, "seq, id, replaced", (long_id(row[2]) for row in rows))
        found = [(seq, long_id(key), replaced) for seq, key, replaced in stored]
        listed = {row[1] for row in rows}
        ids = {key for seq, key, replaced in found if seq in listed and not replaced}
        return sorted(listed | {seq for seq, key, _ in found if key in ids})

    def _strip(self, seqs: list[int], how: str, dry_run: bool) -> int:
        with self._database.reading() if dry_run else self._database.writing() as connection:
            sql = f"SELECT seq, replaced, {PACKED} FROM cdrs WHERE seq IN {_listed([(seq,) for seq in seqs])}"
            found = [Revision(row[0], row[1], unpack(row)) for row in connection.execute(sql)]
            found = [each for each in found if each.cdr.stripped not in (how, ERASED)]
            if found and not dry_run:
                unindex_numbers(connection, _listed(found))
                connection.execute(f"DELETE FROM cdrs WHERE seq IN {_listed(found)}")
                stripped = [(seq, replaced, strip_cdr(cdr, how)) for seq, replaced, cdr in found]
                connection.insert_new("cdrs", Packer(connection).rows(stripped))
                _raise_horizon(connection, how, max(each.cdr.answer_us for each in found))
        return sum(not each.replaced for each in found)

    def _strip_set_aside(self, wanted: Callable[[Cdr], bool], how: str) -> None:
        for digest, body in self._database.read("SELECT digest, body FROM set_aside WHERE kind = 'cdr'"):
            if wanted(cdr := decode_cdr(body)) and cdr.stripped not in (how, ERASED):
                with self._database.writing() as connection:
                    sql = "UPDATE set_aside SET body = ? WHERE kind = 'cdr' AND digest = ?"
                    connection.execute(sql, [encode_cdr(strip_cdr(cdr, how)), digest])

    def _strip_journal(self, account: str, dry_run: bool) -> int:
        noted = [entry for entry in oldest_first(self._database, account) if strip_entry(entry) != entry]
        for first in () if dry_run else range(0, len(noted), BATCH_ROWS):
            with self._database.writing() as connection:
                blocks = Blocks(connection, noted[first : first + BATCH_ROWS])
                for block in blocks.of_entries:
                    block.update({seq: strip_entry(entry) for seq, entry in block.items()})
                blocks.save()
        return len(noted)

    def _strip_history(self, key: str, dry_run: bool) -> int:
        count = 0
        for rows in self._pages("SELECT seq, body FROM history WHERE account = ?", [key], "seq", (0,)):
            changed = [(new, seq) for seq, body in rows if (new := _stripped_change(body)) != body]
            count += len(changed)
            if changed and not dry_run:
                with self._database.writing() as connection:
                    for row in changed:
                        connection.execute("UPDATE history SET body = ? WHERE seq = ?", row)
        return count

    def _pages(
        self, select: str, parameters: Sequence[object], order: str, after: Row
    ) -> Iterator[list[Row]]:
        """`select` begins with the columns of `order`. Between pages it rests."""
        sql = f"{select} AND ({order}) > ({', '.join('?' * len(after))}) ORDER BY {order} LIMIT {BATCH_ROWS}"
        while rows := self._database.read(sql, [*parameters, *after]):
            began = time.monotonic()
            yield rows
            if len(rows) < BATCH_ROWS:
                return
            after = rows[-1][: len(after)]
            time.sleep(min(1, (time.monotonic() - began) * _REST_PER_BUSY_SECOND))


def _listed(rows: Sequence[Row]) -> str:
    return f"({', '.join(f'{row[0]:d}' for row in rows)})"


def _stripped_entry(body: bytes) -> bytes:
    entry = decode_entry(body)
    return body if (new := strip_entry(entry)) == entry else msgspec.msgpack.encode(new)


def _stripped_change(body: bytes) -> bytes:
    return encode_change(strip_change(decode_change(body)))


def _raise_horizon(connection: Connection, fate: str, answer_us: int) -> None:
    if answer_us > int(read_meta(connection, f"{fate} until") or 0):
        write_meta(connection, f"{fate} until", str(answer_us))


def _debits(connection: Connection, key: str) -> Debits:
    rows = connection.execute("SELECT body FROM removed_debits WHERE account = ?", [key])
    return msgspec.json.decode(rows[0][0], type=Debits) if rows else Debits()


def _remove(connection: Connection, key: str, going: list[tuple[list[Revision], Remains]]) -> None:
    cdrs = [revisions[-1].cdr for revisions, _ in going]
    old = _debits(connection, key)
    debits = Debits(
        old.cdrs + len(cdrs),
        old.nanos + sum((cdr.amount_nanos or 0) + cdr.tax_nanos for cdr in cdrs),
        old.invoiced_nanos + sum(remains.invoiced_nanos for _, remains in going),
    )
    connection.execute(
        "INSERT INTO removed_debits VALUES (?, ?) ON CONFLICT (account) DO UPDATE SET body = excluded.body",
        [key, msgspec.json.encode(debits)],
    )
    by_day: dict[int, list[DaySums]] = defaultdict(list)
    for cdr, (_, remains) in zip(cdrs, going, strict=True):
        by_day[cdr.answer_us // DAY_US].append(remains.sums)
    for day, new in by_day.items():
        rows = connection.execute("SELECT body FROM removed_days WHERE day = ? AND account = ?", [day, key])
        groups: dict[tuple[str, str, str], list[int]] = {}
        for sums in [*(msgspec.json.decode(rows[0][0], type=_Day)[1] if rows else ()), *new]:
            pairs = zip_longest(groups.get(sums[:3], ()), sums.figures, fillvalue=0)
            groups[sums[:3]] = [earlier + more for earlier, more in pairs]
        body = msgspec.json.encode((cdrs[0].account, [(*group, sums) for group, sums in groups.items()]))
        connection.execute(
            "INSERT INTO removed_days VALUES (?, ?, ?)"
            " ON CONFLICT (day, account) DO UPDATE SET body = excluded.body",
            [day, key, body],
        )
    seqs = _listed([each for some, _ in going for each in some])
    unindex_numbers(connection, seqs)
    connection.execute(f"DELETE FROM cdrs WHERE seq IN {seqs}")
    write_meta(connection, "removed cdrs", str(int(read_meta(connection, "removed cdrs") or 0) + len(cdrs)))
    _raise_horizon(connection, "removed", max(cdr.answer_us for cdr in cdrs))
