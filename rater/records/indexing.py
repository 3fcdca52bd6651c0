"""Two tables that lead to CDRs, so that a reader need not go through the whole history.

`cdr_numbers` lists each CDR under the keys of its number, by day of answer. `late_cdrs` says, for an account
and a week, when a CDR of that week last arrived or was replaced more than a day after its answer.

They are tables and not SQL indexes so that an upgraded archive can fill them in small steps while it is in
use. Until that is done, readers do without them.
"""

from collections.abc import Iterable, Iterator
from operator import itemgetter

from rater.records.database import Database
from rater.records.driver import Connection, Row
from rater.records.number_keys import keys_of
from rater.records.schema import UNINDEXED, read_meta, write_meta
from rater.units.times import DAY_US

_WEEK_US = 7 * DAY_US
_STEP_ROWS = 10_000
_REWRITTEN_ROWS = 50_000


def is_indexed(connection: Connection) -> bool:
    return not read_meta(connection, UNINDEXED)


def index_numbers(connection: Connection, cdrs: Iterable[Row]) -> None:
    """Takes the seq, answer_us and number of each."""
    connection.insert_new("cdr_numbers", _number_rows(cdrs))


def unindex_numbers(connection: Connection, seqs: str) -> None:
    """Before the CDRs in this SQL list are stripped or removed."""
    cdrs = connection.execute(f"SELECT seq, answer_us, number FROM cdrs WHERE seq IN {seqs}")
    for row in _number_rows(cdrs):
        connection.execute("DELETE FROM cdr_numbers WHERE key = ? AND day = ? AND seq = ?", row)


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
    """Write `cdr_numbers` anew, with a transaction for each step.

    When SQLite splits a page it can leave copies of keys in the unused part, where deleting does not reach
    them. A page that is emptied is wiped whole.
    """
    after: Row = (-(2**31), 0, 0)
    beyond = "cdr_numbers WHERE (key, day, seq) > (?, ?, ?)"
    while True:
        with database.writing() as connection:
            sql = f"SELECT key, day, seq FROM {beyond} ORDER BY key, day, seq LIMIT {_REWRITTEN_ROWS}"
            if not (rows := connection.execute(sql, after)):
                return
            connection.execute(f"DELETE FROM {beyond} AND (key, day, seq) <= (?, ?, ?)", [*after, *rows[-1]])
            connection.insert_new("cdr_numbers", rows)
        after = rows[-1]
        yield


def _number_rows(cdrs: Iterable[Row]) -> list[Row]:
    rows: list[Row] = [(key, at_us // DAY_US, seq) for seq, at_us, number in cdrs for key in keys_of(number)]
    rows.sort(key=itemgetter(0))  # so that each page is visited once
    return rows
