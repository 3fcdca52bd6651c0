"""The archive in a SQLite file."""

import fcntl
import json
import os
import sqlite3
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import ClassVar

from rater.records.driver import Connection, Driver, Row

_BUSY_SECONDS = 20
_MOST_ROWS = 1024
_PRAGMAS = (
    "journal_mode = WAL",  # readers and the writer never wait for each other
    "synchronous = FULL",  # the streams are trimmed on the strength of a commit
    "secure_delete = ON",  # what is stripped or erased must not stay in free pages
    "cache_size = -32000",
    "wal_autocheckpoint = 16000",  # a page that several batches change is then copied once
    "journal_size_limit = 134217728",
)


class SqliteConnection(Connection):
    types: ClassVar = {
        "row_key": "INTEGER PRIMARY KEY",
        "bytes": "BLOB",
        "clustered": " WITHOUT ROWID",
        "and_seq": "",  # every index ends with the row's key anyway
        "and_require_terms": "",  # a row with too few values is refused anyway
    }

    def __init__(self, path: Path) -> None:
        self._path = path
        self._inode = path.stat().st_ino
        self._raw = sqlite3.connect(path, _BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        for pragma in _PRAGMAS:
            self._raw.execute(f"PRAGMA {pragma}")

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        return self._raw.execute(sql, parameters).fetchall()

    def begin(self) -> None:
        self._raw.execute("BEGIN IMMEDIATE")

    def begin_snapshot(self) -> None:
        self._raw.execute("BEGIN")

    def insert_new(self, table: str, rows: Sequence[Row], on_conflict: str = "DO NOTHING") -> int:
        # Many rows to a statement: executemany would queue for the interpreter's lock after each row.
        inserted = done = 0
        while done < len(rows):
            width = len(rows[0])
            fit = self._raw.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width
            # Powers of two, so that the few statements stay compiled.
            count = 1 << min(len(rows) - done, fit, _MOST_ROWS).bit_length() - 1
            marks = ",".join([f"({','.join('?' * width)})"] * count)
            values = list(chain.from_iterable(rows[done : done + count]))
            # With OR IGNORE a statement cannot fail halfway, so SQLite keeps no copies of pages to undo it.
            sql = f"INSERT OR IGNORE INTO {table} VALUES {marks} ON CONFLICT {on_conflict}"
            inserted += self._raw.execute(sql, values).rowcount
            done += count
        return inserted

    def select_among(self, select: str, column: str, values: Sequence[str]) -> list[Row]:
        return self.execute(
            f"{select} WHERE {column} IN (SELECT value FROM json_each(?))",
            [json.dumps(values, ensure_ascii=False)],
        )

    def select_spans(self, table: str, spans: Sequence[tuple[str, int, int]]) -> list[Row]:
        return self.execute(
            f"SELECT account, seq, body FROM json_each(?) CROSS JOIN {table}"
            " WHERE account = json_extract(value, '$[0]')"
            " AND seq BETWEEN json_extract(value, '$[1]') AND json_extract(value, '$[2]')",
            [json.dumps(spans, ensure_ascii=False)],
        )

    def rows_at(self, table: str, seqs: Iterable[int]) -> str:
        listed = ", ".join(f"{seq:d}" for seq in seqs)
        return f"(SELECT * FROM {table} NOT INDEXED WHERE seq IN ({listed}))"

    def has_table(self, name: str) -> bool:
        return bool(self.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [name]))

    def size_bytes(self) -> int:
        return int(
            self.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")[0][0]
        )

    def is_usable(self) -> bool:
        # SQLite would go on writing to a file that was deleted, and the records would be gone.
        return self._path.exists() and self._path.stat().st_ino == self._inode

    def drop_old_pages(self) -> None:
        # It keeps writers out while it waits for readers, so it gives up soon.
        self.execute("PRAGMA busy_timeout = 1000")
        self.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")

    def close(self) -> None:
        self._raw.close()


class SqliteDriver(Driver):
    errors = (sqlite3.DatabaseError, OSError)
    wipes_pages = True

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path

    def connect(self) -> Connection:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # One at a time: switching a new file to WAL fails at once, without waiting, if another does the same.
        with self._path.with_suffix(".lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not self._path.exists():
                os.close(os.open(self._path, os.O_CREAT, 0o640))
            return SqliteConnection(self._path)
