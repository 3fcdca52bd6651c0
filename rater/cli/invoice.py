"""`rater invoice`: showing, closing and listing invoices."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from rater.cli.output import print_json, print_table, say
from rater.errors import FieldError, RaterError, StoreDownError

if TYPE_CHECKING:
    from rater.billing.invoice import Invoice
    from rater.runtime.runtime import Runtime

_FORMATS = ("json", "csv", "html")


def register(app: typer.Typer) -> None:
    app.command("invoice")(invoice)


@dataclass
class _Order:
    month: str
    file_format: str  # empty for a summary in words
    close: bool
    early: bool
    first: bool


def invoice(
    account: Annotated[str | None, typer.Argument(help="Leave it out with --all or --list.")] = None,
    month: Annotated[str | None, typer.Option(help="Like 2026-03.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="JSON, with the calls.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="CSV, with the calls.")] = False,
    as_html: Annotated[bool, typer.Option("--html", help="A page to print or save as PDF.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write to this file; with --all, a folder.")] = None,
    close: Annotated[bool, typer.Option("--close", help="Number and freeze it. This is final.")] = False,
    early: Annotated[bool, typer.Option("--early", help="Close a month that is not over.")] = False,
    first: Annotated[bool, typer.Option("--first", help="Earlier months were billed elsewhere.")] = False,
    everyone: Annotated[bool, typer.Option("--all", help="Every account with something to bill.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="List the closed invoices.")] = False,
) -> None:
    """Show or close an account's invoice for a month."""
    from rater.billing.months import Month
    from rater.cli.session import with_runtime
    from rater.finance.invoices import list_invoices

    chosen = [name for name, flag in zip(_FORMATS, (as_json, as_csv, as_html), strict=True) if flag]
    if len(chosen) > 1:
        raise RaterError("give only one of --json, --csv and --html.")
    if (early or first) and not close:
        raise RaterError("--early and --first go with --close.")
    if listing:
        if close or everyone or out or as_csv or as_html:
            raise RaterError("--list takes only an account, --month and --json.")
        _print_list(with_runtime(lambda runtime: list_invoices(runtime, account, month)), as_json)
        return
    if month is None:
        raise FieldError("--month", "is missing. Write it like --month 2026-03.")
    if everyone == (account is not None):
        raise RaterError("give either an account or --all.")
    if everyone and not out and (as_csv or as_html):
        raise FieldError("--out", "is missing. With --all, name a folder for the files.")

    if out and not chosen:
        chosen = [suffix if (suffix := out.suffix[1:].lower()) in _FORMATS and not everyone else "html"]
    order = _Order(str(Month.parse(month)), "".join(chosen), close, early, first)
    if account is not None:
        with_runtime(lambda runtime: _one(runtime, account, order, out))
    elif with_runtime(lambda runtime: _all(runtime, order, out)):
        raise typer.Exit(1)


async def _fetch(runtime: "Runtime", account: str, order: _Order, drain: bool = True) -> "Invoice":
    from rater.finance.invoices import close_invoice, show_invoice

    if not order.close:
        return await show_invoice(runtime, account, order.month, drain=drain)
    return await close_invoice(
        runtime, account, order.month, early=order.early, first=order.first, drain=drain
    )


async def _one(runtime: "Runtime", account: str, order: _Order, out: Path | None) -> None:
    from rater.finance.invoices import print_invoice

    if out and (out.is_dir() or not out.parent.is_dir()):
        raise FieldError("--out", f"{out} must be a file in a folder that exists.")
    found = await _fetch(runtime, account, order)
    if out:
        await _save(runtime, found, order.file_format, out)
        say(f"Wrote {out}.")
    elif order.file_format:
        await print_invoice(runtime, found, order.file_format, sys.stdout)
    else:
        _print_summary(found)
    _warn_of_unrated(found)


async def _all(runtime: "Runtime", order: _Order, folder: Path | None) -> bool:
    """Returns whether any account failed. One that does costs no other."""
    from rater.billing.invoicing import SkippedMonthError
    from rater.finance.invoices import show_invoice

    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    await runtime.exporter.drain()
    invoices, failed = [], False
    for account in sorted(await runtime.ledger.names()):
        try:
            found = await show_invoice(runtime, account, order.month, drain=False)
            if not (found.number or found.unrated or any(item.is_shown for item in found.items)):
                continue
            if order.close:
                found = await _fetch(runtime, account, order, drain=False)
        except SkippedMonthError:
            continue
        except StoreDownError:
            raise
        except RaterError as error:
            say(f"rater: {account}: {error}")
            failed = True
            continue
        if folder:
            name = f"{order.month}-{quote(account, safe='')}.{order.file_format}"
            await _save(runtime, found, order.file_format, folder / name)
        _warn_of_unrated(found)
        invoices.append(found)
    _print_list(invoices, order.file_format == "json")
    return failed


async def _save(runtime: "Runtime", found: "Invoice", file_format: str, path: Path) -> None:
    from rater.finance.invoices import print_invoice

    with path.open("w", encoding="utf-8", newline="") as file:
        await print_invoice(runtime, found, file_format, file)


def _warn_of_unrated(found: "Invoice") -> None:
    if found.unrated:
        say(
            f"{found.account} has {found.unrated} unrated record(s), which are not in the total. "
            "`rater rerate` prices them."
        )


def _print_list(invoices: "list[Invoice]", as_json: bool) -> None:
    from rater.billing.documents import invoice_object

    shown = [invoice_object(found) for found in invoices]
    if as_json:
        print_json(shown)
    elif shown:
        columns = ["month", "account", "total", "currency"]
        rows = ([one["number"] or "open", *(one[column] for column in columns)] for one in shown)
        print_table(["number", *columns], rows, numbers=["total"])
    else:
        say("There are no invoices.")


def _print_summary(found: "Invoice") -> None:
    from rater.billing.documents import invoice_object

    shown = invoice_object(found)
    title = f"Invoice {found.number} of {found.issued}" if found.number else "Draft invoice"
    basis = "include" if found.prices_include_vat else "exclude"
    print(f"{title} for {found.account}, {found.month}. Items {basis} VAT.\n")
    columns = ["month", "line", "description", "quantity"]
    rows = [[*(item[column] for column in columns), item["amount"]] for item in shown["items"]]
    totals = {"rounding": "Rounding"} if found.totals.rounding_nanos else {}
    totals |= {"net": "Net", "vat": f"VAT {found.vat_percent}%", "total": "Total"}
    if found.prepaid:
        totals |= {"paid": "Already paid from credit", "due": "Still to pay"}
    rows += [["", "", label, "", shown[key]] for key, label in totals.items()]
    print_table([*columns, found.currency], rows, numbers=["quantity", found.currency])
