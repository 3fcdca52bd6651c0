"""Invoices as tables in the terminal."""

from textwrap import shorten
from typing import TYPE_CHECKING

from rater.cli.output import print_json, print_table, say

if TYPE_CHECKING:
    from rater.billing.invoice import Invoice
    from rater.billing.summary import Row


def print_list(invoices: "list[Invoice]", as_json: bool, mailed: dict[str, str] | None = None) -> None:
    """`mailed` has what became of each mail, by the invoice's number, or by the account of a draft."""
    from rater.billing.documents import invoice_object

    shown = [invoice_object(found) for found in invoices]
    for one in shown if mailed else ():
        one["mail"] = (mailed or {}).get(one["number"] or one["account"])
    if as_json:
        print_json(shown)
    elif shown:
        columns = ["month", "account", "total", "currency", "state", "paid", "due", *["mail"] * bool(mailed)]
        for one in shown:
            if one["credits"]:
                one |= {"state": f"credits {one['credits']}", "paid": None, "due": None}
        rows = ([one["number"] or "open", *(one[column] for column in columns)] for one in shown)
        print_table(["number", *columns], rows, numbers=["total", "paid", "due"])
    else:
        say("There are no invoices.")


def print_summary(invoice: "Invoice") -> None:
    from rater.billing.summary import Summary

    summary = Summary(invoice)
    title = f"{summary.title} {invoice.number} of {invoice.issued}" if invoice.number else summary.title
    state = f" It is {invoice.state}." if invoice.state and not invoice.credits else ""
    print(f"{title} for {invoice.account}, {invoice.month}.{state}")
    if customer := ", ".join(filter(None, [invoice.legal_name, *summary.customer])):
        print(f"Billed to {customer}.")
    print()
    rows = [[row.period, row.description, _detail(row), *summary.figures(row)] for row in summary.rows]
    rows += [["", total.label, "", "", "", total.amount] for total in summary.totals]
    figures = ["quantity", "price", summary.basis]
    print_table(["period", "description", "details", *figures], rows, numbers=figures)
    if summary.notes:
        print("", *summary.notes, sep="\n")


def _detail(row: "Row") -> str:
    return row.detail if row.kind == "usage" else shorten(row.detail, 40, placeholder=" ...")
