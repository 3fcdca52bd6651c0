"""One account's state in memory, and the changes to it that are not yet committed.

In Redis it is one hash: `version`, `account` (msgpack), `n:<name>` for each counter (decimal text) and
`h:<id>` for each hold (msgpack). What is reserved is always summed from the holds, so it cannot drift.
"""

from collections.abc import Iterable
from typing import Any

import msgspec

from rater.errors import ConflictError, NotFoundError
from rater.ledger.account import Account
from rater.ledger.entries import Alert, JournalEntry
from rater.rating.cdr import Cdr, encode_cdr
from rater.units.money import MAX_NANOS, NANOS

BALANCE = "balance"


class Hold(msgspec.Struct, kw_only=True, omit_defaults=True, gc=False):
    """A call in progress: what is reserved for it, and enough to settle it after a crash."""

    id: str
    switch: str
    line: str = ""
    payer: str = ""  # the account code, where no such account exists
    payer_number: str = ""
    trunk: str = ""
    number: str = ""
    caller: str = ""
    on_net: str = ""
    origin: str = ""
    dialled_us: int = 0
    answered_us: int = 0
    alive_us: int = 0  # when it last showed life, for calls that report to us themselves
    ticket: bool = False  # authorised, and not dialled yet
    granted: int | None = None  # seconds paid for; None when nothing limits the call
    claims: dict[str, int] = {}  # counter -> how much of it is reserved
    short: str = ""  # why it could not be granted more


_encode = msgspec.msgpack.Encoder().encode
_decode_hold = msgspec.msgpack.Decoder(Hold).decode
decode_account = msgspec.msgpack.Decoder(Account).decode


class Wallet:
    def __init__(self, name: str, fields: Iterable[bytes] = (), repeats: Iterable[str] = ()) -> None:
        """`fields` are the hash's names and values in turn; `repeats` are ids known to be charged."""
        self.name = name
        self.version = ""
        self.account: Account | None = None
        self.counters: dict[str, int] = {}
        self.holds: dict[str, Hold] = {}
        self.tickets: dict[str, Hold] = {}
        self.reserved: dict[str, int] = {}
        self.memo: dict[Any, Any] = {}  # whatever follows from the account; emptied when that changes
        self.committed("")
        self.repeats = set(repeats)
        pairs = iter(fields)
        for field, value in zip(pairs, pairs, strict=True):
            if field.startswith(b"h:"):
                self._index(_decode_hold(value))
            elif field.startswith(b"n:"):
                self.counters[field[2:].decode()] = int(value)
            elif field == b"account":
                self.account = decode_account(value)
            elif field == b"version":
                self.version = value.decode()

    @property
    def balance_nanos(self) -> int:
        return self.counters.get(BALANCE, 0)

    @property
    def reserved_nanos(self) -> int:
        return self.reserved.get(BALANCE, 0)

    def existing(self) -> Account:
        if self.account is None:
            raise NotFoundError(f"there is no account {self.name!r}. `rater account list` shows them all.")
        return self.account

    def copy(self) -> "Wallet":
        """A scratch copy, to try steps on without committing them."""
        copy = Wallet(self.name)
        copy.account = self.account
        copy.counters = dict(self.counters)
        for hold in self.holds.values():
            copy._index(hold)
        return copy

    def set_account(self, account: Account) -> None:
        self.account = account
        self.memo.clear()
        self._reconfigured = True

    def set_counter(self, name: str, value: int) -> None:
        if value:
            self.counters[name] = value
        elif self.counters.pop(name, None) is None:
            return
        self._changed_counters.add(name)

    def add(self, name: str, change: int) -> int:
        value = self.counters.get(name, 0) + change
        self.set_counter(name, value)
        return value

    def post(self, kind: str, amount_nanos: int, reference: str, at_us: int, note: str = "") -> None:
        """The only way to change the balance."""
        if not amount_nanos:
            return
        if abs(self.balance_nanos + amount_nanos) > MAX_NANOS:
            raise ConflictError(f"the balance of {self.name!r} would pass {MAX_NANOS // NANOS}.")
        balance = self.add(BALANCE, amount_nanos)
        seq = self.add("seq", 1)
        self._entries.append(
            JournalEntry(self.name, seq, at_us, kind, amount_nanos, balance, reference, note)
        )

    def put_hold(self, hold: Hold) -> None:
        """Add or replace a hold. One that is stored must not be changed in place."""
        self.drop_hold(hold.id)
        self._index(hold)
        self._changed_holds.add(hold.id)

    def drop_hold(self, hold_id: str) -> Hold | None:
        hold = self.holds.pop(hold_id, None)
        if hold is not None:
            self.tickets.pop(hold_id, None)
            for name, amount in hold.claims.items():
                if left := self.reserved[name] - amount:
                    self.reserved[name] = left
                else:
                    del self.reserved[name]
            self._changed_holds.add(hold_id)
        return hold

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
        for hold_id in self._changed_holds:
            if hold_id in self.holds:
                write += ("h:" + hold_id, _encode(self.holds[hold_id]))
            else:
                erase.append("h:" + hold_id)
        if self._reconfigured:
            write += ("account", _encode(self.account))
        if not (write or erase or self._marks or self._kept_marks or self.cdrs or self.alerts):
            next_version = self.version
        self.next_version = next_version
        write += ("version", next_version)
        return [
            self.name, self.version, next_version, claim_turn, self._unseen, write, erase, self._marks,
            self._kept_marks, [encode_cdr(cdr) for cdr in self.cdrs],
            _encode(self._entries) if self._entries else "", [_encode(alert) for alert in self.alerts],
            self._reconfigured, bool(self.holds),
        ]  # fmt: skip

    def committed(self, version: str) -> None:
        self.version = self.next_version = version
        self.cdrs: list[Cdr] = []
        self.alerts: list[Alert] = []
        self._entries: list[JournalEntry] = []
        self._changed_counters: set[str] = set()
        self._changed_holds: set[str] = set()
        self._reconfigured = False
        self.repeats = set()
        self._marked: set[str] = set()
        self._unseen: list[str] = []
        self._marks: list[str] = []
        self._kept_marks: list[str] = []

    def _index(self, hold: Hold) -> None:
        self.holds[hold.id] = hold
        if hold.ticket:
            self.tickets[hold.id] = hold
        for name, amount in hold.claims.items():
            self.reserved[name] = self.reserved.get(name, 0) + amount
