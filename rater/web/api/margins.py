"""The margin over what carriers charge."""

from functools import partial
from typing import Annotated

import msgspec
from msgspec import Meta

from rater.carriers.margin import Grouping, MarginReport
from rater.finance.margins import margins
from rater.web.reading import with_plus
from rater.web.routes import Desk, Query, Routes

routes = Routes("Carriers")


class MarginQuery(Query, kw_only=True):
    by: Grouping = "trunk"
    start: str = msgspec.field(default="", name="from")
    end: Annotated[str, Meta(description="Exclusive.")] = msgspec.field(default="", name="to")
    zone: Annotated[str, Meta(description="Where the days begin, like Europe/Amsterdam.")] = "UTC"
    account: str = ""


@routes("GET", "/margin")
async def show_margin(desk: Desk, query: MarginQuery) -> MarginReport:
    """Add up revenue, cost and margin by trunk, account, destination or day.

    Amounts are without tax, without fees and discounts. CDRs of unknown cost are counted apart.
    """
    start, end, zone = map(with_plus, (query.start, query.end, query.zone))
    job = partial(margins, by=query.by, start=start, end=end, zone=zone, account=query.account or None)
    return await desk.workers.run(job)
