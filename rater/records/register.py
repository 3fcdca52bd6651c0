"""Closed invoices and their numbers. What an invoice says is `rater.billing`'s business."""

from collections.abc import Callable

from rater.records.database import Database
from rater.records.driver import sql_key


class InvoiceRegister:
    def __init__(self, database: Database) -> None:
        self._database = database

    def of_account(self, account: str) -> list[bytes]:
        """Oldest first."""
        sql = "SELECT body FROM invoices WHERE account = ? ORDER BY month"
        return [body for (body,) in self._database.read(sql, [sql_key(account)])]

    def of_month(self, month: str) -> list[bytes]:
        """In order of number."""
        sql = "SELECT body FROM invoices WHERE month = ? ORDER BY series, serial"
        return [body for (body,) in self._database.read(sql, [month])]

    def add(self, account: str, month: str, series: str, earlier: int, write: Callable[[int], bytes]) -> bool:
        """Store what `write` makes of the next serial number in a series.

        The invoice was worked out when the account had `earlier` closed ones. If that no longer holds,
        nothing is stored, no number is used, and the answer is False.
        """
        account, series = sql_key(account), sql_key(series)
        with self._database.writing() as connection:
            [(count,)] = connection.execute("SELECT count(*) FROM invoices WHERE account = ?", [account])
            if count != earlier:
                return False
            sql = "SELECT coalesce(max(serial), 0) + 1 FROM invoices WHERE series = ?"
            [(serial,)] = connection.execute(sql, [series])
            row = [account, month, series, serial, write(serial)]
            connection.execute("INSERT INTO invoices VALUES (?, ?, ?, ?, ?)", row)
        return True
