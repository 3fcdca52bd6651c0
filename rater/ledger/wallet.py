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
from rater.rating.cdr import Cdr, encode_cdr
from rater.units.money import MAX_NANOS, NANOS

BALANCE = "balance"
ACCRUED = "accrued"  # fees and their tax that count against the limit, and are not yet on the balance


_encode = msgspec.msgpack.Encoder().encode
decode_account = msgspec.msgpack.Decoder(Account).decode


class Wallet:
    def __init__(self, name: str, fields: Iterable[bytes] = (), repeats: Iterable[str] = ()) -> None:
        """`fields` are the hash's names and values in turn; `repeats` are ids known to be charged."""
        self.name = name
        self.version = ""
        self.account: Account | None = None
        self.standing = b""  # its payments, fees and invoices, as `billing.standing` packs them
        self.counters: dict[str, int] = {}
        self.reservations: dict[str, Reservation] = {}
        self.authorisations: dict[str, Reservation] = {}
        self.reserved: dict[str, int] = {}
        self.memo: dict[Any, Any] = {}  # whatever follows from the account; emptied when that changes
        self.actor = ""  # set while an operator's step runs
        self.committed("")
        self.repeats = set(repeats)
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
        self._reconfigured = True

    def set_standing(self, standing: bytes) -> None:
        if standing != self.standing:
            self.standing, self._restated = standing, True
            self.memo.clear()

    def set_counter(self, name: str, value: int) -> None:
        if value == self.counters.get(name, 0):
            return
        if value:
            self.counters[name] = value
        else:
            del self.counters[name]
        self._changed_counters.add(name)

    def add(self, name: str, change: int) -> int:
        value = self.counters.get(name, 0) + change
        self.set_counter(name, value)
        return value

    def post(
        self, kind: str, amount_nanos: int, reference: str, at_us: int, note: str = "", invoice: str = ""
    ) -> None:
        """The only way to change the balance."""
        if not amount_nanos:
            return
        if abs(self.balance_nanos + amount_nanos) > MAX_NANOS:
            raise ConflictError(f"the balance of {self.name!r} would pass {MAX_NANOS // NANOS}.")
        balance = self.add(BALANCE, amount_nanos)
        seq = self.add("seq", 1)
        self._entries.append(
            JournalEntry(
                self.name, seq, at_us, kind, amount_nanos, balance, reference, note, invoice, self.actor
            )
        )

    def reserve(self, reservation: Reservation) -> None:
        """Add or replace a call's reservation."""
        self.release(reservation.call.id)
        self._index(reservation)
        self._changed_reservations.add(reservation.call.id)

    def release(self, call_id: str) -> Reservation | None:
        reservation = self.reservations.pop(call_id, None)
        if reservation is not None:
            self.authorisations.pop(call_id, None)
            for name, amount in reservation.amounts.items():
                if left := self.reserved[name] - amount:
                    self.reserved[name] = left
                else:
                    del self.reserved[name]
            self._changed_reservations.add(call_id)
        return reservation

    def seen(self, step_id: str) -> bool:
        """Was this id marked before? A wrong "no" is caught at the commit, and the step is run again."""
        if step_id in self.repeats or step_id in self._marked:
            return True
        self._unseen.append(step_id)
        return False

    def mark(self, step_id: str, forever: bool = False) -> None:
        self._marked.add(step_id)
        (self._kept_marks if forever else self._marks).append(step_id)

    def changes(self, next_version: str, claim_turn: bool) -> list[object]:
        """The arguments of `commit` in commit.lua."""
        write: list[str | bytes] = []
        erase: list[str] = []
        for name in self._changed_counters:
            if name in self.counters:
                write += ("n:" + name, str(self.counters[name]))
            else:
                erase.append("n:" + name)
        for call_id in self._changed_reservations:
            if call_id in self.reservations:
                write += ("h:" + call_id, _encode(flatten(self.reservations[call_id])))
            else:
                erase.append("h:" + call_id)
        if self._restated:
            write += ("standing", self.standing)
        if self._reconfigured:
            write += ("account", _encode(self.account))
        if not (write or erase or self._marks or self._kept_marks or self.cdrs or self.alerts):
            next_version = self.version
        # The exporter copies a wallet when it meets its CDR or journal entry. Other changes it must be told.
        only_counted = self._changed_counters and not (
            self.cdrs or self._entries or self._changed_reservations
        )
        to_copy = self._reconfigured or self._restated or self._kept_marks or only_counted
        self.next_version = next_version
        write += ("version", next_version)
        return [
            self.name, self.version, next_version, claim_turn, self._unseen, write, erase, self._marks,
            self._kept_marks, [encode_cdr(cdr) for cdr in self.cdrs],
            _encode(self._entries) if self._entries else "", [_encode(alert) for alert in self.alerts],
            self._reconfigured, bool(self.reservations), self.history,
            _encode((self.name, self._kept_marks)) if to_copy else "",
        ]  # fmt: skip

    def committed(self, version: str) -> None:
        self.version = self.next_version = version
        self.cdrs: list[Cdr] = []
        self.alerts: list[Alert] = []
        self.history: list[bytes] = []  # packed changes, each of a step that also changed something else
        self._entries: list[JournalEntry] = []
        self._changed_counters: set[str] = set()
        self._changed_reservations: set[str] = set()
        self._reconfigured = self._restated = False
        self.repeats = set()
        self._marked: set[str] = set()
        self._unseen: list[str] = []
        self._marks: list[str] = []
        self._kept_marks: list[str] = []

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
