"""Charging usage that no watched switch reports: messages, data, and finished calls."""

import asyncio
from collections import Counter
from datetime import datetime
from typing import Annotated

import msgspec
from msgspec import Meta

from rater.accounts.fields import check_text
from rater.errors import FieldError
from rater.ledger.history import leave_change, new_change
from rater.offline.reported import BATCH_RECORDS, BOOKED, Fate, ReportedUsage
from rater.pricing.usage import Usage
from rater.rating.rate import MAX_QUANTITY
from rater.readers.usage.record import UsageRecord
from rater.units.times import DAY_US, now_us, parse_time
from rater.web.api.prices import Direction, Quantity, Roaming, Service
from rater.web.api.records import CdrView, cdr_view
from rater.web.routes import Desk, Routes

routes = Routes("Usage")


class NewUsage(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """With no `account`, the `line` or the `caller` finds it."""

    id: Annotated[str, Meta(description="Tells apart records that are otherwise the same.")] = ""
    account: str = ""
    line: str = ""
    start: Annotated[str, Meta(description="With its offset.", examples=["2026-03-17T14:05:00+01:00"])]
    number: str = ""
    quantity: Quantity
    service: Service = "call"
    direction: Direction = "out"
    caller: str = ""
    roaming: Roaming = ""
    trunk: str = ""


class UsageBatch(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    records: Annotated[list[NewUsage], Meta(min_length=1, max_length=BATCH_RECORDS)]
    dry_run: bool = False


class UsageResult(msgspec.Struct):
    fate: Fate
    cdr: CdrView | None


class UsageResults(msgspec.Struct):
    results: list[UsageResult]


@routes("POST", "/usage", logged=False)
async def charge_usage(desk: Desk, body: UsageBatch) -> UsageResults:
    """Charge usage records.

    Sending a record again changes nothing. If one record is wrong, none is charged. One with no account or
    no price becomes an unrated CDR.
    """
    records = []
    for index, new in enumerate(body.records):
        try:
            records.append(_record(index, new))
        except FieldError as error:
            raise FieldError(f"records[{index}].{error.field}", error.message) from None
    async with desk.feeds.turn():
        feed = ReportedUsage(desk.runtime, "api", body.dry_run)
        if any(record.usage.service == "call" for record in records):
            await feed.prepare()
        else:
            # Only a call can have been charged live, and reading all the open ones is costly.
            await desk.runtime.directory.sync()
        outcomes = await feed.charge(records)
    counts = Counter(each.fate for each in outcomes if each.fate in BOOKED)
    if counts and not body.dry_run:
        change = new_change("usage.charge", "", {}, {str(fate): str(n) for fate, n in counts.items()})
        await asyncio.to_thread(leave_change, desk.runtime.settings.data_dir, change)
    return UsageResults(
        [UsageResult(each.fate, cdr_view(each.cdr) if each.cdr else None) for each in outcomes]
    )


def _record(index: int, new: NewUsage) -> UsageRecord:
    for name in ("id", "account", "line", "number", "caller", "trunk"):
        setattr(new, name, check_text(getattr(new, name), name))
    start_us = parse_time(new.start, "start")
    if datetime.fromisoformat(new.start.strip()).tzinfo is None:
        raise FieldError("start", "it needs an offset, like 2026-03-17T14:05:00+01:00.")
    if start_us > now_us() + DAY_US:
        raise FieldError("start", "it is in the future.")
    if new.quantity > MAX_QUANTITY[new.service]:
        raise FieldError("quantity", f"for {new.service} it can be at most {MAX_QUANTITY[new.service]}.")
    if not new.number and new.service != "data" and new.direction == "out":
        raise FieldError("number", "it is missing.")
    usage = Usage(
        start_us, new.number, new.quantity, new.service, new.direction, new.caller, new.roaming.upper()
    )
    return UsageRecord(index, usage, new.id, new.account, new.line, trunk=new.trunk)
