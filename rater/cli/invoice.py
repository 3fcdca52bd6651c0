"""`rater invoice`: showing, closing, mailing and listing invoices."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal
from urllib.parse import quote

import typer

from rater.cli.invoice_tables import print_list, print_summary
from rater.cli.output import say
from rater.errors import ConflictError, FieldError, RaterError

if TYPE_CHECKING:
    from rater.billing.invoice import Invoice
    from rater.billing.settings import Itemise
    from rater.runtime.runtime import Runtime

_FORMATS = ("json", "csv", "html", "pdf")


def register(app: typer.Typer) -> None:
    app.command("invoice")(invoice)


@dataclass(kw_only=True)
class _Order:
    month: str
    number: str
    file_format: str  # empty for a summary in words
    itemise: "Itemise | None"
    close: bool
    early: bool
    first: bool
    mail: bool
    again: bool
    dry_run: bool


def invoice(
    account: Annotated[str | None, typer.Argument(help="Leave it out with --all or --list.")] = None,
    month: Annotated[str | None, typer.Option(help="Like 2026-03.")] = None,
    number: Annotated[str, typer.Option(help="A closed invoice or a credit note, in place of --month.")] = "",
    as_json: Annotated[bool, typer.Option("--json", help="JSON, with the calls.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="CSV, with the calls.")] = False,
    as_html: Annotated[bool, typer.Option("--html", help="A page for a browser.")] = False,
    as_pdf: Annotated[bool, typer.Option("--pdf", help="A PDF; --out FILE.pdf implies it.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write to this file; with --all, a folder.")] = None,
    itemise: Annotated[
        Literal["full", "masked", "none"] | None,
        typer.Option(help="List the calls, hide their last three digits, or leave them out."),
    ] = None,
    close: Annotated[bool, typer.Option("--close", help="Number and freeze it. This is final.")] = False,
    early: Annotated[bool, typer.Option("--early", help="Close a month that is not over.")] = False,
    first: Annotated[bool, typer.Option("--first", help="Earlier months were billed elsewhere.")] = False,
    mail: Annotated[bool, typer.Option("--mail", help="Mail the PDF, unless it was mailed before.")] = False,
    again: Annotated[bool, typer.Option("--again", help="Mail one account's even if it was.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what --close and --mail would do.")
    ] = False,
    everyone: Annotated[bool, typer.Option("--all", help="Every account with something to bill.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="List the closed invoices.")] = False,
) -> None:
    """Show, close or mail an account's invoice for a month."""
    from rater.billing.months import Month
    from rater.cli.session import with_runtime
    from rater.finance.invoices import list_invoices

    chosen = [name for name, flag in zip(_FORMATS, (as_json, as_csv, as_html, as_pdf), strict=True) if flag]
    if len(chosen) > 1:
        raise RaterError("give only one of --json, --csv, --html and --pdf.")
    if (early or first) and not close:
        raise RaterError("--early and --first go with --close.")
    if dry_run and not (close or mail):
        raise RaterError("--dry-run goes with --close or --mail.")
    if again and (everyone or not mail):
        raise RaterError("--again goes with --mail and one account.")
    if listing:
        if close or mail or number or itemise or everyone or out or chosen not in ([], ["json"]):
            raise RaterError("--list takes only an account, --month and --json.")
        print_list(with_runtime(lambda runtime: list_invoices(runtime, account, month)), as_json)
        return
    if number and (month or close or everyone):
        raise RaterError("--number names a closed invoice, so it goes without --month, --close and --all.")
    if month is None and not number:
        raise FieldError("--month", "is missing. Write it like --month 2026-03.")
    if everyone == (account is not None):
        raise RaterError("give either an account or --all.")
    if everyone and not out and chosen not in ([], ["json"]):
        raise FieldError("--out", "is missing. With --all, name a folder for the files.")
    if as_pdf and not out and sys.stdout.isatty():
        raise FieldError("--out", "is missing. Name a file for the PDF.")
    if out and not everyone and (out.is_dir() or not out.parent.is_dir()):
        raise FieldError("--out", f"{out} must be a file in a folder that exists.")

    if out and not chosen:
        chosen = [suffix if (suffix := out.suffix[1:].lower()) in _FORMATS and not everyone else "html"]
    order = _Order(
        month="" if month is None else str(Month.parse(month)), number=number, file_format="".join(chosen),
        itemise=itemise, close=close, early=early, first=first, mail=mail, again=again, dry_run=dry_run,
    )  # fmt: skip

    async def run(runtime: "Runtime") -> bool:
        work = _Run(runtime, order)
        await (work.all(out) if account is None else work.one(account, out))
        return work.failed

    failed = with_runtime(run)
    if dry_run:
        say("This was a dry run: nothing was closed or mailed.")
    if failed:
        raise typer.Exit(1)


class _Run:
    def __init__(self, runtime: "Runtime", order: _Order) -> None:
        self.failed = False
        self._runtime, self._order = runtime, order
        self._warned: set[str] = set()
        self._mailed: dict[str, str] = {}
        self._mailer = None
        if order.mail:
            from rater.finance.invoice_mail import InvoiceMailer

            self._mailer = InvoiceMailer(runtime, order.itemise, dry_run=order.dry_run, again=order.again)

    async def one(self, account: str, out: Path | None) -> None:
        from rater.finance.invoice_files import lacking_calls, make_pdf, print_invoice, save_invoice

        runtime, order = self._runtime, self._order
        found = await self._fetch(account, drain=True)
        if out:
            self._warn(*await save_invoice(runtime, found, order.file_format, out, order.itemise))
            say(f"Wrote {out}.")
        elif order.file_format == "pdf":
            pdf = await make_pdf(runtime, found, order.itemise)
            sys.stdout.buffer.write(pdf.content)
            self._warn(*pdf.warnings, *await lacking_calls(runtime, found))
        elif order.file_format:
            await print_invoice(runtime, found, order.file_format, sys.stdout, order.itemise)
            self._warn(*await lacking_calls(runtime, found))
        else:
            print_summary(found)
        await self._mail(found)

    async def all(self, folder: Path | None) -> None:
        from rater.finance.invoice_files import save_invoice
        from rater.finance.month_end import Failure, for_each_invoice

        runtime, order = self._runtime, self._order
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        invoices = []

        async def work(shown: "Invoice") -> None:
            invoices.append(found := await self._fetch(shown.account, drain=False, shown=shown))
            if folder:
                path = folder / f"{order.month}-{quote(found.account, safe='')}.{order.file_format}"
                self._warn(*await save_invoice(runtime, found, order.file_format, path, order.itemise))
            await self._mail(found)

        def fail(failure: Failure) -> None:
            say(f"rater: {failure.account}: {failure.error}")
            self.failed = True

        await for_each_invoice(runtime, order.month, work, fail)
        print_list(invoices, order.file_format == "json", self._mailed)

    async def _fetch(self, account: str, drain: bool, shown: "Invoice | None" = None) -> "Invoice":
        from rater.finance.invoices import close_invoice, find_invoice, show_invoice

        runtime, order = self._runtime, self._order
        if order.number:
            found = await find_invoice(runtime, account, order.number)
        elif order.close:
            from rater.finance.month_end import closing_warnings

            found = await close_invoice(
                runtime, account, order.month,
                early=order.early, first=order.first, drain=drain, dry_run=order.dry_run,
            )  # fmt: skip
            self._warn(*closing_warnings(found))
        else:
            found = shown or await show_invoice(runtime, account, order.month, drain=drain)
        if order.mail and not (found.number or order.close):
            raise ConflictError(f"{order.month} is open, and a draft is not mailed. Add --close.")
        if found.unrated:
            say(
                f"{found.account} has {found.unrated} unrated record(s), which are not in the total. "
                "`rater rerate` prices them."
            )
        return found

    async def _mail(self, found: "Invoice") -> None:
        if self._mailer is None:
            return
        mailed = await self._mailer.mail(found)
        self._mailed[found.number or found.account] = mailed.outcome
        self._warn(*mailed.warnings)
        say(f"Mail of {found.number or 'invoice'} for {found.account}: {mailed.outcome} ({mailed.detail}).")
        self.failed |= mailed.outcome in ("failed", "unconfirmed")

    def _warn(self, *warnings: str) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                say(f"Warning: {warning}")
