"""The lasting record of CDRs, the journal, alerts and invoices.

Every method blocks, and any thread may call it. Long reads go page by page and hold nothing in between.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, date, tzinfo
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from redis.asyncio import Redis, RedisCluster

from rater.errors import RaterError
from rater.ledger.entries import JournalEntry
from rater.rating.cdr import Cdr, decode_cdr
from rater.records.cdr_ids import long_id, select_by_id
from rater.records.copying import copy_tables
from rater.records.database import Database
from rater.records.driver import Driver, Row, sql_key
from rater.records.forgetting import Forgetting
from rater.records.history import History
from rater.records.indexing import NUMBER_TABLES, changed_periods, index_older, is_indexed
from rater.records.intake import AsideKind, Batch, OnAdded, write_batch
from rater.records.journal import newest_first, oldest_first
from rater.records.losses import Losses
from rater.records.mailings import Mailings
from rater.records.number_keys import keys_of
from rater.records.outbox import Outbox
from rater.records.packing import PACKED, unpack, unpack_all
from rater.records.paging import Pager
from rater.records.register import InvoiceRegister
from rater.records.schema import read_meta, write_meta
from rater.records.search import CdrFilter, read_cursor, write_cursor
from rater.records.settings import RecordsSettings
from rater.records.sqlite import SqliteDriver
from rater.records.store_copy import StoreCopy
from rater.records.tariff_copy import TariffCopy
from rater.units.times import DAY_US, QUARTER_HOUR_US, to_datetime

ARCHIVE_FILE = "archive.sqlite"
_PAGE_ROWS = 2000
_EVERYTHING = CdrFilter()


class CdrPage(NamedTuple):
    cdrs: list[Cdr]
    cursor: str | None  # gives the next page; None on the last


class DayRevenue(NamedTuple):
    day: date
    currency: str
    cdrs: int
    amount_nanos: int


def _driver(settings: RecordsSettings, data_dir: Path) -> Driver:
    if not settings.archive_url:
        return SqliteDriver(data_dir / ARCHIVE_FILE)
    if not settings.archive_url.startswith(("postgresql://", "postgres://")):
        raise RaterError(
            "records.archive_url is not a PostgreSQL URL. "
            "Write it like postgresql://rater@host/rater, or leave it out to use SQLite."
        )
    try:
        from rater.records.postgres import PostgresDriver
    except ImportError:
        raise RaterError(
            "records.archive_url needs the PostgreSQL driver. Run: pip install 'voip-rater[postgres]'"
        ) from None
    return PostgresDriver(settings.archive_url)


class Archive:
    """Connects on first use. While the database is down, every call raises StoreDownError."""

    def __init__(self, settings: RecordsSettings, data_dir: Path) -> None:
        self._database = Database(_driver(settings, data_dir))
        self.name = self._database.driver.name
        self.alerts = Outbox(self._database)
        self.invoices = InvoiceRegister(self._database)
        self.forgetting = Forgetting(self._database)
        self.history = History(self._database)
        self.mailings = Mailings(self._database)
        self.store_copy = StoreCopy(self._database)
        self.losses = Losses(self._database)

    def close(self) -> None:
        self._database.close()

    def tariff_copy(self, redis: Redis | RedisCluster) -> TariffCopy:
        return TariffCopy(redis, self._database)

    def identity(self) -> str:
        """A name that this archive was given when it was made."""
        with self._database.reading() as connection:
            return read_meta(connection, "id")

    def add(self, batch: Batch, on_added: OnAdded | None = None) -> None:
        with self._database.writing() as connection:
            write_batch(connection, batch, on_added)

    def index_older(self) -> bool:
        """One short step of indexing the CDRs from before an upgrade. Returns whether there are more."""
        return index_older(self._database)

    def copy_from(self, source: "Archive") -> None:
        """Become a copy of a SQLite archive, identity included. This one must hold no records."""
        with source._database.writing() as old, self._database.writing() as new:
            copy_tables(old, new, self.name, old)

    def size_bytes(self) -> int:
        with self._database.reading() as connection:
            return connection.size_bytes()

    def copy_to(self, target: "Archive") -> None:
        """Fill a new SQLite archive with this one as it stands now. Writers do not wait."""
        with self._database.reading() as old, target._database.writing() as new:
            old.begin_snapshot()
            copy_tables(old, new, target.name, new)
            old.execute("COMMIT")

    def get(self, cdr_id: str) -> Cdr | None:
        """The latest revision."""
        return self.get_many([cdr_id]).get(cdr_id)

    def get_many(self, ids: Iterable[str]) -> dict[str, Cdr]:
        cdrs = sorted(map(unpack, self._by_id(PACKED, ids)), key=lambda cdr: cdr.revision)
        return {cdr.id: cdr for cdr in cdrs}

    def revisions(self, cdr_id: str) -> list[Cdr]:
        """Oldest first."""
        return sorted(map(unpack, self._by_id(PACKED, [cdr_id])), key=lambda cdr: cdr.revision)

    def existing(self, ids: Iterable[str]) -> set[str]:
        by_key = {sql_key(cdr_id): cdr_id for cdr_id in ids}
        return {by_key[long_id(key)] for (key,) in self._by_id("id", by_key.values())}

    def calls_to(self, number: str, from_us: int, to_us: int) -> list[Cdr]:
        """Calls of any account to exactly this number, answered from one moment up to and at another."""
        source, keys = "cdrs", keys_of(sql_key(number))
        with self._database.reading() as connection:
            # In a short period there are few calls to any number.
            if to_us - from_us > QUARTER_HOUR_US and keys and is_indexed(connection):
                where = "key = ? AND day BETWEEN ? AND ?"
                sql = " UNION ".join(f"SELECT seq FROM {table} WHERE {where}" for table in NUMBER_TABLES)
                listed = connection.execute(sql, [keys[-1], from_us // DAY_US, to_us // DAY_US] * 2)
                source = connection.rows_at("cdrs", [seq for (seq,) in listed])
            rows = connection.execute(
                f"SELECT {PACKED} FROM {source} WHERE answer_us BETWEEN ? AND ? AND number = ?"
                " AND replaced = 0 ORDER BY answer_us, seq",
                [from_us, to_us, sql_key(number)],
            )
        return [cdr for cdr in map(unpack, rows) if cdr.service == "call"]

    def search(self, wanted: CdrFilter = _EVERYTHING, limit: int = 100, cursor: str | None = None) -> CdrPage:
        """One page of latest revisions, the last answered first."""
        after = read_cursor(cursor) if cursor else None
        with self._database.reading() as connection:
            rows = Pager(wanted, "replaced = 0", limit + 1, newest_first=True).page(connection, after)
        more = write_cursor(rows[limit - 1][:2]) if len(rows) > limit else None
        return CdrPage(unpack_all(rows[:limit]), more)

    def cdrs(self, wanted: CdrFilter = _EVERYTHING, as_of: int | None = None) -> Iterator[Cdr]:
        """Latest revisions in order of answer, as they stood at a `last_seq()`; by default, at the start."""
        as_of = self.last_seq() if as_of is None else as_of
        return self._scan(wanted, f"+seq <= {as_of:d} AND (replaced = 0 OR replaced > {as_of:d})")

    def added(self, wanted: CdrFilter, since: int, as_of: int) -> Iterator[Cdr]:
        """What `cdrs` gives at `as_of`, and did not at `since`."""
        alive = f"(replaced = 0 OR replaced > {as_of:d})"
        return self._changes(wanted, since, f"+seq > {since:d} AND +seq <= {as_of:d} AND {alive}")

    def withdrawn(self, wanted: CdrFilter, since: int, as_of: int) -> Iterator[Cdr]:
        """What `cdrs` gave at `since`, and a correction had replaced by `as_of`."""
        replaced = f"replaced > {since:d} AND replaced <= {as_of:d}"
        return self._changes(wanted, since, f"+seq <= {since:d} AND {replaced}")

    def last_seq(self, up_to: int = 2**63 - 1) -> int:
        rows = self._database.read("SELECT seq FROM cdrs WHERE seq <= ? ORDER BY seq DESC LIMIT 1", [up_to])
        return int(rows[0][0]) if rows else 0

    def arrivals(self, after_seq: int, limit: int) -> list[tuple[int, Cdr]]:
        """Every revision with its `seq`, in order of arrival."""
        sql = f"SELECT seq, {PACKED} FROM cdrs WHERE seq > ? ORDER BY seq LIMIT ?"
        return [(row[0], unpack(row)) for row in self._database.read(sql, [after_seq, limit])]

    def filed_seq(self) -> int:
        """The last CDR that is known to be in a daily file."""
        with self._database.reading() as connection:
            return int(read_meta(connection, "filed") or 0)

    def mark_filed(self, seq: int) -> None:
        with self._database.writing() as connection:
            if seq > int(read_meta(connection, "filed") or 0):
                write_meta(connection, "filed", str(seq))

    def journal(self, account: str, after_seq: int = 0) -> Iterator[JournalEntry]:
        return oldest_first(self._database, account, after_seq)

    def journal_backwards(self, account: str) -> Iterator[JournalEntry]:
        return newest_first(self._database, account)

    def recent_journal(self, account: str, limit: int = 50) -> list[JournalEntry]:
        """Newest first."""
        return list(islice(self.journal_backwards(account), limit))

    def count_set_aside(self) -> dict[AsideKind, int]:
        return dict(self._database.read("SELECT kind, count(*) FROM set_aside GROUP BY kind"))

    def doubles(self, limit: int = 100) -> list[Cdr]:
        """CDRs that came with the id and revision of a different one: each may be a double charge."""
        sql = "SELECT body FROM set_aside WHERE kind = 'cdr' ORDER BY digest LIMIT ?"
        return [decode_cdr(body) for (body,) in self._database.read(sql, [limit])]

    def revenue(self, from_us: int, to_us: int, zone: tzinfo = UTC) -> list[DayRevenue]:
        """The rated CDRs by day of answer. Both bounds are widened to a quarter of an hour."""
        rows = self._database.read(
            "SELECT quarter_hour, currency, cdrs, nanos FROM revenue"
            " WHERE quarter_hour >= ? AND quarter_hour < ? AND cdrs > 0",
            [from_us // QUARTER_HOUR_US, -(-to_us // QUARTER_HOUR_US)],
        )
        totals: dict[tuple[date, str], list[int]] = defaultdict(lambda: [0, 0])
        for quarter_hour, currency, cdrs, nanos in rows:
            total = totals[to_datetime(quarter_hour * QUARTER_HOUR_US, zone).date(), currency]
            total[0] += cdrs
            total[1] += int(nanos)
        return [DayRevenue(*key, *totals[key]) for key in sorted(totals)]

    def _by_id(self, columns: str, ids: Iterable[str]) -> list[Row]:
        with self._database.reading() as connection:
            return select_by_id(connection, columns, map(sql_key, ids))

    def _changes(self, wanted: CdrFilter, since: int, revisions: str) -> Iterator[Cdr]:
        """Scans only the periods in which something changed after `since`."""
        filters = [wanted]
        with self._database.reading() as connection:
            if wanted.account is not None and is_indexed(connection):
                periods = changed_periods(connection, sql_key(wanted.account), since)
                filters = [part for period in periods if (part := wanted.within(*period))]
        for each in filters:
            yield from self._scan(each, revisions)

    def _scan(self, wanted: CdrFilter, revisions: str) -> Iterator[Cdr]:
        pager, after = Pager(wanted, revisions, _PAGE_ROWS), None
        while True:
            with self._database.reading() as connection:
                rows = pager.page(connection, after)
            yield from map(unpack, rows)
            if len(rows) < _PAGE_ROWS:
                return
            after = rows[-1][:2]
