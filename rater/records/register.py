"""Closed invoices and their numbers. What an invoice says is `rater.billing`'s business."""

from collections.abc import Callable

from rater.ledger.history import Change, encode_change
from rater.records.database import Database
from rater.records.driver import sql_key
from rater.records.intake import write_changes


class InvoiceRegister:
    def __init__(self, database: Database) -> None:
        self._database = database

    def find(self, account: str | None = None, month: str | None = None) -> list[bytes]:
        """By month, and then by number."""
        tests = {"account = ?": account and sql_key(account), "substr(month, 1, 7) = ?": month}
        wanted = {test: value for test, value in tests.items() if value is not None}
        where = " AND ".join(wanted) or "1 = 1"
        sql = f"SELECT body FROM invoices WHERE {where} ORDER BY month, series, serial"
        return [body for (body,) in self._database.read(sql, list(wanted.values()))]

    def count(self, account: str) -> int:
        [(count,)] = self._database.read(
            "SELECT count(*) FROM invoices WHERE account = ?", [sql_key(account)]
        )
        return int(count)

    def counts(self, accounts: list[str]) -> list[int]:
        keys = [sql_key(account) for account in accounts]
        sql = f"SELECT account, count(*) FROM invoices WHERE account IN ({', '.join('?' * len(keys))})"
        found: dict[str, int] = dict(self._database.read(f"{sql} GROUP BY account", keys)) if keys else {}
        return [found.get(key, 0) for key in keys]

    def add(
        self,
        account: str,
        month: str,
        series: str,
        earlier: int,
        write: Callable[[int], bytes],
        change: Callable[[int], Change] | None = None,
    ) -> None:
        """Store what `write` makes of the next serial number in a series, and with it the `change`.

        A credit note's `month` is its invoice's, with something after it that makes it unique.

        The invoice was worked out when the account had `earlier` closed ones. If that no longer holds,
        nothing is stored and no number is used.
        """
        account, series = sql_key(account), sql_key(series)
        with self._database.writing() as connection:
            [(count,)] = connection.execute("SELECT count(*) FROM invoices WHERE account = ?", [account])
            if count != earlier:
                return
            sql = "SELECT coalesce(max(serial), 0) + 1 FROM invoices WHERE series = ?"
            [(serial,)] = connection.execute(sql, [series])
            row = [account, month, series, serial, write(serial)]
            connection.execute("INSERT INTO invoices VALUES (?, ?, ?, ?, ?)", row)
            if made := change and change(serial):
                write_changes(connection, [(made, encode_change(made))])
