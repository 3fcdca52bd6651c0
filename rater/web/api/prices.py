"""Plans and quotes."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from rater.accounts.accounts import get_account
from rater.errors import FieldError
from rater.pricing.usage import Usage
from rater.rating.quote import Quote, explain
from rater.units.times import now_us, parse_time
from rater.web.reading import with_plus
from rater.web.routes import Desk, Query, Routes

routes = Routes("Prices")

Service = Literal["call", "sms", "mms", "data"]
Direction = Literal["out", "in"]
Quantity = Annotated[int, Meta(ge=0, le=2**50, description="Seconds, message parts or bytes.")]
Roaming = Annotated[str, Meta(pattern=r"^([A-Za-z]{2})?$", max_length=2, description="A country, like DE.")]


class PlanList(msgspec.Struct):
    plans: list[str]


class QuoteQuery(Query, kw_only=True):
    plan: str = ""
    account: Annotated[str, Meta(description="Takes its plan, in place of `plan`.")] = ""
    number: str = ""
    quantity: Quantity
    at: Annotated[str, Meta(description="The answer; with no offset, in the plan's zone.")] = ""
    caller: str = ""
    service: Service = "call"
    direction: Direction = "out"
    roaming: Roaming = ""
    addon: list[str] = msgspec.field(default_factory=list)


@routes("GET", "/plans")
async def list_plans(desk: Desk) -> PlanList:
    """List the plans that a request may name."""
    return PlanList(await desk.lookups.run(desk.plans.names))


@routes("GET", "/quote", documents={"application/json": Quote})
async def quote(desk: Desk, query: QuoteQuery) -> dict[str, object]:
    """Price a call, message or data session, and explain the price.

    It is the plan's price: what an account has left in its bundles does not count.
    """
    if bool(query.plan) == bool(query.account):
        raise FieldError("plan", "give either a plan or an account.")
    if not query.number.strip() and query.service != "data" and query.direction == "out":
        raise FieldError("number", "it is missing.")
    account = await get_account(desk.runtime, query.account) if query.account else None
    plan = account.plan_at(now_us()) if account else desk.plans.resolve(query.plan)

    def explained() -> dict[str, object]:
        tariff = desk.runtime.catalog.get(plan)
        start_us = parse_time(with_plus(query.at), "at", tariff.zone) if query.at else now_us()
        if account:
            tariff = desk.runtime.catalog.get(account.plan_at(start_us))
        usage = Usage(
            start_us, with_plus(query.number), query.quantity, query.service, query.direction,
            with_plus(query.caller), query.roaming.upper(),
        )  # fmt: skip
        return explain(tariff, usage, frozenset(query.addon))

    return await desk.lookups.run(explained)
