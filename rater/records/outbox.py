"""Archived alerts, and how far each has got on each channel, such as a webhook or e-mail."""

from typing import NamedTuple

from rater.ledger.entries import Alert
from rater.records.database import Database
from rater.records.driver import Connection, sql_key
from rater.records.intake import decode_alert
from rater.units.times import DAY_US

_QUEUE_ROWS = 5000


class Delivery(NamedTuple):
    """One sender's claim on one alert."""

    channel: str
    seq: int
    attempt: int  # from 1
    alert: Alert


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    def recent(self, limit: int = 50, account: str | None = None) -> list[Alert]:
        """Newest first."""
        where, parameters = ("", []) if account is None else ("WHERE account = ?", [sql_key(account)])
        sql = f"SELECT body FROM alerts {where} ORDER BY seq DESC LIMIT ?"
        return [decode_alert(body) for (body,) in self._database.read(sql, [*parameters, limit])]

    def pending(self, channel: str) -> int:
        """How many alerts a channel has yet to deliver, claimed or not."""
        [(count,)] = self._database.read(
            "SELECT (SELECT count(*) FROM deliveries WHERE channel = ? AND state = 'pending')"
            " + (SELECT count(*) FROM alerts WHERE seq > (SELECT alert_seq FROM channels WHERE name = ?))",
            [sql_key(channel)] * 2,
        )
        return int(count)

    def claim(self, channel: str, now_us: int, lease_us: int, limit: int = 20) -> list[Delivery]:
        """Take alerts that are due. Nobody else gets them until the lease ends.

        A channel that is new starts with the alerts of the last day.
        """
        channel = sql_key(channel)
        with self._database.reading() as connection:
            queued = _queued_seq(connection, channel)
            if queued is not None and not (
                _after(connection, queued) or _due(connection, channel, now_us, 1)
            ):
                return []
        with self._database.writing() as connection:
            _queue(connection, channel, now_us)
            claims = _due(connection, channel, now_us, limit)
            for claim in claims:
                connection.execute(
                    "UPDATE deliveries SET attempts = ?, due_us = ? WHERE channel = ? AND alert_seq = ?",
                    [claim.attempt, now_us + lease_us, channel, claim.seq],
                )
        return claims

    def delivered(self, *deliveries: Delivery) -> None:
        with self._database.writing() as connection:
            for delivery in deliveries:
                connection.execute(
                    "UPDATE deliveries SET state = 'delivered' WHERE channel = ? AND alert_seq = ?",
                    [delivery.channel, delivery.seq],
                )

    def retry_later(self, delivery: Delivery, due_us: int, error: str = "") -> None:
        self._release(delivery, "pending", due_us, error)

    def give_up(self, delivery: Delivery, error: str) -> None:
        self._release(delivery, "failed", 0, error)

    def _release(self, delivery: Delivery, state: str, due_us: int, error: str) -> None:
        # `attempts` tells whether the claim has since passed to another sender.
        with self._database.writing() as connection:
            connection.execute(
                "UPDATE deliveries SET state = ?, due_us = ?, error = ?"
                " WHERE channel = ? AND alert_seq = ? AND attempts = ? AND state = 'pending'",
                [state, due_us, ascii(error)[1:-1][:300], delivery.channel, delivery.seq, delivery.attempt],
            )


def _queued_seq(connection: Connection, channel: str) -> int | None:
    rows = connection.execute("SELECT alert_seq FROM channels WHERE name = ?", [channel])
    return int(rows[0][0]) if rows else None


def _after(connection: Connection, seq: int) -> list[int]:
    sql = f"SELECT seq FROM alerts WHERE seq > ? ORDER BY seq LIMIT {_QUEUE_ROWS}"
    return [row[0] for row in connection.execute(sql, [seq])]


def _queue(connection: Connection, channel: str, now_us: int) -> None:
    queued = _queued_seq(connection, channel)
    if queued is None:
        queued = now_us - DAY_US
        connection.insert_new("channels", [(channel, queued)])
    if new := _after(connection, queued):
        connection.insert_new("deliveries", [(channel, seq, "pending", 0, now_us, "") for seq in new])
        connection.execute("UPDATE channels SET alert_seq = ? WHERE name = ?", [new[-1], channel])


def _due(connection: Connection, channel: str, now_us: int, limit: int) -> list[Delivery]:
    rows = connection.execute(
        "SELECT seq, attempts, body FROM deliveries JOIN alerts ON seq = alert_seq"
        " WHERE channel = ? AND state = 'pending' AND due_us <= ? ORDER BY due_us, alert_seq LIMIT ?",
        [channel, now_us, limit],
    )
    return [Delivery(channel, seq, attempts + 1, decode_alert(body)) for seq, attempts, body in rows]
