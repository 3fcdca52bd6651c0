"""The archived changes by operators, and searching them and the journal."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from rater.errors import FieldError
from rater.ledger.entries import JournalEntry
from rater.ledger.history import Change, decode_change, waiting_changes
from rater.records.database import Database
from rater.records.driver import sql_key
from rater.records.intake import Batch, write_batch
from rater.records.journal import newest_first
from rater.records.search import Position, read_cursor, write_cursor
from rater.units.times import parse_time

_PAGE_ROWS = 1000


@dataclass(frozen=True, kw_only=True)
class HistoryFilter:
    actor: str = ""  # cli:anna, or either half of that
    action: str = ""  # line.add, or line for all that begin so; for the journal, the kind of entry
    text: str = ""  # a part of any name or value, in any case
    from_us: int | None = None
    to_us: int | None = None  # exclusive

    def admits(self, at_us: int, actor: str, action: str, texts: Iterable[str]) -> bool:
        wanted = self.text.casefold()
        return (
            self.actor in ("", actor, *actor.split(":", 1))
            and self.action in ("", action, action.partition(".")[0])
            and (self.from_us is None or self.from_us <= at_us)
            and (self.to_us is None or at_us < self.to_us)
            and (not wanted or any(wanted in text.casefold() for text in texts))
        )


def history_filter(actor: str, action: str, text: str, start: str, end: str) -> HistoryFilter:
    from_us = parse_time(start, "from") if start else None
    to_us = parse_time(end, "to") if end else None
    if from_us is not None and to_us is not None and to_us <= from_us:
        raise FieldError("to", "must be later than the start. It is exclusive: for one day, give the next.")
    return HistoryFilter(actor=actor, action=action, text=text, from_us=from_us, to_us=to_us)


class History:
    def __init__(self, database: Database) -> None:
        self._database = database

    def take_waiting(self, data_dir: Path) -> None:
        """Archive the changes that `leave_change` left."""
        waiting = {}
        for path in waiting_changes(data_dir):
            # Another process took it, or its writer has yet to make it readable.
            with suppress(FileNotFoundError, PermissionError):
                waiting[path] = path.read_bytes()
        if waiting:
            with self._database.writing() as connection:
                write_batch(connection, Batch(journal=list(waiting.values())))
        for path in waiting:
            path.unlink(missing_ok=True)

    def search(
        self, wanted: HistoryFilter, account: str | None = None, limit: int = 50, cursor: str = ""
    ) -> tuple[list[Change], str | None]:
        """Newest first, with the cursor of the next page."""
        after = read_cursor(cursor) if cursor else (2**62 if wanted.to_us is None else wanted.to_us, 0)
        found = list(islice(self._changes(wanted, account, after), limit + 1))
        more = write_cursor(found[limit - 1][0]) if len(found) > limit else None
        return [change for _, change in found[:limit]], more

    def journal(
        self, wanted: HistoryFilter, account: str, limit: int = 50, cursor: str = ""
    ) -> tuple[list[JournalEntry], str | None]:
        """Likewise."""
        before_seq = read_cursor(cursor)[1] if cursor else 2**63 - 1
        found = list(islice(self._entries(wanted, account, before_seq), limit + 1))
        last = found[limit - 1] if len(found) > limit else None
        return found[:limit], write_cursor((last.at_us, last.seq)) if last else None

    def _changes(
        self, wanted: HistoryFilter, account: str | None, after: Position
    ) -> Iterator[tuple[Position, Change]]:
        whose, names = ("", []) if account is None else ("account = ? AND", [sql_key(account)])
        sql = (
            f"SELECT at_us, seq, body FROM history WHERE {whose} at_us >= ? AND (at_us, seq) < (?, ?)"
            f" ORDER BY at_us DESC, seq DESC LIMIT {_PAGE_ROWS}"
        )
        while rows := self._database.read(sql, [*names, wanted.from_us or 0, *after]):
            for at_us, seq, body in rows:
                each = decode_change(body)
                texts = each.subject, *each.before, *each.after, *each.before.values(), *each.after.values()
                if wanted.admits(at_us, each.actor, each.action, texts):
                    yield (at_us, seq), each
            after = rows[-1][:2]

    def _entries(self, wanted: HistoryFilter, account: str, before_seq: int) -> Iterator[JournalEntry]:
        for each in newest_first(self._database, account, before_seq):
            if wanted.admits(each.at_us, each.actor, each.kind, (each.reference, each.note, each.invoice)):
                yield each
