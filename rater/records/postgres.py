"""The archive in PostgreSQL, where several machines can share it."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import psycopg
from psycopg.conninfo import conninfo_to_dict

from rater.errors import RaterError
from rater.records.driver import Connection, Driver, Row

_WRITER_LOCK = int.from_bytes(b"rater")
_ARRAYS = {int: "%b::bigint[]", str: "%b::text[]", bytes: "%b::bytea[]"}
# A server that vanishes must give an error, not a thread that waits for ever. The URL can override these.
_DEFAULTS = {
    "application_name": "rater",
    "client_encoding": "utf8",
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 25_000,
}


class PostgresConnection(Connection):
    types: ClassVar = {
        "row_key": "BIGINT PRIMARY KEY",
        "bytes": "BYTEA",
        "clustered": "",
        "and_seq": ", seq",
        # Or an older rater that is still connected would add CDRs that `indexing.py` never hears of.
        "and_require_terms": "; ALTER TABLE cdrs ALTER COLUMN terms DROP DEFAULT",
    }

    def __init__(self, options: dict[str, Any]) -> None:
        # Nothing is prepared: a plan made while a table was empty would go on scanning it.
        self._raw = psycopg.connect(autocommit=True, prepare_threshold=None, **options)

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        cursor = self._raw.execute(sql.replace("?", "%s"), parameters, binary=True)
        return cursor.fetchall() if cursor.description else []

    def begin(self) -> None:
        # With one writer at a time, rows become visible in the order of their `seq`.
        # A writer that freezes loses the lock before the others give up waiting for it.
        self._raw.execute(
            "BEGIN ISOLATION LEVEL READ COMMITTED;"
            "SET LOCAL idle_in_transaction_session_timeout = '15s';"
            "SET LOCAL lock_timeout = '20s';"
            f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})"
        )

    def begin_snapshot(self) -> None:
        self._raw.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")

    def insert_new(self, table: str, rows: Sequence[Row], on_conflict: str = "DO NOTHING") -> int:
        if not rows:
            return 0
        arrays = ", ".join(_ARRAYS[type(value)] for value in rows[0])
        sql = f"INSERT INTO {table} SELECT * FROM unnest({arrays}) ON CONFLICT {on_conflict}"
        return self._raw.execute(sql, [list(column) for column in zip(*rows, strict=True)]).rowcount

    def select_among(self, select: str, column: str, values: Sequence[str]) -> list[Row]:
        return self.execute(f"{select} WHERE {column} = ANY(%b::text[])", [list(values)])

    def select_spans(self, table: str, spans: Sequence[tuple[str, int, int]]) -> list[Row]:
        # OFFSET 0 keeps the planner from merging a subquery with the rest, and then scanning the table.
        return self.execute(
            "SELECT found.* FROM unnest(%b::text[], %b::bigint[], %b::bigint[]) AS span (name, low, high),"
            f" LATERAL (SELECT account, seq, body FROM {table}"
            " WHERE account = name AND seq BETWEEN low AND high OFFSET 0) AS found",
            [[span[column] for span in spans] for column in range(3)],
        )

    def rows_at(self, table: str, seqs: Iterable[int]) -> str:
        listed = ",".join(f"{seq:d}" for seq in seqs)
        return (
            f"(SELECT found.* FROM unnest('{{{listed}}}'::bigint[]) AS wanted,"
            f" LATERAL (SELECT * FROM {table} WHERE seq = wanted OFFSET 0) AS found) AS {table}"
        )

    def has_table(self, name: str) -> bool:
        sql = "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = ?"
        return bool(self.execute(sql, [name]))

    def size_bytes(self) -> int:
        return int(self.execute("SELECT pg_database_size(current_database())")[0][0])

    def is_usable(self) -> bool:
        try:
            self._raw.execute("")
        except psycopg.Error:
            return False
        return True

    def drop_old_pages(self) -> None:
        """That is left to autovacuum."""

    def close(self) -> None:
        self._raw.close()


class PostgresDriver(Driver):
    errors = (psycopg.Error,)

    def __init__(self, url: str) -> None:
        try:
            given = conninfo_to_dict(url)
        except psycopg.Error:
            given = None  # libpq's message would quote the password
        # An unescaped @ or / leaves a part of the password in one of these names.
        if given is None or "@" in f"{given.get('host')}{given.get('dbname')}":
            raise RaterError(
                "records.archive_url cannot be read. Write it like postgresql://user:password@host/rater, "
                "with any @, / or % in the password as %40, %2F or %25."
            )
        self._options: dict[str, Any] = {**_DEFAULTS, **given}
        self.name = f"PostgreSQL at {given.get('host', 'the local socket')}/{given.get('dbname', '')}"

    def connect(self) -> Connection:
        return PostgresConnection(self._options)
