"""The archive's tables.

A record is kept whole in `body`, as msgpack; the other columns are only there to find it. CDRs and the
journal, which are most of the archive, are packed tighter: see `packing.py` and `journal.py`.

`seq` orders rows by arrival. It is the time of arrival in microseconds, made strictly increasing, so it goes
on rising after the archive is restored from a backup. Until retention strips or removes it, a CDR's row
never changes, except that `replaced` gets the `seq` of its correction. So the archive as it stood at any
`seq` can be read back.
"""

import secrets

from rater.errors import RaterError
from rater.records.driver import Connection

# Step n takes an archive from version n to n + 1.
_STEPS = (
    """
    CREATE TABLE rater_meta (name TEXT PRIMARY KEY, value TEXT NOT NULL);

    CREATE TABLE cdrs (
        seq {row_key}, id TEXT NOT NULL, revision BIGINT NOT NULL, replaced BIGINT NOT NULL,
        account TEXT NOT NULL, answer_us BIGINT NOT NULL, number TEXT NOT NULL, plan TEXT NOT NULL,
        rated SMALLINT NOT NULL, body {bytes} NOT NULL
    );
    CREATE UNIQUE INDEX cdrs_by_id ON cdrs (id, revision);
    CREATE INDEX cdrs_by_account ON cdrs (account, answer_us{and_seq});
    CREATE INDEX cdrs_by_time ON cdrs (answer_us, seq, number);
    CREATE INDEX cdrs_unrated ON cdrs (answer_us{and_seq}) WHERE rated = 0 AND replaced = 0;

    CREATE TABLE journal (
        account TEXT NOT NULL, seq BIGINT NOT NULL, body {bytes} NOT NULL, PRIMARY KEY (account, seq)
    ){clustered};

    CREATE TABLE set_aside (
        kind TEXT NOT NULL, digest TEXT NOT NULL, body {bytes} NOT NULL, PRIMARY KEY (kind, digest)
    );

    CREATE TABLE revenue (
        quarter_hour BIGINT NOT NULL, currency TEXT NOT NULL, cdrs BIGINT NOT NULL, nanos TEXT NOT NULL,
        PRIMARY KEY (quarter_hour, currency)
    ){clustered};

    CREATE TABLE alerts (
        seq {row_key}, id TEXT NOT NULL UNIQUE, account TEXT NOT NULL, body {bytes} NOT NULL
    );
    CREATE INDEX alerts_by_account ON alerts (account{and_seq});
    CREATE TABLE channels (name TEXT PRIMARY KEY, alert_seq BIGINT NOT NULL);
    CREATE TABLE deliveries (
        channel TEXT NOT NULL, alert_seq BIGINT NOT NULL, state TEXT NOT NULL, attempts BIGINT NOT NULL,
        due_us BIGINT NOT NULL, error TEXT NOT NULL, PRIMARY KEY (alert_seq, channel)
    );
    CREATE INDEX deliveries_pending ON deliveries (channel, due_us) WHERE state = 'pending';

    CREATE TABLE invoices (
        account TEXT NOT NULL, month TEXT NOT NULL, series TEXT NOT NULL, serial BIGINT NOT NULL,
        body {bytes} NOT NULL, PRIMARY KEY (account, month), UNIQUE (series, serial)
    )
    """,
    """
    CREATE TABLE history (
        seq {row_key}, id TEXT NOT NULL UNIQUE, at_us BIGINT NOT NULL, account TEXT NOT NULL,
        body {bytes} NOT NULL
    );
    CREATE INDEX history_by_time ON history (at_us{and_seq});
    CREATE INDEX history_by_account ON history (account, at_us{and_seq});

    CREATE TABLE removed_debits (account TEXT PRIMARY KEY, body {bytes} NOT NULL);
    CREATE TABLE removed_days (
        day BIGINT NOT NULL, account TEXT NOT NULL, body {bytes} NOT NULL, PRIMARY KEY (day, account)
    );

    CREATE TABLE positions (
        part BIGINT PRIMARY KEY, position BIGINT NOT NULL, whole SMALLINT NOT NULL, at_us BIGINT NOT NULL
    );
    CREATE TABLE wallets (
        account TEXT PRIMARY KEY, part BIGINT NOT NULL, position BIGINT NOT NULL, body {bytes} NOT NULL
    );
    CREATE TABLE kept_references (
        part BIGINT NOT NULL, name TEXT NOT NULL, position BIGINT NOT NULL, body {bytes} NOT NULL,
        PRIMARY KEY (part, name)
    );
    CREATE TABLE tariffs (plan TEXT PRIMARY KEY, body {bytes} NOT NULL);
    CREATE TABLE tariff_files (sha256 TEXT PRIMARY KEY, body {bytes} NOT NULL);
    CREATE TABLE lost_entries (digest TEXT PRIMARY KEY, written_off SMALLINT NOT NULL, body {bytes} NOT NULL)
    """,
    # None of this reads the CDRs, so it is as quick for a big archive as for a small one.
    """
    ALTER TABLE cdrs ADD COLUMN terms BIGINT NOT NULL DEFAULT 0{and_require_terms};
    ALTER TABLE cdrs ADD COLUMN names BIGINT NOT NULL DEFAULT 0;
    CREATE TABLE cdr_texts (n {row_key}, head TEXT NOT NULL, json TEXT NOT NULL UNIQUE);
    CREATE INDEX cdr_texts_by_head ON cdr_texts (head);

    CREATE TABLE cdr_numbers (
        key INTEGER NOT NULL, day INTEGER NOT NULL, seq BIGINT NOT NULL, PRIMARY KEY (key, day, seq)
    ){clustered};
    CREATE TABLE new_cdr_numbers (
        key INTEGER NOT NULL, day INTEGER NOT NULL, seq BIGINT NOT NULL, PRIMARY KEY (key, day, seq)
    ){clustered};
    CREATE TABLE late_cdrs (
        account TEXT NOT NULL, week BIGINT NOT NULL, seq BIGINT NOT NULL, PRIMARY KEY (account, week)
    ){clustered};
    CREATE INDEX invoices_by_month ON invoices (substr(month, 1, 7))
    """,
)
ARCHIVE_FORMAT = len(_STEPS)
_PACKED_FORMAT = 3
UNINDEXED = "unindexed up to"  # in rater_meta: the last seq that `indexing.py` has yet to take in
_QUICK_TO_INDEX_ROWS = 100_000


def read_meta(connection: Connection, name: str) -> str:
    rows = connection.execute("SELECT value FROM rater_meta WHERE name = ?", [name])
    return str(rows[0][0]) if rows else ""


def write_meta(connection: Connection, name: str, value: str) -> None:
    connection.execute(
        "INSERT INTO rater_meta VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value",
        [name, value],
    )


def prepare(connection: Connection, name: str) -> None:
    """Create the tables, or bring them up to date."""
    if _version(connection, name) == ARCHIVE_FORMAT:
        return
    connection.begin()
    version = _version(connection, name)  # another process may have got there first
    for step in _STEPS[version:]:
        for statement in step.format_map(connection.types).split(";"):
            connection.execute(statement)
    if version < _PACKED_FORMAT:
        _begin_packed(connection)
    if version == 0:
        write_meta(connection, "id", secrets.token_hex(6))
    write_meta(connection, "format", str(ARCHIVE_FORMAT))
    connection.execute("COMMIT")


def _begin_packed(connection: Connection) -> None:
    [(last,)] = connection.execute("SELECT coalesce(max(seq), 0) FROM cdrs")
    write_meta(connection, UNINDEXED, str(last or ""))
    # The index by time need no longer hold the number. A big archive keeps it, and so need not wait.
    if not connection.execute(f"SELECT 1 FROM cdrs LIMIT 1 OFFSET {_QUICK_TO_INDEX_ROWS}"):
        connection.execute("DROP INDEX cdrs_by_time")
        connection.execute(f"CREATE INDEX cdrs_by_time ON cdrs (answer_us{connection.types['and_seq']})")


def _version(connection: Connection, name: str) -> int:
    # In this order, since another process may create both in between.
    has_cdrs = connection.has_table("cdrs")
    if not connection.has_table("rater_meta"):
        if has_cdrs:
            raise RaterError(f"{name} holds another program's tables. Give rater a database of its own.")
        return 0
    version = int(read_meta(connection, "format"))
    if version > ARCHIVE_FORMAT:
        raise RaterError(
            f"the archive ({name}) has format {version}, and this rater reads up to {ARCHIVE_FORMAT}. "
            "Upgrade rater, or restore a backup from before the upgrade."
        )
    return version
