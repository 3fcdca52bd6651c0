"""Copying a whole archive between SQLite and another database."""

from rater.errors import ConflictError
from rater.records.driver import Connection

_PAGE_ROWS = 5000
_RECORDS = ("cdrs", "journal", "alerts", "invoices")


def copy_tables(old: Connection, new: Connection, new_name: str, sqlite: Connection) -> None:
    """Both are in a transaction, so the copy is whole or absent. `sqlite` lists the tables."""
    if any(new.execute(f"SELECT 1 FROM {table} LIMIT 1") for table in _RECORDS):
        raise ConflictError(f"{new_name} holds records already. Copy into an empty database.")
    for (table,) in sqlite.execute(
        "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
    ):
        new.execute(f"DELETE FROM {table}")
        key = sqlite.execute("SELECT cid, name FROM pragma_table_info(?) WHERE pk ORDER BY pk", [table])
        columns = ", ".join(name for _, name in key)
        after = ""
        last: list[object] = []
        while rows := old.execute(
            f"SELECT * FROM {table} {after} ORDER BY {columns} LIMIT {_PAGE_ROWS}", last
        ):
            new.insert_new(table, rows)
            after = f"WHERE ({columns}) > ({', '.join('?' * len(key))})"
            last = [rows[-1][index] for index, _ in key]
