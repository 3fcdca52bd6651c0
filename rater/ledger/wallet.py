"""One account's state in memory, and the changes to it that are not yet committed.

In Redis it is one hash: `version`, `account` (msgpack), `standing`, `n:<name>` for each counter (as text) and
`h:<id>` for each reservation (msgpack). What is reserved is always summed from those, so it cannot drift.
"""

from collections.abc import Iterable
from typing import Any

import msgspec

from rater.errors import ConflictError, NotFoundError
from rater.ledger.account import Account
from rater.ledger.calls import Reservation, flatten, unflatten
from rater.ledger.entries import Alert, JournalEntry
from rater.ledger.keys import account_key, partition_of
from rater.ledger.pending import Pending
from rater.rating.cdr import Cdr
from rater.units.money import MAX_NANOS, NANOS

BALANCE = "balance"
ACCRUED = "accrued"  # fees and their tax that count against the limit, and are not yet on the balance


_encode = msgspec.msgpack.Encoder().encode
decode_account = msgspec.msgpack.Decoder(Account).decode


class Wallet:
    __slots__ = (
        "account", "actor", "authorisations", "counters", "is_open", "key", "memo", "name", "partition",
        "pending", "repeats", "reservations", "reserved", "standing", "version",
    )  # fmt: skip

    def __init__(self, name: str, fields: Iterable[bytes] = (), repeats: Iterable[str] = ()) -> None:
        """`fields` are the hash's names and values in turn; `repeats` are ids known to be charged."""
        self.name, self.key, self.partition = name, account_key(name), partition_of(name)
        self.version = ""
        self.account: Account | None = None
        self.standing = b""  # its payments, fees and invoices, as `billing.standing` packs them
        self.counters: dict[str, int] = {}
        self.reservations: dict[str, Reservation] = {}
        self.authorisations: dict[str, Reservation] = {}
        self.reserved: dict[str, int] = {}
        self.memo: dict[Any, Any] = {}  # whatever follows from the account; emptied when that changes
        self.actor = ""  # set while an operator's step runs
        self.pending = Pending()
        self.repeats = tuple(repeats)
        pairs = iter(fields)
        for field, value in zip(pairs, pairs, strict=True):
            if field.startswith(b"h:"):
                self._index(_decode_reservation(name, value))
            elif field.startswith(b"n:"):
                self.counters[field[2:].decode()] = int(value)
            elif field == b"account":
                self.account = decode_account(value)
            elif field == b"standing":
                self.standing = value
            elif field == b"version":
                self.version = value.decode()
        self.is_open = bool(self.reservations)  # as it is stored

    @property
    def cdrs(self) -> list[Cdr]:
        return self.pending.cdrs

    @property
    def alerts(self) -> list[Alert]:
        return self.pending.alerts

    @property
    def history(self) -> list[bytes]:
        """Packed changes, each of a step that also changed something else."""
        return self.pending.history

    @property
    def balance_nanos(self) -> int:
        return self.counters.get(BALANCE, 0)

    @property
    def reserved_nanos(self) -> int:
        return self.reserved.get(BALANCE, 0)

    @property
    def unreserved_nanos(self) -> int:
        """What can be taken before the floor is reached, for an account that has one."""
        return max(0, self.balance_nanos - self.reserved_nanos - (self.existing().floor_nanos or 0))

    @property
    def available_nanos(self) -> int:
        """What is left of that for new spending."""
        return max(0, self.unreserved_nanos - self.counters.get(ACCRUED, 0))

    def existing(self) -> Account:
        if self.account is None:
            raise NotFoundError(f"there is no account {self.name!r}. `rater account list` shows them all.")
        return self.account

    def copy(self) -> "Wallet":
        """A scratch copy, to try steps on without committing them."""
        copy = Wallet(self.name)
        copy.account, copy.standing = self.account, self.standing
        copy.counters = dict(self.counters)
        for reservation in self.reservations.values():
            copy._index(reservation)
        return copy

    def set_account(self, account: Account) -> None:
        self.account = account
        self.memo.clear()
        self.pending.reconfigured = True

    def set_standing(self, standing: bytes) -> None:
        if standing != self.standing:
            self.standing, self.pending.restated = standing, True
            self.memo.clear()

    def set_counter(self, name: str, value: int) -> None:
        if value == self.counters.get(name, 0):
            return
        if value:
            self.counters[name] = value
        else:
            del self.counters[name]
        self.pending.counters.add(name)

    def add(self, name: str, change: int) -> int:
        value = self.counters.get(name, 0) + change
        if value and change:
            self.counters[name] = value
            self.pending.counters.add(name)
        else:
            self.set_counter(name, value)
        return value

    def post(
        self, kind: str, amount_nanos: int, reference: str, at_us: int, note: str = "", invoice: str = ""
    ) -> None:
        """The only way to change the balance."""
        if not amount_nanos:
            return
        if abs(self.counters.get(BALANCE, 0) + amount_nanos) > MAX_NANOS:
            raise ConflictError(f"the balance of {self.name!r} would pass {MAX_NANOS // NANOS}.")
        balance = self.add(BALANCE, amount_nanos)
        seq = self.add("seq", 1)
        self.pending.entries.append(
            JournalEntry(
                self.name, seq, at_us, kind, amount_nanos, balance, reference, note, invoice, self.actor
            )
        )

    def reserve(self, reservation: Reservation) -> None:
        """Add or replace a call's reservation."""
        call_id = reservation.call.id
        if call_id in self.reservations:
            self.release(call_id)
        self._index(reservation)
        self.pending.reservations.add(call_id)

    def release(self, call_id: str) -> Reservation | None:
        reservation = self.reservations.pop(call_id, None)
        if reservation is not None:
            if reservation.undialled:
                del self.authorisations[call_id]
            for name, amount in reservation.amounts.items():
                if left := self.reserved[name] - amount:
                    self.reserved[name] = left
                else:
                    del self.reserved[name]
            self.pending.reservations.add(call_id)
        return reservation

    def seen(self, step_id: str) -> bool:
        """Was this id marked before? A wrong "no" is caught at the commit, and the step is run again."""
        if step_id in self.repeats or step_id in self.pending.marks:
            return True
        self.pending.unseen.append(step_id)
        return False

    def mark(self, step_id: str, forever: bool = False) -> None:
        self.pending.marks[step_id] = forever or self.pending.marks.get(step_id, False)

    def to_commit(self, next_version: str, claim_turn: bool) -> tuple[object, ...]:
        """A step of commit.lua. The wallet is then as that leaves it, so it must be dropped if that fails."""
        pending, version = self.pending, self.version
        del self.pending
        self.repeats = ()
        write: list[str | bytes] = ["version", next_version]
        erase = []
        for name in pending.counters:
            if value := self.counters.get(name):
                write += ("n:" + name, str(value))
            else:
                erase.append("n:" + name)
        for call_id in pending.reservations:
            if reservation := self.reservations.get(call_id):
                write += ("h:" + call_id, _encode(flatten(reservation)))
            else:
                erase.append("h:" + call_id)
        if pending.restated:
            write += ("standing", self.standing)
        if pending.reconfigured:
            write += ("account", _encode(self.account))
        if len(write) == 2 and not (erase or pending.marks or pending.cdrs or pending.alerts):
            return self.name, version, claim_turn, pending.unseen or False
        was_open, self.is_open, self.version = self.is_open, bool(self.reservations), next_version
        return (
            self.name, version, claim_turn, pending.unseen or False, write, erase or False,
            was_open != self.is_open and ("SADD" if self.is_open else "SREM"), *pending.records(self.name),
        )  # fmt: skip

    def _index(self, reservation: Reservation) -> None:
        self.reservations[reservation.call.id] = reservation
        if reservation.undialled:
            self.authorisations[reservation.call.id] = reservation
        for name, amount in reservation.amounts.items():
            self.reserved[name] = self.reserved.get(name, 0) + amount


def _decode_reservation(account: str, stored: bytes) -> Reservation:
    fields = msgspec.msgpack.decode(stored)
    # Release 1 left these two to be understood.
    implied = {"account": account, "source": "api" if fields.get("alive_us") else "live"}
    return unflatten(implied | fields, Reservation)
