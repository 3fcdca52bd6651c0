"""A carrier's deck, uploaded as a new plan or as an update of one."""

import os
import shutil
from datetime import date
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import Meta
from phonenumbers import COUNTRY_CODE_TO_REGION_CODE

from rater.errors import ConflictError, FieldError, RaterError
from rater.publishing.differences import price_changes
from rater.readers.decks.importing import import_deck
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.report import DeckReport
from rater.readers.decks.update.existing import Existing
from rater.readers.decks.update.updating import update_tariff
from rater.runtime.runtime import Runtime
from rater.tariff.catalog import Catalog
from rater.tariff.price_list import PriceList
from rater.tariff.sources import is_builtin, load_sources
from rater.units.times import parse_zone
from rater.web.api.tariffs import MOST_LINES, publish, stored_name
from rater.web.api.uploads import UploadQuery
from rater.web.files import naming_plainly, received
from rater.web.routes import Desk, Routes

routes = Routes("Tariffs")


class DeckQuery(UploadQuery, kw_only=True):
    """As the flags of `rater tariff import`."""

    currency: Annotated[str, Meta(pattern=r"^([A-Za-z]{3})?$", max_length=3)] = ""
    country_code: Annotated[str, Meta(pattern=r"^([1-9][0-9]{0,2})?$")] = ""
    increment: Annotated[str, Meta(pattern=r"^([1-9][0-9]{0,3}/[1-9][0-9]{0,3})?$")] = ""
    in_cents: bool = False
    valid_from: date | None = None
    timezone: str = ""
    on_conflict: Literal["", "first", "last", "highest", "lowest"] = ""
    dry_run: bool = False

    def options(self) -> DeckOptions:
        if self.country_code and int(self.country_code) not in COUNTRY_CODE_TO_REGION_CODE:
            raise FieldError("country_code", f"no country has the code {self.country_code}.")
        if self.timezone:
            parse_zone(self.timezone, "timezone")
        return DeckOptions(
            currency=self.currency.upper(), country_code=self.country_code, increment=self.increment,
            price_unit=Decimal("0.01") if self.in_cents else None, valid_from=str(self.valid_from or ""),
            timezone=self.timezone, on_conflict=self.on_conflict, read=self.read_options(),
        )  # fmt: skip


class NewDeckQuery(DeckQuery, kw_only=True):
    name: Annotated[str, Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$", description="Of the new plan.")]


class DeckUpdateQuery(DeckQuery, kw_only=True):
    plan: str
    extent: Literal["", "full", "amendment"] = ""
    skip_rejected: bool = False


class DeckResult(msgspec.Struct, kw_only=True):
    summary: str
    notes: list[str]
    findings: Annotated[list[str], Meta(description=f"Up to {MOST_LINES} rows, the rejected ones first.")]
    changes: Annotated[list[str], Meta(description=f"The first {MOST_LINES} of an update.")] = []
    total_changes: int = 0
    warnings: list[str] = []


@routes("POST", "/tariffs/import")
async def import_tariff(desk: Desk, query: NewDeckQuery, request: web.Request) -> DeckResult:
    """Make a new plan in the tariffs folder from a carrier's deck, and publish it."""
    out, options = _folder(desk) / f"{query.name}.toml", query.options()
    if out.exists():
        raise ConflictError(f"there is already a plan {query.name}. Upload the deck as an update of it.")
    async with received(request, query.file_name) as deck:
        result = await desk.workers.run(partial(_import, deck, out, options, query.dry_run))
    await desk.runtime.published.sync()
    return naming_plainly(deck, result)


@routes("POST", "/tariffs/update")
async def update_from_deck(desk: Desk, query: DeckUpdateQuery, request: web.Request) -> DeckResult:
    """Merge a later deck into a plan in the tariffs folder, by its dates, and publish it."""
    plan = stored_name(desk, query.plan)
    source = desk.runtime.published.source(plan)
    if not source or is_builtin(source) or not Path(source).is_relative_to(_folder(desk)):
        raise FieldError("plan", "only a plan whose file is in tariffs_dir can be updated by an upload.")
    options = msgspec.structs.replace(query.options(), extent=query.extent, skip_rejected=query.skip_rejected)
    async with received(request, query.file_name) as deck:
        result = await desk.workers.run(partial(_update, deck, plan, Path(source), options, query.dry_run))
    await desk.runtime.published.sync()
    return naming_plainly(deck, result)


def _folder(desk: Desk) -> Path:
    return Path(os.path.abspath(desk.runtime.settings.tariffs_dir))


async def _import(deck: Path, out: Path, options: DeckOptions, dry_run: bool, runtime: Runtime) -> DeckResult:
    if dry_run:
        out = deck.parent.with_name("trial") / out.name
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        tariff, report = import_deck(deck, out, options, Catalog())
    except OSError as error:
        raise _unwritable(error) from None
    result = _result(report, f"{report.prefixes:,} destinations, in {tariff.currency}.")
    if not dry_run:
        result.warnings = (await publish(str(out), False, runtime)).warnings
    return result


async def _update(
    deck: Path, plan: str, out: Path, options: DeckOptions, dry_run: bool, runtime: Runtime
) -> DeckResult:
    # Tried on a copy, as the next command would publish a change to the plan's own file.
    trial = _copy_of(out, deck.parent.with_name("trial"))
    update = update_tariff(deck, trial, options)
    # After a rollback the file differs from what is in force, and publishing it brings all of that back.
    now = runtime.published.in_force.get(plan)
    old = load_sources(plan, await runtime.published.copy(now.revision)) if now else load_sources(str(out))
    changes = price_changes(PriceList(old), PriceList(load_sources(str(trial))))
    result = _result(update.report, update.extent)
    result.changes, result.total_changes = changes[:MOST_LINES], len(changes)
    if not dry_run:
        try:
            update_tariff(deck, out, options)
        except OSError as error:
            raise _unwritable(error) from None
        result.warnings = (await publish(plan, False, runtime)).warnings
    return result


def _copy_of(out: Path, folder: Path) -> Path:
    def place(path: Path) -> Path:
        return folder / os.path.abspath(path).lstrip("/")

    for path in load_sources(str(out)).paths():
        place(path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, place(path))
    if not Existing(place(out)).table.resolve().is_relative_to(folder.resolve()):
        raise ConflictError(f"{out.name} names its table by a full path. Use `rater tariff import --update`.")
    return place(out)


def _unwritable(error: OSError) -> RaterError:
    return RaterError(f"the daemon cannot write in tariffs_dir ({error.strerror}).")


def _result(report: DeckReport, note: str) -> DeckResult:
    findings = sorted(report.findings, key=lambda finding: finding.outcome != "rejected")[:MOST_LINES]
    return DeckResult(
        summary=report.summary(), notes=[note, *report.notes], findings=list(map(report.describe, findings))
    )
