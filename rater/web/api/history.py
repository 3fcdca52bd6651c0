"""Who changed what."""

from typing import Annotated

import msgspec
from msgspec import UNSET, Meta, UnsetType

from rater.finance.history import ChangeView, change_view
from rater.records.history import HistoryFilter, history_filter
from rater.web.reading import with_plus
from rater.web.routes import Desk, PageSize, Query, Routes

routes = Routes("History")


class SignedQuery(Query, kw_only=True):
    """What the history and the journal are both searched by."""

    actor: Annotated[str, Meta(description="Like api:billing, or either half of that.")] = ""
    containing: Annotated[str, Meta(description="A part of any name or value.")] = ""
    start: str = msgspec.field(default="", name="from")
    end: Annotated[str, Meta(description="Exclusive.")] = msgspec.field(default="", name="to")
    limit: PageSize = 50
    cursor: str = ""

    def wanted(self, action: str) -> HistoryFilter:
        return history_filter(self.actor, action, *map(with_plus, (self.containing, self.start, self.end)))


class HistoryQuery(SignedQuery, kw_only=True):
    account: str | UnsetType = UNSET
    action: Annotated[str, Meta(description="Like line.add, or line for all that begin so.")] = ""


class HistoryPage(msgspec.Struct):
    changes: list[ChangeView]
    cursor: str | None


@routes("GET", "/history")
async def search_history(desk: Desk, query: HistoryQuery) -> HistoryPage:
    """Search the changes by operators, newest first."""
    wanted, account = query.wanted(query.action), None if query.account is UNSET else query.account
    changes, cursor = await desk.searches.run(
        lambda: desk.runtime.archive.history.search(wanted, account, query.limit, query.cursor)
    )
    return HistoryPage(list(map(change_view, changes)), cursor)
