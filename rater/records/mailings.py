"""Which invoices have been mailed. A run claims one before the mail server gets it, so only one run does."""

from typing import Literal, NamedTuple

from rater.records.database import Database
from rater.records.driver import Connection
from rater.records.schema import read_meta, write_meta


class Mailing(NamedTuple):
    state: Literal["", "sending", "sent"] = ""  # empty before the first try, and after one that was refused
    at_us: int = 0


class Mailings:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, number: str) -> Mailing:
        with self._database.reading() as connection:
            return _read(connection, number)

    def change(self, number: str, old: Mailing, new: Mailing) -> bool:
        """False, with nothing changed, if another run has changed it since `old` was read."""
        with self._database.writing() as connection:
            if _read(connection, number) != old:
                return False
            write_meta(connection, f"mailing {number}", f"{new.state} {new.at_us}")
            return True


def _read(connection: Connection, number: str) -> Mailing:
    state, _, at_us = read_meta(connection, f"mailing {number}").partition(" ")
    return Mailing(state, int(at_us or 0))  # type: ignore[arg-type]
