"""What the archive needs of a SQL database. `sqlite.py` and `postgres.py` hold all that differs."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

Row = tuple[Any, ...]
_LONGEST_KEY = 300


def is_key(text: str) -> bool:
    """Whether `sql_key` leaves it, and any part of it, as it is."""
    return len(text) <= _LONGEST_KEY and text.isprintable()


def sql_key(text: str) -> str:
    """Text as it is indexed. PostgreSQL takes neither a NUL nor a long key; one CDR must not jam export."""
    if is_key(text):
        return text
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
    return f"{ascii(text[:40])[1:-1]}\n{digest}"


class Connection(ABC):
    """Statements mark their parameters with `?`."""

    # The words that fill the gaps in the schema.
    types: ClassVar[dict[str, str]]

    @abstractmethod
    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]: ...

    @abstractmethod
    def begin(self) -> None:
        """Start a transaction that excludes all other writers, and no reader."""

    @abstractmethod
    def begin_snapshot(self) -> None:
        """Start a transaction that reads one moment, and holds up no writer."""

    @abstractmethod
    def size_bytes(self) -> int: ...

    @abstractmethod
    def insert_new(self, table: str, rows: Sequence[Row], on_conflict: str = "DO NOTHING") -> int:
        """Insert whole rows, by default skipping those whose key is taken. Returns how many went in."""

    @abstractmethod
    def select_among(self, select: str, column: str, values: Sequence[str]) -> list[Row]:
        """Run `select` on the rows whose `column` is one of any number of values."""

    @abstractmethod
    def select_spans(self, table: str, spans: Sequence[tuple[str, int, int]]) -> list[Row]:
        """The account, seq and body of the rows in these spans: each an account, a first and a last seq."""

    @abstractmethod
    def rows_at(self, table: str, seqs: Iterable[int]) -> str:
        """For a FROM: these rows, found by their key whatever other conditions there are."""

    @abstractmethod
    def has_table(self, name: str) -> bool: ...

    @abstractmethod
    def is_usable(self) -> bool:
        """Whether it outlived its time in the pool."""

    @abstractmethod
    def drop_old_pages(self) -> None:
        """Let nothing that was overwritten linger on disk, as far as the database allows."""

    @abstractmethod
    def close(self) -> None: ...


class Driver(ABC):
    name: str  # for messages, so without a password
    errors: tuple[type[Exception], ...]  # that mean "not now", and not a fault in a statement
    wipes_pages = False  # it overwrites what is deleted, at once

    @abstractmethod
    def connect(self) -> Connection: ...

    def describe(self, error: Exception) -> str:
        return " ".join(str(error).split())
