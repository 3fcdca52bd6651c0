"""Tables that lead to CDRs, so that a reader need not go through the whole history.

`cdr_numbers` lists each CDR under the keys of its number, by day of answer. `late_cdrs` says, for an account
and a week, when a CDR of that week last arrived or was replaced more than a day after its answer.

Numbers come in no order, so in a big table each would cost a page of its own to write. They go into the small
`new_cdr_numbers` first, and move on from there in the order of their keys.

They are tables and not SQL indexes so that an upgraded archive can fill them in small steps while it is in
use. Until that is done, readers do without them.
"""

from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter

from rater.records.database import Database
from rater.records.driver import Connection, Row
from rater.records.number_keys import keys_of
from rater.records.schema import UNINDEXED, read_meta, write_meta
from rater.units.times import DAY_US

NUMBER_TABLES = ("new_cdr_numbers", "cdr_numbers")
_MOST_NEW_ROWS = 300_000
_MOVED_ROWS = 5000  # at least
_MOVING = "new numbers"  # in rater_meta: about how many there are, and the row that was moved last
_START = (-(2**31), 0, 0)
_BEYOND = "(key, day, seq) > (?, ?, ?)"
_WEEK_US = 7 * DAY_US
_STEP_ROWS = 10_000
_REWRITTEN_ROWS = 50_000


def is_indexed(connection: Connection) -> bool:
    return not read_meta(connection, UNINDEXED)


def index_numbers(connection: Connection, cdrs: Iterable[Row]) -> None:
    """Takes the seq, answer_us and number of each."""
    added = connection.insert_new("new_cdr_numbers", _number_rows(cdrs))
    count, *after = [int(word) for word in read_meta(connection, _MOVING).split()] or [0, *_START]
    count += added
    if count > _MOST_NEW_ROWS:
        rows = _move(connection, "new_cdr_numbers", "cdr_numbers", after, added + _MOVED_ROWS)
        if rows:
            count, after = count - len(rows), [*rows[-1]]
        else:
            # Counted again, as stripping takes rows away too.
            count, after = connection.execute("SELECT count(*) FROM new_cdr_numbers")[0][0], [*_START]
    write_meta(connection, _MOVING, " ".join(map(str, (count, *after))))


def unindex_numbers(connection: Connection, seqs: str) -> None:
    """Before the CDRs in this SQL list are stripped or removed."""
    cdrs = connection.execute(f"SELECT seq, answer_us, number FROM cdrs WHERE seq IN {seqs}")
    for row in _number_rows(cdrs):
        for table in NUMBER_TABLES:
            connection.execute(f"DELETE FROM {table} WHERE key = ? AND day = ? AND seq = ?", row)


def note_late(connection: Connection, changes: Iterable[Row]) -> None:
    """Takes the account and answer_us of CDRs, and the seq at which each arrived or was replaced."""
    weeks: dict[tuple[str, int], int] = {}
    for account, answer_us, seq in changes:
        if seq - answer_us > DAY_US and seq > weeks.get(week := (account, answer_us // _WEEK_US), 0):
            weeks[week] = seq
    upsert = "(account, week) DO UPDATE SET seq = excluded.seq WHERE excluded.seq > late_cdrs.seq"
    connection.insert_new("late_cdrs", [(*week, seq) for week, seq in sorted(weeks.items())], upsert)


def changed_periods(connection: Connection, account: str, since: int) -> list[tuple[int, int]]:
    """Periods of answer, in order, outside which no CDR of the account came or was replaced after `since`."""
    recent_us = since - DAY_US
    sql = "SELECT week FROM late_cdrs WHERE account = ? AND seq > ? ORDER BY week"
    starts = [week * _WEEK_US for (week,) in connection.execute(sql, [account, since])]
    periods = [(start, min(start + _WEEK_US, recent_us)) for start in starts if start < recent_us]
    return [*periods, (recent_us, 2**62)]


def index_older(database: Database) -> bool:
    """Take in the next few thousand CDRs from before the upgrade. Returns whether there are more."""
    with database.reading() as connection:
        if is_indexed(connection):
            return False
    with database.writing() as connection:
        rows = connection.execute(
            "SELECT seq, answer_us, number, account, replaced FROM cdrs WHERE seq <= ?"
            f" ORDER BY seq DESC LIMIT {_STEP_ROWS}",
            [int(read_meta(connection, UNINDEXED) or 0)],
        )
        index_numbers(connection, (row[:3] for row in rows))
        note_late(connection, ((account, at_us, max(seq, later)) for seq, at_us, _, account, later in rows))
        more = len(rows) == _STEP_ROWS
        write_meta(connection, UNINDEXED, str(rows[-1][0] - 1) if more else "")
    return more


def rewrite_numbers(database: Database) -> Iterator[None]:
    """Write the tables of numbers anew, with a transaction for each step.

    When SQLite splits a page it can leave copies of keys in the unused part, where deleting does not reach
    them. A page that is emptied is wiped whole.
    """
    for table in NUMBER_TABLES:
        rows: list[Row] = [_START]
        while rows:
            with database.writing() as connection:
                rows = _move(connection, table, table, rows[-1], _REWRITTEN_ROWS)
            yield


def _move(connection: Connection, source: str, target: str, after: Sequence[int], limit: int) -> list[Row]:
    sql = f"SELECT key, day, seq FROM {source} WHERE {_BEYOND} ORDER BY key, day, seq LIMIT {limit}"
    if rows := connection.execute(sql, after):
        sql = f"DELETE FROM {source} WHERE {_BEYOND} AND (key, day, seq) <= (?, ?, ?)"
        connection.execute(sql, [*after, *rows[-1]])
        connection.insert_new(target, rows)
    return rows


def _number_rows(cdrs: Iterable[Row]) -> list[Row]:
    rows: list[Row] = [(key, at_us // DAY_US, seq) for seq, at_us, number in cdrs for key in keys_of(number)]
    rows.sort(key=itemgetter(0))  # so that each page is visited once
    return rows
