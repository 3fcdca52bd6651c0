"""What the ledger appends to its streams besides CDRs."""

import msgspec

PAYMENTS = ("topup", "adjustment", "reversal")  # the kinds of entry that are money paid in or back
ON_USAGE = "On usage"  # the note of a tax entry whose reference is a CDR


class JournalEntry(msgspec.Struct, array_like=True, gc=False):
    """One change of a balance. An account's entries are numbered from 1, with no gaps."""

    account: str
    seq: int
    at_us: int
    kind: str  # docs/payments.md lists them
    amount_nanos: int  # added to the balance
    balance_nanos: int  # after it
    reference: str  # the CDR's id for usage and corrections
    note: str = ""
    invoice: str = ""  # that a payment names
    actor: str = ""  # the operator who caused it, as in `history.Change`


class Alert(msgspec.Struct, kw_only=True):
    id: str  # the same when it is delivered again
    kind: str  # one of `alerts.kinds`
    account: str
    line: str = ""
    at_us: int
    message: str
    email: str = ""  # the account's own address, if it has one
    details: dict[str, str] = {}
