"""The archive's connections and transactions."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rater.errors import StoreDownError
from rater.records.driver import Connection, Driver, Row
from rater.records.schema import prepare

_IDLE_CONNECTIONS = 4


class Database:
    """A pool of connections, opened when they are first needed. Any thread may use it."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._idle: list[Connection] = []
        self._lock = threading.Lock()

    def read(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        with self.reading() as connection:
            return connection.execute(sql, parameters)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        connection = None
        try:
            connection = self._take()
            yield connection
        except BaseException as error:
            # Closing also rolls back whatever was begun.
            if connection:
                connection.close()
            if isinstance(error, self.driver.errors):
                cause = self.driver.describe(error)
                raise StoreDownError(f"the archive ({self.driver.name}) cannot be used: {cause}") from error
            raise
        with self._lock:
            if len(self._idle) < _IDLE_CONNECTIONS:
                self._idle.append(connection)
                return
        connection.close()

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        with self.reading() as connection:
            connection.begin()
            yield connection
            connection.execute("COMMIT")

    def close(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for connection in idle:
            connection.close()

    def _take(self) -> Connection:
        while True:
            with self._lock:
                connection = self._idle.pop() if self._idle else None
            if connection is None:
                return self._open()
            if connection.is_usable():
                return connection
            connection.close()

    def _open(self) -> Connection:
        connection = self.driver.connect()
        try:
            prepare(connection, self.driver.name)
        except BaseException:
            connection.close()
            raise
        return connection
