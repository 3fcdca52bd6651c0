"""The margin of a period, as the command and the API ask for it."""

import asyncio

from rater.carriers.margin import Grouping, MarginReport, margin_report
from rater.errors import FieldError
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.times import parse_time, parse_zone


async def margins(
    runtime: Runtime,
    by: Grouping,
    start: str = "",
    end: str = "",
    zone: str = "UTC",
    account: str | None = None,
) -> MarginReport:
    """`zone` is where the days begin, and that of a time with no offset."""
    days = parse_zone(zone, "zone")
    from_us = parse_time(start, "from", days) if start else None
    to_us = parse_time(end, "to", days) if end else None
    if from_us is not None and to_us is not None and to_us <= from_us:
        raise FieldError("to", "must be later than the start. It is exclusive: for one day, give the next.")
    wanted = CdrFilter(account=account, from_us=from_us, to_us=to_us)
    await runtime.exporter.drain()
    return await asyncio.to_thread(
        lambda: margin_report(runtime.archive.cdrs(wanted), by, runtime.costs, days)
    )
