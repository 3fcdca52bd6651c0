"""Live calls, the switches that carry them, and credit control for switches that ask over HTTP."""

import asyncio

import msgspec
from msgspec.structs import replace

from rater.accounts.views import LiveCall
from rater.charging.recovery import open_reservations
from rater.errors import ConflictError, NotFoundError
from rater.finance.routing import RouteList, find_routes
from rater.ledger.history import leave_change, new_change
from rater.web.http_switch import RemoteCall, RemoteEnd, RemoteVerdict
from rater.web.reading import with_plus
from rater.web.routes import Desk, PageSize, Query, Routes
from rater.web.tokens import Token

routes = Routes("Calls")


class SwitchState(msgspec.Struct):
    name: str
    connected: bool
    problem: str


class Status(msgspec.Struct):
    ready: bool
    problems: list[str]
    switches: list[SwitchState]


class CallsQuery(Query, kw_only=True):
    limit: PageSize = 100


class RoutesQuery(Query, kw_only=True):
    number: str
    account: str = ""
    caller: str = ""
    at: str = ""
    switch: str = ""


class LiveCalls(msgspec.Struct):
    calls: list[LiveCall]
    total: int


class CallId(msgspec.Struct):
    """Its CDR, if it was answered, has the same id."""

    id: str


@routes("GET", "/status")
async def show_status(desk: Desk) -> Status:
    """Say whether calls can be charged, and if not, why."""
    problems = desk.engine.not_ready()
    switches = [
        SwitchState(name, each.connected, each.problem) for name, each in desk.engine.charger.switches.items()
    ]
    return Status(not problems, problems, switches)


@routes("GET", "/routes")
async def list_routes(desk: Desk, query: RoutesQuery) -> RouteList:
    """List the trunks for a number by priority and cost, and why others are left out."""
    number, caller, at = with_plus(query.number), with_plus(query.caller), with_plus(query.at)
    return await find_routes(desk.runtime, number, query.account, caller, at, query.switch)


@routes("GET", "/calls")
async def list_calls(desk: Desk, query: CallsQuery) -> LiveCalls:
    """List live calls with their cost so far, the longest first."""
    return LiveCalls(*await desk.call_list.longest(query.limit))


@routes("POST", "/calls/{call}/hangup", status=202)
async def hang_up(desk: Desk, call: str) -> CallId:
    """Have the switch end a call. One that asks over HTTP is told at its next request."""
    account = desk.engine.charger.payer_of(call)
    if desk.engine.charger.hang_up(call):
        return await _hung_up(desk, call, account)
    async with desk.requests.turn():
        held = (await open_reservations(desk.runtime.ledger)).get(call)
    if held and held.call.source == "api":
        await desk.engine.charger.used_ids.hang_up(call)
        return await _hung_up(desk, call, held.call.parties.account)
    if held:
        raise ConflictError(
            f"the call {call!r} is not on a switch that this daemon watches. "
            "End it on its switch, or suspend the account."
        )
    raise NotFoundError(f"there is no live call {call[:200]!r}. It may have ended.")


async def _hung_up(desk: Desk, call: str, account: str) -> CallId:
    change = new_change("call.hangup", call, {"state": "live"}, {"state": "ending"}, account)
    await asyncio.to_thread(leave_change, desk.runtime.settings.data_dir, change)
    return CallId(call)


@routes("POST", "/calls/authorise", logged=False, for_calls=True)
async def authorise_call(desk: Desk, body: RemoteCall, holder: Token) -> RemoteVerdict:
    """Ask before dialling, and reserve the call's first credit.

    A refusal is a 200 with `allowed` false. `granted_seconds` counts from the answer and
    `remaining_seconds` from now; null is no limit.
    """
    return _shown_to(holder, await desk.http_switch.authorise(body))


@routes("POST", "/calls/renew", logged=False, for_calls=True)
async def renew_call(desk: Desk, body: RemoteCall, holder: Token) -> RemoteVerdict:
    """Report the answer, or extend a grant.

    Send it at the answer, about 10 seconds before `granted_seconds` runs out, and at least every
    `renew_within_seconds`.
    """
    return _shown_to(holder, await desk.http_switch.authorise(body))


@routes("POST", "/calls/end", logged=False, for_calls=True)
async def end_call(desk: Desk, body: RemoteEnd) -> CallId:
    """Charge a call that has ended, and free its reservation."""
    return CallId(await desk.http_switch.end(body))


def _shown_to(holder: Token, verdict: RemoteVerdict) -> RemoteVerdict:
    """A switch needs the order of the routes, but not what the carriers charge."""
    if holder.role == "calls-only" and verdict.routes:
        verdict.routes = [replace(route, cost=None, currency="", prefix="") for route in verdict.routes]
    return verdict
