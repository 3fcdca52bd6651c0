"""Plans and their published revisions. Compiling one may take long, so a worker does it."""

import os
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Annotated

import msgspec
from msgspec import Meta

from rater.errors import NotFoundError, RaterError
from rater.publishing.differences import price_changes
from rater.runtime.runtime import Runtime
from rater.tariff.price_list import PriceList
from rater.tariff.revision import Copy
from rater.tariff.sources import load_sources
from rater.units.times import format_time, now_us
from rater.web.routes import Desk, Query, Routes

routes = Routes("Tariffs")

MOST_LINES = 200


class TariffView(msgspec.Struct, kw_only=True):
    """A plan that was never published has only its name."""

    plan: str
    title: str = ""
    currency: str = ""
    revision: str | None = None
    published: str | None = None
    accounts: int = 0
    is_cost_plan: bool = False


class Tariffs(msgspec.Struct):
    tariffs: list[TariffView]


class RevisionsQuery(Query, kw_only=True):
    plan: str


class RevisionView(msgspec.Struct):
    revision: str
    at: str
    how: str
    in_force: bool


class Revisions(msgspec.Struct):
    revisions: list[RevisionView]


class Publishing(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    plan: str
    dry_run: bool = False


class Rollback(Publishing, kw_only=True):
    revision: str


class TariffChange(msgspec.Struct, kw_only=True):
    revision: str
    is_new: Annotated[bool, Meta(description="It is not the revision that was in force.")]
    changes: Annotated[list[str], Meta(description=f"The first {MOST_LINES}.")]
    total_changes: int
    warnings: list[str] = []


@routes("GET", "/tariffs")
async def list_tariffs(desk: Desk) -> Tariffs:
    """List the plans and the trunks' cost plans, with the revision in force."""
    runtime = desk.runtime
    await runtime.published.news()
    await runtime.directory.sync()
    used: Counter[str] = Counter()
    async for accounts in runtime.directory.in_batches():
        used.update(each.plan_at(now_us()) for each in accounts if not each.end_us)

    def views() -> list[TariffView]:
        costs = set(map(runtime.published.name_of, runtime.costs.plans))
        found: dict[str, TariffView] = {}
        for plan in [*desk.plans.names(), *sorted(runtime.costs.plans)]:
            name = stored_name(desk, plan)
            view = found.setdefault(
                name, TariffView(plan=plan, accounts=used[name], is_cost_plan=name in costs)
            )
            if publication := runtime.published.in_force.get(name):
                view.currency, view.revision = publication.currency, publication.revision.short
                view.published = format_time(publication.at_us)
                with suppress(RaterError):  # a broken plan must be listed, to be rolled back
                    view.title = runtime.catalog.get(name).title
        return list(found.values())

    return Tariffs(await desk.lookups.run(views))


@routes("GET", "/tariffs/revisions")
async def list_revisions(desk: Desk, query: RevisionsQuery) -> Revisions:
    """List a plan's published revisions, newest first."""
    published, plan = desk.runtime.published, stored_name(desk, query.plan)
    await published.news()
    return Revisions(
        [
            RevisionView(
                each.revision.short, format_time(each.at_us), each.how, each == published.in_force.get(plan)
            )
            for each in reversed(await published.stored.history(plan))
        ]
    )


@routes("POST", "/tariffs/publish")
async def publish_tariff(desk: Desk, body: Publishing) -> TariffChange:
    """Check a plan's files and put them in force, with those of the plans that are built on it."""
    change = await desk.workers.run(partial(publish, stored_name(desk, body.plan), body.dry_run))
    await desk.runtime.published.sync()
    return change


@routes("POST", "/tariffs/rollback")
async def roll_tariff_back(desk: Desk, body: Rollback) -> TariffChange:
    """Put an earlier revision in force. The plan's file, and the CDRs priced so far, stay as they are."""
    change = await desk.workers.run(partial(_roll_back, stored_name(desk, body.plan), body))
    await desk.runtime.published.sync()
    return change


def stored_name(desk: Desk, plan: str) -> str:
    is_cost_plan = plan in desk.runtime.costs.plans
    return desk.runtime.published.name_of(plan) if is_cost_plan else desk.plans.resolve(plan)


async def publish(plan: str, dry_run: bool, runtime: Runtime) -> TariffChange:
    publisher, in_force = runtime.publisher, runtime.published.in_force
    draft = await (publisher.own_draft(plan) if plan in in_force else publisher.draft(plan))
    await publisher.check(plan, draft.copy)
    change = await _change(runtime, plan, draft.copy)
    if not dry_run:
        await publisher.publish(plan, draft)
        paths = {os.path.abspath(file.path) for file in draft.copy.revision.files}
        others = await publisher.publish_changed(
            other
            for other, each in runtime.published.in_force.items()
            if any(os.path.abspath(file.path) in paths for file in each.revision.files)
        )
        change.warnings += [f"{name} keeps its old prices: {error}" for name, error in others.refused.items()]
    return change


async def _roll_back(plan: str, how: Rollback, runtime: Runtime) -> TariffChange:
    published = runtime.published
    if plan not in published.in_force:
        raise NotFoundError(f"{how.plan} was never published.")
    earlier = await published.find(plan, how.revision)
    change = await _change(runtime, plan, await published.copy(earlier.revision))
    if not how.dry_run:
        await runtime.publisher.roll_back(plan, earlier.revision.digest)
    return change


async def _change(runtime: Runtime, plan: str, new: Copy) -> TariffChange:
    before = runtime.published.in_force.get(plan)
    is_new = before is None or before.revision.digest != new.revision.digest
    changes, warnings = [], []
    if before and is_new:
        try:
            old = await runtime.published.copy(before.revision)
            changes = price_changes(PriceList(load_sources(plan, old)), PriceList(load_sources(plan, new)))
        except RaterError as error:
            warnings = [f"the changes cannot be shown: {error}"]
    return TariffChange(
        revision=new.revision.short, is_new=is_new, changes=changes[:MOST_LINES], total_changes=len(changes),
        warnings=warnings,
    )  # fmt: skip
