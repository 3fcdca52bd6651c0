"""Top-ups, adjustments and the journal."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated

import msgspec
from msgspec import Meta

from rater.accounts import accounts
from rater.errors import FieldError
from rater.finance import payments
from rater.units.money import format_amount
from rater.units.times import format_time
from rater.web.routes import KEY_HEADER, Desk, PageSize, Query, Routes

routes = Routes("Payments")


class NewPayment(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """It needs a `reference` or an Idempotency-Key, which makes a repeat harmless at any later time."""

    amount: Annotated[str, Meta(examples=["12.50"])]
    reference: str = ""
    note: str = ""


class Receipt(msgspec.Struct):
    """If `repeated`, the reference was known and nothing changed."""

    balance: str
    reference: str
    repeated: bool


class JournalQuery(Query, kw_only=True):
    limit: PageSize = 50


class Entry(msgspec.Struct):
    seq: int
    at: str
    kind: str
    amount: str
    balance: str
    reference: str
    note: str


class Journal(msgspec.Struct):
    entries: list[Entry]


@routes("POST", "/accounts/{account}/topups")
async def top_up(desk: Desk, account: str, body: NewPayment, idempotency_key: str) -> Receipt:
    """Pay into an account."""
    return await _pay(partial(payments.top_up, desk.runtime, account), body, idempotency_key)


@routes("POST", "/accounts/{account}/adjustments")
async def adjust(desk: Desk, account: str, body: NewPayment, idempotency_key: str) -> Receipt:
    """Correct a balance, up or down."""
    return await _pay(partial(payments.adjust, desk.runtime, account), body, idempotency_key)


@routes("GET", "/accounts/{account}/journal")
async def show_journal(desk: Desk, account: str, query: JournalQuery) -> Journal:
    """List the latest changes of a balance, newest first."""
    await accounts.get_account(desk.runtime, account)
    entries = await desk.lookups.run(lambda: desk.runtime.archive.recent_journal(account, query.limit))
    return Journal(
        [
            Entry(
                each.seq, format_time(each.at_us), each.kind, format_amount(each.amount_nanos),
                format_amount(each.balance_nanos), each.reference, each.note,
            )
            for each in entries
        ]
    )  # fmt: skip


def reference_of(in_body: str, in_header: str) -> str:
    in_body, in_header = in_body.strip(), in_header.strip()
    if in_body and in_header and in_body != in_header:
        raise FieldError("reference", f"it differs from the {KEY_HEADER} header. Give one of them.")
    return in_body or in_header


async def _pay(
    pay: Callable[[str, str, str], Awaitable[payments.Payment]], body: NewPayment, idempotency_key: str
) -> Receipt:
    reference = reference_of(body.reference, idempotency_key)
    if not reference:
        raise FieldError(
            "reference", f"give it, or an {KEY_HEADER} header, so that a retry cannot pay twice."
        )
    payment = await pay(body.amount, reference, body.note)
    return Receipt(format_amount(payment.balance_nanos), reference, payment.repeated)
