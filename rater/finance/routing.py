"""The routes for a number, as the command line and the HTTP API show them."""

import asyncio

import msgspec

from rater.accounts import fields
from rater.accounts.accounts import current_tariff
from rater.errors import FieldError, NoPriceError
from rater.pricing.match import match
from rater.pricing.usage import Usage
from rater.readers.tomlfile import suggest
from rater.runtime.runtime import Runtime
from rater.switch.legs import Route
from rater.units.money import format_amount
from rater.units.times import now_us, parse_time


class RouteView(msgspec.Struct):
    """`cost` is that of the reference call, and `number` is written as the trunk wants it."""

    trunk: str
    cost: str | None
    currency: str
    number: str
    prefix: str
    switch: str


class LeftOut(msgspec.Struct):
    trunk: str
    reason: str


class RouteList(msgspec.Struct):
    routes: list[RouteView]
    left_out: list[LeftOut]
    reference_seconds: int


def route_view(route: Route) -> RouteView:
    cost = None if route.cost_nanos is None else format_amount(route.cost_nanos, route.places)
    return RouteView(route.trunk, cost, route.currency, route.number, route.prefix, route.switch)


async def find_routes(
    runtime: Runtime, number: str, account: str = "", caller: str = "", at: str = "", switch: str = ""
) -> RouteList:
    """With an account, its plan reads the number and sets the price that the least margin is taken of."""
    names = [each.name for each in runtime.settings.switch]
    if switch and switch not in names:
        raise FieldError("switch", f"the settings have no {switch[:64]!r}. {suggest(switch[:64], names)}")
    if not (number := fields.check_text(number, "number", 64)):
        raise FieldError("number", "it must not be empty.")
    usage = Usage(
        parse_time(at, "at") if at else now_us(), number, 0, caller=fields.check_text(caller, "caller")
    )
    seller = await current_tariff(runtime, account) if account else None
    for plan in runtime.costs.plans:
        await asyncio.gather(runtime.tariff(plan), return_exceptions=True)  # a broken one is named below
    try:
        sold = match(seller, usage) if seller else None
    except NoPriceError:
        sold = None
    left_out: dict[str, str] = {}
    if sold and sold.emergency:
        routes = runtime.router.emergency_routes(switch, number)
    else:
        routes, left_out = runtime.router.routes(switch, usage, sold)
    return RouteList(
        [*map(route_view, routes)],
        [LeftOut(*pair) for pair in left_out.items()],
        runtime.settings.routing.reference_seconds,
    )
