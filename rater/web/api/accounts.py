"""Accounts, their plans, lines and add-ons. Every change is answered with the account as it then is."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated

import msgspec
from msgspec import Meta

from rater.accounts import accounts, addons, closing, lines, views
from rater.accounts.accounts import AccountChange, NewAccount
from rater.accounts.addons import AddonChange, NewAddon
from rater.accounts.lines import LineChange, NewLine
from rater.accounts.offer import Offer, offer_for
from rater.accounts.views import AccountSummary, AccountView
from rater.finance import erasing
from rater.units.times import parse_time
from rater.web.api.payments import reference_of
from rater.web.reading import with_plus
from rater.web.routes import Desk, PageSize, Query, Routes

routes = Routes("Accounts")

Override = Annotated[bool, Meta(description="Set the price list's minimum terms aside.")]


class AccountsQuery(Query, kw_only=True):
    search: Annotated[str, Meta(description="A part of the name.")] = ""
    limit: PageSize = 100
    cursor: str = ""


class AccountPage(msgspec.Struct):
    accounts: list[AccountSummary]
    cursor: str | None


class AccountQuery(Query, kw_only=True):
    at: Annotated[str, Meta(description="Picks the month of the bundles and caps.")] = ""


class PlanChange(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    plan: str
    start: str = ""
    override: Override = False


class Erasure(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    dry_run: bool = False


class LineEndQuery(Query, kw_only=True):
    at: str = ""
    override: Override = False


@routes("GET", "/accounts")
async def list_accounts(desk: Desk, query: AccountsQuery) -> AccountPage:
    """List accounts by name, with their balances."""
    async with desk.requests.turn():
        found = await views.list_accounts(desk.runtime, query.cursor, query.limit + 1, query.search)
    page = found[: query.limit]
    return AccountPage(page, page[-1].name if len(found) > query.limit else None)


@routes("POST", "/accounts", status=201)
async def add_account(desk: Desk, body: NewAccount) -> AccountView:
    """Add an account."""
    body.plan = desk.plans.resolve(body.plan)
    async with desk.requests.turn():
        account = await accounts.add_account(desk.runtime, body)
        await desk.runtime.directory.sync()
        return await views.show_account(desk.runtime, account.name)


@routes("GET", "/accounts/{account}")
async def show_account(desk: Desk, account: str, query: AccountQuery) -> AccountView:
    """Show an account with its balance, lines, add-ons, bundles and caps."""
    at_us = parse_time(with_plus(query.at), "at") if query.at else None
    async with desk.requests.turn():
        return await views.show_account(desk.runtime, account, at_us)


@routes("GET", "/accounts/{account}/offer")
async def show_offer(desk: Desk, account: str) -> Offer:
    """List the add-ons, variants of a line, tags and bars that an account's plan has."""
    async with desk.requests.turn():
        return await offer_for(desk.runtime, account)


@routes("PATCH", "/accounts/{account}")
async def change_account(desk: Desk, account: str, body: AccountChange) -> AccountView:
    """Change an account's limits, caps or bars, or suspend or resume it."""
    return await _after(desk, account, lambda: accounts.change_account(desk.runtime, account, body))


@routes("POST", "/accounts/{account}/plan")
async def change_plan(desk: Desk, account: str, body: PlanChange) -> AccountView:
    """Move an account to another plan, now or from `start`."""
    plan = desk.plans.resolve(body.plan)
    return await _after(
        desk, account, lambda: accounts.change_plan(desk.runtime, account, plan, body.start, body.override)
    )


@routes("POST", "/accounts/{account}/close")
async def close_account(desk: Desk, account: str, body: closing.Closure) -> closing.Closed:
    """End an account's lines, add-ons and fees, now or at `at`, and refuse its calls from then on."""
    async with desk.requests.turn():
        closed = await closing.close_account(desk.runtime, account, body)
        await desk.runtime.directory.sync()
    return closed


@routes("POST", "/accounts/{account}/erase")
async def erase_account(desk: Desk, account: str, body: Erasure) -> erasing.Erased:
    """Remove a closed account's personal data, except from its invoices."""
    await accounts.get_account(desk.runtime, account)
    erased = await desk.workers.run(partial(erasing.erase_account, name=account, dry_run=body.dry_run))
    await desk.runtime.directory.sync()
    return erased


@routes("POST", "/accounts/{account}/lines", status=201)
async def add_line(desk: Desk, account: str, body: NewLine) -> AccountView:
    """Add an extension or SIM."""
    return await _after(desk, account, lambda: lines.add_line(desk.runtime, account, body))


@routes("PATCH", "/accounts/{account}/lines/{line}")
async def change_line(desk: Desk, account: str, line: str, body: LineChange) -> AccountView:
    """Change a line's endpoints, numbers or bars."""
    return await _after(desk, account, lambda: lines.change_line(desk.runtime, account, line, body))


@routes("DELETE", "/accounts/{account}/lines/{line}")
async def end_line(desk: Desk, account: str, line: str, query: LineEndQuery) -> AccountView:
    """End a line, now or at `at`. It stays in the account's history."""
    at = with_plus(query.at)
    return await _after(
        desk, account, lambda: lines.end_line(desk.runtime, account, line, at, query.override)
    )


@routes("POST", "/accounts/{account}/addons", status=201)
async def add_addon(desk: Desk, account: str, body: NewAddon, idempotency_key: str) -> AccountView:
    """Take an add-on, or buy a bundle.

    With a `reference` or an Idempotency-Key, a repeat buys nothing more.
    """
    body.reference = reference_of(body.reference, idempotency_key)
    return await _after(desk, account, lambda: addons.add_addon(desk.runtime, account, body))


@routes("POST", "/accounts/{account}/addons/resize")
async def resize_addon(desk: Desk, account: str, body: AddonChange) -> AccountView:
    """Change the units of an add-on."""
    return await _after(desk, account, lambda: addons.resize_addon(desk.runtime, account, body))


@routes("POST", "/accounts/{account}/addons/end")
async def end_addon(desk: Desk, account: str, body: AddonChange) -> AccountView:
    """Cancel an add-on. It runs on for its term of notice."""
    return await _after(desk, account, lambda: addons.end_addon(desk.runtime, account, body))


async def _after(desk: Desk, account: str, change: Callable[[], Awaitable[object]]) -> AccountView:
    async with desk.requests.turn():
        await change()
        # So that a call made right after the reply sees the change.
        await desk.runtime.directory.sync()
        return await views.show_account(desk.runtime, account)
