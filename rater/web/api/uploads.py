"""Spreadsheets that are uploaded: accounts to add, and a carrier's calls to check."""

import io
from contextlib import ExitStack
from datetime import UTC
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import Meta

from rater.accounts.account_import import AccountImport
from rater.accounts.account_sheet import read_account_sheet
from rater.carriers.bills.findings import DIFFERENCE_COLUMNS
from rater.carriers.bills.reconcile import Reconciler, Reconciliation
from rater.carriers.bills.statement import Statement
from rater.errors import FieldError, NoPriceError, RaterError
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.options import ReadOptions
from rater.readers.sheets.writing import CsvWriter
from rater.readers.usage.reader import open_usage
from rater.readers.usage.record import UsageOptions
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import Trunks
from rater.units.times import parse_zone
from rater.web.api.tariffs import MOST_LINES
from rater.web.files import naming_plainly, received
from rater.web.plans import Plans
from rater.web.routes import Desk, Query, Routes

routes = Routes("Uploads")


class UploadQuery(Query, kw_only=True):
    """What is left out is found from the file."""

    file_name: str = "upload"
    encoding: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{0,20}$", examples=["cp1252"])] = ""
    sheet: str = ""
    decimal: Literal["", ".", ","] = ""
    date_order: Literal["", "dmy", "mdy", "ymd"] = ""

    def read_options(self) -> ReadOptions:
        return ReadOptions(
            encoding=self.encoding, sheet=self.sheet, decimal=self.decimal, date_order=self.date_order
        )


class AccountSheetQuery(UploadQuery, kw_only=True):
    plan: Annotated[str, Meta(description="For new accounts whose rows name none.")] = ""
    update: Annotated[bool, Meta(description="Also change the terms of existing accounts and lines.")] = False
    dry_run: bool = False


class ImportedRow(msgspec.Struct):
    row: int
    account: str
    line: str
    changes: list[str]
    kept: Annotated[list[str], Meta(description="Where the row differs from what is stored, which stays.")]


class ImportedAccounts(msgspec.Struct, kw_only=True):
    """With any problem, nothing is stored. The lists are cut short, and the counts are whole."""

    stored: bool
    total_rows: int
    changed_rows: int
    new_accounts: int
    without_limit: Annotated[int, Meta(description="New accounts that are not prepaid and have no limit.")]
    total_problems: int
    rows: list[ImportedRow]
    problems: list[str]
    notes: list[str]


class BillQuery(UploadQuery, kw_only=True):
    trunk: Annotated[str, Meta(min_length=1)]
    timezone: Annotated[str, Meta(description="Of times with no offset; else found from the calls.")] = ""


class CheckedBill(msgspec.Struct):
    found: Reconciliation
    warnings: list[str]
    differences: Annotated[str, Meta(description="The calls that differ, as CSV for the carrier.")]


@routes("POST", "/imports/accounts")
async def import_accounts(desk: Desk, query: AccountSheetQuery, request: web.Request) -> ImportedAccounts:
    """Add accounts and lines from a spreadsheet, all of it or nothing. A repeat is harmless."""
    query.plan = query.plan and desk.plans.resolve(query.plan)
    async with received(request, query.file_name) as path:
        result = await desk.workers.run(partial(_import, path, query))
    await desk.runtime.directory.sync()
    return naming_plainly(path, result)


@routes("POST", "/reconciliations", logged=False)
async def reconcile_bill(desk: Desk, query: BillQuery, request: web.Request) -> CheckedBill:
    """Check a carrier's CDR file against our CDRs of its trunk. It changes nothing."""
    async with received(request, query.file_name) as path:
        return naming_plainly(path, await desk.workers.run(partial(_reconcile, path, query)))


async def _import(path: Path, query: AccountSheetQuery, runtime: Runtime) -> ImportedAccounts:
    sheet = read_account_sheet(path, query.read_options())
    if not (sheet.rows or sheet.problems):
        raise RaterError(f"{sheet.name} has no rows below its titles.")
    await runtime.directory.sync()
    # A cell must not make the daemon open any file that it likes.
    plans, rows = Plans(runtime), []
    short_names = {name.removesuffix(".toml"): name for name in plans.names()}
    for row in sheet.rows:
        try:
            if plan := row.account.get("plan"):
                row.account["plan"] = plans.resolve(short_names.get(plan, plan))
            rows.append(row)
        except FieldError as error:
            sheet.problems.append(Problem(row.line_number, str(error)))
    sheet.rows = rows
    runtime.publisher.dry_run = query.dry_run
    work = AccountImport(runtime, sheet, query.plan, query.update)
    await work.prepare()
    if stored := not (work.problems or query.dry_run):
        await work.store()
    return ImportedAccounts(
        stored=stored,
        total_rows=len(work.outcomes),
        changed_rows=sum(bool(row.changes) for row in work.outcomes),
        new_accounts=len(work.new_accounts),
        without_limit=sum(account.floor_nanos is None for account in work.new_accounts),
        total_problems=len(work.problems),
        rows=[
            ImportedRow(row.line_number, row.account, row.line, row.changes, row.kept)
            for row in work.outcomes[:MOST_LINES]
        ],
        problems=[problem.describe(sheet.name) for problem in work.problems[:MOST_LINES]],
        notes=sheet.notes[:MOST_LINES],
    )


async def _reconcile(path: Path, query: BillQuery, runtime: Runtime) -> CheckedBill:
    zone = parse_zone(query.timezone, "timezone") if query.timezone else UTC
    options = UsageOptions(
        asterisk_trunks=Trunks(SwitchSettings(name="file", kind="asterisk", trunks=["*"])).find,
        freeswitch_trunks=Trunks(SwitchSettings(name="file", kind="freeswitch", trunks=["*"])).find,
        local_zone=lambda account, plan: zone,
        read=query.read_options(),
    )
    with ExitStack() as stack:
        reconciler = Reconciler(stack, bool(query.timezone))
        with open_usage(path, options) as usage:
            statement = Statement(usage)
            warnings = _read_bill(statement, reconciler)
        try:
            tariff = await runtime.tariff(runtime.costs.tariff("", query.trunk).name)
        except NoPriceError as error:
            tariff = None
            warnings.append(f"their prices are not checked, as {error}.")
        if tariff and statement.currency not in ("", tariff.currency):
            raise FieldError(
                "trunk", f"its cost plan is in {tariff.currency}, and the file is in {statement.currency}."
            )
        await runtime.exporter.drain()
        write = CsvWriter(differences := io.StringIO()).row
        write(DIFFERENCE_COLUMNS)
        currency = tariff.currency if tariff else statement.currency
        found = reconciler.check(runtime.archive, query.trunk, tariff, currency, CdrFilter(), write)
    if not found.offsets_seconds:
        warnings.append("too few calls agree to tell their clock by. Check the trunk and the order of dates.")
    if unpriced := sum(group.unpriced for group in found.groups):
        warnings.append(f"calls whose price is not checked, as one side has none: {unpriced:,}.")
    return CheckedBill(found, warnings, differences.getvalue())


def _read_bill(statement: Statement, reconciler: Reconciler) -> list[str]:
    """Gives the warnings."""
    name, calls, rejected, shown = statement.file.name, 0, 0, list[str]()
    for part in statement.parts(1):
        reconciler.add(part)
        calls, rejected = calls + len(part.calls), rejected + len(part.problems)
        shown += [problem.describe(name) for problem in part.problems[: 20 - len(shown)]]
    if not calls:
        raise RaterError(" ".join([f"{name} has no calls to check.", *shown[:3]]))
    if rejected:
        shown.append(f"rows that cannot be read, and count as only ours: {rejected:,}.")
    if not statement.price_title:
        shown.append("no column gives their prices, so the cost plan prices their seconds.")
    return [*statement.file.notes, *shown]
