"""The margin of a period, as the command and the API ask for it."""

import asyncio
from collections.abc import Iterator
from datetime import tzinfo

from rater.carriers.margin import Grouping, MarginReport, Sums, margin_report
from rater.errors import ConflictError, FieldError
from rater.records.archive import Archive
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.times import DAY_US, parse_time, parse_zone, to_datetime

_TRIES = 3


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

    def report() -> MarginReport:
        archive = runtime.archive
        for _ in range(_TRIES):
            gone = archive.forgetting.removed_cdrs()
            found = margin_report(
                archive.cdrs(wanted), by, runtime.costs, days, _removed(archive, wanted, by, days)
            )
            # Otherwise a CDR may be in neither the sums nor the rows.
            if (
                gone == archive.forgetting.removed_cdrs()
                or (from_us or 0) > archive.forgetting.horizons().removed_us
            ):
                return found
        raise ConflictError("old CDRs of this period are being removed. Try again in a few minutes.")

    return await asyncio.to_thread(report)


def _removed(
    archive: Archive, wanted: CdrFilter, by: Grouping, zone: tzinfo
) -> Iterator[tuple[str, str, Sums]]:
    for start_us, account, sums in archive.forgetting.days(wanted):
        end_us = start_us + DAY_US
        day, last_day = (to_datetime(at_us, zone).date() for at_us in (start_us, end_us - 1))
        cut = any(bound and start_us < bound < end_us for bound in (wanted.from_us, wanted.to_us))
        if cut or (by == "day" and day != last_day):
            raise FieldError(
                "zone",
                f"CDRs of {to_datetime(start_us).date()} were removed, and only the sums of that whole day "
                "in UTC are left. Ask for whole days, in the zone UTC.",
            )
        names = {"trunk": sums.trunk, "account": account, "destination": sums.destination, "day": str(day)}
        yield names[by], sums.currency, Sums(*sums.figures)
