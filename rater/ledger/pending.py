"""What steps have done to a wallet since it was last committed."""

import msgspec

from rater.ledger.entries import Alert, JournalEntry
from rater.rating.cdr import Cdr, encode_cdr

_encode = msgspec.msgpack.Encoder().encode


class Pending(msgspec.Struct, gc=False):
    counters: set[str] = set()  # the names of those that changed
    reservations: set[str] = set()
    reconfigured: bool = False  # its account changed
    restated: bool = False  # its standing did
    unseen: list[str] = []  # ids that steps took for unmarked
    marks: dict[str, bool] = {}  # True for an id that is kept for ever
    cdrs: list[Cdr] = []
    entries: list[JournalEntry] = []
    alerts: list[Alert] = []
    history: list[bytes] = []

    def records(self, account: str) -> tuple[object, ...]:
        """The arguments of `record` in commit.lua, less those that it can do without."""
        marks, entries = self.marks, self.entries
        # The exporter copies a wallet when it meets its CDR or journal entry. Other changes it must be told.
        only_counted = self.counters and not (self.cdrs or entries or self.reservations)
        to_copy = self.reconfigured or self.restated or only_counted or True in marks.values()
        rare = to_copy or self.alerts or self.history
        if not (marks or self.cdrs or entries or rare):
            return ()
        usual = marks, [*map(encode_cdr, self.cdrs)], _encode(entries) if entries else False
        if not rare:
            return usual
        note = _encode((account, [each for each in marks if marks[each]])) if to_copy else False
        return *usual, [*map(_encode, self.alerts)], self.history, note, self.reconfigured
