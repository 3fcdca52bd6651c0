"""Payments and what is owed: `rater account topup` and its kin, `owed`, `credit-note` and `post-fees`."""

from typing import Annotated

import msgspec
import typer

from rater.billing.settings import BillingSettings
from rater.cli.output import AsJson, print_json, print_table, say
from rater.cli.session import with_runtime
from rater.errors import FieldError
from rater.finance import payments, receivables
from rater.finance.payments import Payment
from rater.units.money import format_amount

Name = Annotated[str, typer.Argument(help="The account.")]
Reference = Annotated[
    str, typer.Option("--reference", "--ref", help="Such as a payment id. Makes a repeat harmless.")
]
Note = Annotated[str, typer.Option(help="For the journal.")]
Words = Annotated[str, typer.Option("--note", help="What the invoice calls it.")]
# So that -5.00 is an amount, not an option.
_SIGNED = {"ignore_unknown_options": True}


def _tell(name: str, payment: Payment) -> None:
    if payment.repeated:
        say("That was booked before, so nothing changed.")
    print(f"{name}: balance {format_amount(payment.balance_nanos)}")


def topup(
    name: Name,
    amount: str,
    reference: Reference = "",
    note: Note = "",
    invoice: Annotated[
        str, typer.Option(metavar="NUMBER", help="The invoice that it pays. Default: the oldest.")
    ] = "",
) -> None:
    """Book a payment into an account."""
    _tell(
        name, with_runtime(lambda runtime: payments.top_up(runtime, name, amount, reference, note, invoice))
    )


def adjust(name: Name, amount: str, reference: Reference = "", note: Note = "") -> None:
    """Correct what was paid in, up or down, as for a refund. It is on no invoice."""
    _tell(name, with_runtime(lambda runtime: payments.adjust(runtime, name, amount, reference, note)))


def reverse(
    name: Name,
    payment: Annotated[str, typer.Argument(help="Its reference, or its entry in the journal, like '#12'.")],
    note: Note = "",
) -> None:
    """Take back a wrong or bounced payment. The invoices that it paid are open again."""
    _tell(name, with_runtime(lambda runtime: payments.reverse(runtime, name, payment, note)))


def charge(name: Name, amount: str, note: Words = "", reference: Reference = "") -> None:
    """Put a one-off charge on the balance and the next invoice. It is taxed as the plan's prices are."""
    _tell(name, with_runtime(lambda runtime: payments.charge(runtime, name, amount, reference, note)))


def credit(name: Name, amount: str, note: Words = "", reference: Reference = "") -> None:
    """Put a goodwill credit on the balance and the next invoice. It is taxed as the plan's prices are."""
    _tell(name, with_runtime(lambda runtime: payments.credit(runtime, name, amount, reference, note)))


def add_payment_commands(group: typer.Typer) -> None:
    for command in (topup, adjust, reverse, charge, credit):
        group.command(context_settings=_SIGNED)(command)


def owed(as_json: AsJson = False) -> None:
    """List who owes what of closed invoices, by the days past the due date."""
    found = with_runtime(receivables.debtors)
    if as_json:
        print_json({"accounts": found})
    elif not found:
        say("No closed invoice is unpaid.")
    else:
        ages = ["Owed", "Not yet due", "1-30 days", "31-60", "61-90", "Older"]
        rows = [
            [
                each.account, each.currency, each.owed, each.not_yet_due, each.days_1_to_30,
                each.days_31_to_60, each.days_61_to_90, each.older,
                " ".join(invoice.number for invoice in each.invoices),
            ]
            for each in found
        ]  # fmt: skip
        print_table(["Account", "Currency", *ages, "Invoices"], rows, numbers=ages)


def credit_note(
    name: Name,
    invoice: Annotated[str, typer.Argument(help="The number of the invoice that is wrong.")],
    amount: Annotated[str, typer.Option(help="With tax. Default: all of the invoice.")] = "",
    reason: Annotated[str, typer.Option(help="Printed on the credit note.")] = "",
    reference: Reference = "",
) -> None:
    """Issue a numbered credit note for a closed invoice. This is final."""
    from rater.finance.invoices import credit_invoice

    note = with_runtime(lambda runtime: credit_invoice(runtime, name, invoice, amount, reason, reference))
    total = format_amount(-note.totals.total_nanos, note.places)
    print(f"Credit note {note.number} takes {total} {note.currency} off invoice {invoice}.")


def post_fees(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Required: only the setting switches it on.")
    ] = False,
    first: Annotated[
        str, typer.Option("--from", metavar="MONTH", help="Like 2027-01, or always.")
    ] = "always",
    as_json: AsJson = False,
) -> None:
    """Show each account's balance as it would be with [billing] post_fees_from set. Changes nothing."""
    if not dry_run:
        raise FieldError(
            "--dry-run", "is missing. To switch fees on, set [billing] post_fees_from in the settings."
        )
    try:
        billing = msgspec.convert({"post_fees_from": first or "?"}, BillingSettings)
    except msgspec.ValidationError:
        raise FieldError(
            "--from", f"{first[:40]!r} is not a month. Write it like 2027-01, or always."
        ) from None
    found = with_runtime(lambda runtime: receivables.try_switching(runtime, billing))
    if as_json:
        print_json({"accounts": found})
        return
    amounts = [
        "Balance now",
        "Balance after",
        "Available after",
        "Fees accrued",
        "Fees waiting",
        "Owed",
        "Assumed paid",
    ]
    print_table(["Account", "Currency", *amounts], map(msgspec.structs.astuple, found), numbers=amounts)
    say(f'Nothing was changed. To switch, put post_fees_from = "{first}" under [billing] in the settings.')


def register(app: typer.Typer) -> None:
    app.command()(owed)
    app.command("credit-note")(credit_note)
    app.command("post-fees")(post_fees)
