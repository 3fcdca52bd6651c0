"""A call as the charging steps see it: a leg and who pays for it."""

from typing import Self

import msgspec

from rater.ledger.wallet import Hold

# Why a call is refused or cut.
NO_CREDIT = "no-credit"
LIMIT_REACHED = "limit-reached"
SUSPENDED = "suspended"
BARRED = "barred"
TOO_MANY_CALLS = "too-many-calls"
NO_PRICE = "no-price"
UNKNOWN_ACCOUNT = "unknown-account"
STORE_DOWN = "store-down"
BY_OPERATOR = "operator"
NOT_RENEWED = "not-renewed"
REASONS = (
    NO_CREDIT, LIMIT_REACHED, SUSPENDED, BARRED, TOO_MANY_CALLS, NO_PRICE, UNKNOWN_ACCOUNT, STORE_DOWN,
    BY_OPERATOR, NOT_RENEWED,
)  # fmt: skip


class Call(msgspec.Struct, kw_only=True, omit_defaults=True, gc=False):
    id: str
    switch: str
    account: str = ""  # empty if nobody was found to pay
    payer: str = ""  # the account code that the switch gave, then
    payer_number: str = ""  # and the number
    line: str = ""  # with no account, the endpoint
    trunk: str = ""
    number: str = ""
    caller: str = ""
    on_net: str = ""
    origin: str = ""
    dialled_us: int = 0
    answered_us: int = 0
    ended_us: int = 0
    source: str = "live"
    estimated: bool = False
    picked_up: bool = False
    unchecked: bool = False  # it ran on no reservation, so it is owed in full whatever the balance
    refused: bool = False
    cut: str = ""

    @classmethod
    def held_by(cls, account: str, hold: Hold) -> Self:
        return cls(
            id=hold.id,
            switch=hold.switch,
            account=account,
            payer=hold.payer,
            payer_number=hold.payer_number,
            line=hold.line,
            trunk=hold.trunk,
            number=hold.number,
            caller=hold.caller,
            on_net=hold.on_net,
            origin=hold.origin,
            dialled_us=hold.dialled_us,
            answered_us=hold.answered_us,
            source="api" if hold.alive_us else "live",
        )


def call_id(switch: str, channel_id: str) -> str:
    return f"{switch}:{channel_id}"


def ticket_id(switch: str, origin: str) -> str:
    return f"ticket/{switch}:{origin}"


def estimate_mark(cdr_id: str) -> str:
    """Marked beside the id of a call whose end was guessed, so that the true end can still correct it."""
    return f"{cdr_id}#estimated"
