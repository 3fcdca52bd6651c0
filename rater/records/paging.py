"""Reading one page of the CDRs that a filter wants, in order of answer.

A rare number is found soonest through `cdr_numbers`, and a common beginning such as +31 by going through the
CDRs in order. Nothing says beforehand which it is, so both ways get a few rows, then more, until one has the
page. Neither takes longer for the years that lie behind that page.
"""

from dataclasses import replace
from itertools import count, groupby
from operator import itemgetter

from rater.records.driver import Connection, Row
from rater.records.indexing import NUMBER_TABLES, is_indexed
from rater.records.number_keys import Span
from rater.records.packing import PACKED
from rater.records.search import CdrFilter, Position
from rater.units.times import DAY_US

_GROWTH = 4
_SPANS_IN_USE = """
    WITH RECURSIVE spans (low, times) AS (
        SELECT CAST(? AS BIGINT), 1 UNION ALL SELECT low + ?, times + 1 FROM spans WHERE times < ?
    )
    SELECT low FROM spans WHERE (SELECT min(key) FROM {} WHERE key >= low) <= low + ?
"""


class Pager:
    """`revisions` is a condition that picks among a CDR's revisions."""

    def __init__(self, wanted: CdrFilter, revisions: str, limit: int, newest_first: bool = False) -> None:
        self._wanted, self._revisions, self._limit = wanted, revisions, limit
        self._newest_first = newest_first
        self._order = "DESC" if newest_first else "ASC"

    def page(self, connection: Connection, after: Position | None) -> list[Row]:
        """Each row has answer_us and seq, and then what `unpack` takes."""
        spans = self._wanted.number_spans()
        if spans is None or not is_indexed(connection):
            return self._in_order(connection, after, None, self._limit)
        connection.begin_snapshot()  # or a key that moves between the tables could be missed
        rows = self._either_way(connection, spans, after)
        connection.execute("COMMIT")
        return rows

    def _either_way(self, connection: Connection, spans: list[Span], after: Position | None) -> list[Row]:
        in_use = {keys for span in spans for keys in _in_use(connection, span)}
        found: list[Row] = []
        for turn in count():
            budget, lacking = 2 * self._limit * _GROWTH**turn, self._limit - len(found)
            rows = self._by_number(connection, in_use, after, budget, lacking)
            if rows is not None:
                found += rows
                break
            until = self._position_after(connection, after, budget)
            found += self._in_order(connection, after, until, lacking)
            if until is None or len(found) == self._limit:
                break
            after = until
        return found

    def _in_order(
        self, connection: Connection, after: Position | None, until: Position | None, limit: int
    ) -> list[Row]:
        tests, parameters = self._between(self._wanted, after, until)
        return connection.execute(
            f"SELECT answer_us, seq, {PACKED} FROM cdrs WHERE {' AND '.join([*tests, self._revisions])}"
            f" ORDER BY answer_us {self._order}, seq {self._order} LIMIT ?",
            [*parameters, limit],
        )

    def _position_after(self, connection: Connection, after: Position | None, rows: int) -> Position | None:
        """So many rows further on, counted in an index alone."""
        wanted = self._wanted
        indexed = CdrFilter(account=wanted.account, from_us=wanted.from_us, to_us=wanted.to_us)
        tests, parameters = self._between(indexed, after, None)
        found = connection.execute(
            f"SELECT answer_us, seq FROM cdrs WHERE {' AND '.join(tests) or '1 = 1'}"
            f" ORDER BY answer_us {self._order}, seq {self._order} LIMIT 1 OFFSET ?",
            [*parameters, rows],
        )
        return (found[0][0], found[0][1]) if found else None

    def _by_number(
        self,
        connection: Connection,
        spans: set[tuple[str, int, int]],
        after: Position | None,
        budget: int,
        limit: int,
    ) -> list[Row] | None:
        """None if the first `budget` CDRs under each span of keys do not settle the page."""
        listed: list[Row] = []
        unfinished_days = []
        for table, first, last in spans:
            keys = f"key = {first:d}" if first == last else f"key BETWEEN {first:d} AND {last:d}"
            rows = connection.execute(
                f"SELECT day, seq FROM {table} WHERE {' AND '.join([keys, *self._days(after)])}"
                f" ORDER BY key {self._order}, day {self._order} LIMIT ?",
                [budget],
            )
            if len(rows) == budget:
                if first != last:
                    return None
                unfinished_days.append(rows[-1][0])
            listed += rows
        listed.sort(reverse=self._newest_first)
        found: list[Row] = []
        seqs: set[int] = set()
        for day, rows_of_day in groupby(listed, itemgetter(0)):
            if day in unfinished_days or len(found) == limit:
                break
            seqs.update(seq for _, seq in rows_of_day)
            if len(seqs) >= limit:
                found += self._among(connection, seqs, after, limit - len(found))
                seqs = set()
        if seqs:
            found += self._among(connection, seqs, after, limit - len(found))
        return None if unfinished_days and len(found) < limit else found

    def _among(self, connection: Connection, seqs: set[int], after: Position | None, limit: int) -> list[Row]:
        tests, parameters = self._between(self._wanted, after, None)
        order = f"ORDER BY answer_us {self._order}, seq {self._order}"
        where = " AND ".join([*tests, self._revisions])
        sql = f"SELECT seq FROM {connection.rows_at('cdrs', seqs)} WHERE {where} {order} LIMIT ?"
        source = connection.rows_at("cdrs", [seq for (seq,) in connection.execute(sql, [*parameters, limit])])
        return connection.execute(f"SELECT answer_us, seq, {PACKED} FROM {source} {order}")

    def _days(self, after: Position | None) -> list[str]:
        first_us, last_us = self._wanted.from_us, self._wanted.to_us
        if after:
            first_us, last_us = (first_us, after[0]) if self._newest_first else (after[0], last_us)
        bounds = ((">=", first_us), ("<=", last_us))
        return [f"day {test} {at_us // DAY_US:d}" for test, at_us in bounds if at_us is not None]

    def _between(
        self, wanted: CdrFilter, after: Position | None, until: Position | None
    ) -> tuple[list[str], list[object]]:
        # Given two bounds on one side, SQLite may go by the wider one.
        newer, older = (after, until) if self._newest_first else (until, after)
        if newer or older:
            wanted = replace(
                wanted, from_us=None if older else wanted.from_us, to_us=None if newer else wanted.to_us
            )
        tests, parameters = wanted.as_sql()
        beyond, within = ("<", ">=") if self._newest_first else (">", "<=")
        for position, test in ((after, beyond), (until, within)):
            if position:
                tests.append(f"(answer_us, seq) {test} (?, ?)")
                parameters += position
        return tests, parameters


def _in_use(connection: Connection, span: Span) -> list[tuple[str, int, int]]:
    """Each table with a first and a last key, between which it has some."""
    width = span.last - span.first
    return [
        (table, low, low + width)
        for table in NUMBER_TABLES
        for (low,) in connection.execute(
            _SPANS_IN_USE.format(table), [span.first, span.step, span.times, width]
        )
    ]
