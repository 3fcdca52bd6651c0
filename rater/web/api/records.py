"""What the archive holds: CDRs, alerts and revenue."""

from collections import defaultdict
from datetime import date, timedelta
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
from msgspec import UNSET, Meta, UnsetType

from rater.errors import FieldError, NotFoundError
from rater.offline.explain import prices_in_words
from rater.rating.cdr import Cdr
from rater.records.archive import DayRevenue
from rater.records.formats import cdr_object
from rater.records.search import CdrFilter
from rater.units.money import format_amount
from rater.units.times import format_time, midnight_us, now_us, parse_time, to_datetime
from rater.web.reading import with_plus
from rater.web.routes import Desk, PageSize, Query, Routes

routes = Routes("Records")


class CdrView(msgspec.Struct, kw_only=True):
    """The columns of the CDR CSV."""

    id: str
    account: str
    line: str
    plan: str
    service: str
    direction: str
    caller: str
    number: str
    trunk: str
    answer: str
    end: str
    quantity: int
    billed: int
    destination: str
    amount: str | None
    currency: str
    status: Literal["rated", "unrated"]
    reason: str
    roaming: str
    destination_class: str = msgspec.field(name="class")
    rule: str
    prefix: str
    band: str
    increment: str
    bundle: str
    rounding: str
    tariff_version: str
    switch: str
    estimated: bool
    cut: str
    revision: int
    payer_reason: str
    cost: str | None
    cost_currency: str
    cost_reason: str


class CdrSelection(Query, kw_only=True):
    account: Annotated[str, Meta(description="Empty finds the CDRs that have none.")] | UnsetType = UNSET
    start: str = msgspec.field(default="", name="from")
    end: Annotated[str, Meta(description="Exclusive.")] = msgspec.field(default="", name="to")
    status: Literal["rated", "unrated"] | UnsetType = UNSET
    number: Annotated[str, Meta(description="Or its beginning. Like +3120, or (212) 555-0123.")] = ""
    plan: str = ""

    def wanted(self, desk: Desk) -> CdrFilter:
        return CdrFilter(
            account=None if self.account is UNSET else self.account,
            from_us=parse_time(with_plus(self.start), "from") if self.start else None,
            to_us=parse_time(with_plus(self.end), "to") if self.end else None,
            status=None if self.status is UNSET else self.status,
            number_as_typed=with_plus(self.number),
            plan=desk.plans.resolve(self.plan) if self.plan else None,
        )


class CdrsQuery(CdrSelection, kw_only=True):
    limit: PageSize = 100
    cursor: str = ""


class CdrPage(msgspec.Struct):
    cdrs: list[CdrView]
    cursor: str | None


class CdrDetails(msgspec.Struct):
    """`price` is the rule's, in words. It comes from the tariff's revision that priced the CDR."""

    cdr: CdrView
    price: str
    service_price: str
    earlier: list[CdrView]


class AlertsQuery(Query, kw_only=True):
    account: str = ""
    limit: PageSize = 50


class AlertView(msgspec.Struct):
    id: str
    kind: str
    account: str
    line: str
    at: str
    message: str
    details: dict[str, str]


class Alerts(msgspec.Struct):
    alerts: list[AlertView]


class RevenueQuery(Query, kw_only=True):
    days: Annotated[int, Meta(ge=1, le=366)] = 30
    until: Annotated[str, Meta(description="The last day; today if empty.")] = ""
    zone: Annotated[str, Meta(description="Where the days begin, like Europe/Amsterdam.")] = "UTC"


class RevenueDay(msgspec.Struct):
    day: date
    cdrs: int
    amount: str


class CurrencyRevenue(msgspec.Struct):
    currency: str
    cdrs: int
    amount: str
    days: list[RevenueDay]


class Revenue(msgspec.Struct):
    currencies: list[CurrencyRevenue]


def cdr_view(cdr: Cdr) -> CdrView:
    return msgspec.convert(cdr_object(cdr), CdrView)


@routes("GET", "/cdrs")
async def search_cdrs(desk: Desk, query: CdrsQuery) -> CdrPage:
    """Search CDRs, the last answered first."""
    wanted = query.wanted(desk)

    def search() -> CdrPage:
        page = desk.runtime.archive.search(wanted, query.limit, query.cursor or None)
        return CdrPage([cdr_view(cdr) for cdr in page.cdrs], page.cursor)

    return await desk.searches.run(search)


@routes("GET", "/cdrs/{cdr}")
async def show_cdr(desk: Desk, cdr: str) -> CdrDetails:
    """Show a CDR with its price in words, and the revisions that it replaced."""

    revisions = await desk.lookups.run(lambda: desk.runtime.archive.revisions(cdr))
    if not revisions:
        raise NotFoundError(f"there is no CDR {cdr[:200]!r}. A new one takes a moment to be archived.")
    *earlier, latest = map(cdr_view, revisions)
    return CdrDetails(latest, *await prices_in_words(desk.runtime, revisions[-1]), earlier)


@routes("GET", "/alerts")
async def list_alerts(desk: Desk, query: AlertsQuery) -> Alerts:
    """List the latest alerts, newest first."""
    found = await desk.lookups.run(
        lambda: desk.runtime.archive.alerts.recent(query.limit, query.account or None)
    )
    return Alerts(
        [
            AlertView(a.id, a.kind, a.account, a.line, format_time(a.at_us), a.message, a.details)
            for a in found
        ]
    )


@routes("GET", "/revenue")
async def show_revenue(desk: Desk, query: RevenueQuery) -> Revenue:
    """Add up rated usage by day and currency.

    Amounts are in each plan's own VAT basis. Monthly fees are on invoices only.
    """
    try:
        zone = ZoneInfo(query.zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise FieldError("zone", f"{query.zone[:40]!r} is not a time zone, like Europe/Amsterdam.") from None
    last = to_datetime(parse_time(query.until, "until", zone) if query.until else now_us(), zone).date()
    days = [last - timedelta(ago) for ago in reversed(range(query.days))]
    bounds_us = midnight_us(days[0], zone), midnight_us(last + timedelta(1), zone)
    by_currency: dict[str, dict[date, DayRevenue]] = defaultdict(dict)
    for row in await desk.searches.run(lambda: desk.runtime.archive.revenue(*bounds_us, zone)):
        by_currency[row.currency][row.day] = row
    return Revenue([_series(currency, by_currency[currency], days) for currency in sorted(by_currency)])


def _series(currency: str, found: dict[date, DayRevenue], days: list[date]) -> CurrencyRevenue:
    rows = [found.get(day) or DayRevenue(day, currency, 0, 0) for day in days]
    return CurrencyRevenue(
        currency,
        sum(row.cdrs for row in rows),
        format_amount(sum(row.amount_nanos for row in rows)),
        [RevenueDay(row.day, row.cdrs, format_amount(row.amount_nanos)) for row in rows],
    )
