"""Showing and closing invoices, against the archive. Every method blocks."""

from collections.abc import Iterator
from datetime import timedelta
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from rater.billing.credit_notes import credit_note
from rater.billing.draft import Funds, coverage_of, draft_invoice
from rater.billing.fees import plan_of_month
from rater.billing.holders import Plans
from rater.billing.invoice import Invoice, Taken, decode_invoice, encode_invoice
from rater.billing.months import Month
from rater.billing.settings import BillingSettings, InvoiceSettings
from rater.billing.standing import Standing
from rater.billing.unbilled import follows
from rater.billing.usage import Charge, charges
from rater.errors import ConflictError, NotFoundError
from rater.ledger.account import Account
from rater.ledger.history import Change, new_change
from rater.records.archive import Archive
from rater.records.search import CdrFilter
from rater.units.money import format_amount
from rater.units.times import to_datetime


class SkippedMonthError(NotFoundError):
    """The month has no invoice and can get none, as a later one is closed or the account is erased."""


class OutdatedFundsError(ConflictError):
    """The archive has a document that the wallet had not booked. Catch up, and try again."""


class Invoicing:
    def __init__(
        self, archive: Archive, plans: Plans, issuer: InvoiceSettings, billing: BillingSettings | None = None
    ) -> None:
        self._archive = archive
        self._plans = plans
        self._issuer = issuer
        self._billing = billing or BillingSettings()

    def documents(self, account: str | None = None, month: Month | None = None) -> list[Invoice]:
        """Closed invoices, each followed by its credit notes."""
        bodies = self._archive.invoices.find(account, month and str(month))
        return [decode_invoice(body) for body in bodies]

    def closed(self, account: str | None = None, month: Month | None = None) -> list[Invoice]:
        return [each for each in self.documents(account, month) if not each.credits]

    def show(self, account: Account, month: Month, funds: Funds | None = None) -> Invoice:
        """The closed invoice, or else a draft. Only that needs the earlier invoices."""
        if funds and str(month) <= funds.standing.last_invoiced:
            for invoice in self.closed(account.name, month):
                return invoice
        return self._invoice(account, month, self.documents(account.name), funds)

    def close(
        self,
        account: Account,
        month: Month,
        now_us: int,
        funds: Funds | None = None,
        *,
        early: bool = False,
        first: bool = False,
        dry_run: bool = False,
    ) -> Invoice:
        """Number and freeze a month. Closing it again gives the same invoice.

        `early` allows a month that is not over. `first` says that earlier months were billed elsewhere.
        `dry_run` makes the same checks, and gives the draft.
        """
        while True:
            documents = self.documents(account.name)
            closed = [each for each in documents if not each.credits]
            draft = self._invoice(account, month, documents, funds)
            if draft.number:
                return draft
            if now_us < draft.coverage.start_us:
                raise ConflictError(f"{month} has not begun, so it cannot be closed.")
            if now_us < draft.coverage.end_us and not early:
                raise ConflictError(
                    f"{month} is not over. --early (`early` in the API) closes it; the rest is billed next."
                )
            if closed or not first:
                self._check_nothing_is_skipped(account, draft, closed)
            if dry_run:
                return draft
            if draft.taken and not closed:
                draft.taken = replace(draft.taken, elsewhere_nanos=self._debited_before(draft))
            self._store(draft, draft.month, len(documents), now_us)

    def credit(
        self, account: str, number: str, nanos: int | None, reason: str, reference: str, now_us: int
    ) -> Invoice:
        """Number a credit note for so much of an invoice, tax included, or for all that is left of it."""
        while True:
            documents = self.documents(account)
            invoice = next((each for each in documents if each.number == number and not each.credits), None)
            if invoice is None:
                raise NotFoundError(
                    f"{account} has no invoice {number[:60]!r}. `rater invoice --list` shows them."
                )
            notes = [each for each in documents if each.credits == number]
            if repeat := next((each for each in notes if each.reference == reference), None):
                if nanos not in (None, -repeat.totals.total_nanos):
                    raise ConflictError(f"the reference {reference!r} was used before, with another amount.")
                return repeat
            note = replace(
                credit_note(invoice, notes, nanos, reason), issuer=self._issuer, reference=reference
            )
            self._store(note, f"{invoice.month}#{len(notes) + 1:03}", len(documents), now_us)

    def taken(self, invoice: Invoice, is_first: bool) -> Taken:
        """Release 1 did not note it, and had debited usage and bought bundles only."""
        return invoice.taken or Taken(
            amount_nanos=sum(item.amount_nanos for item in invoice.items if item.from_balance),
            from_credit_nanos=invoice.totals.paid_nanos if invoice.prepaid else None,
            elsewhere_nanos=self._debited_before(invoice) if is_first else 0,
        )

    def _debited_before(self, first: Invoice) -> int:
        earlier = CdrFilter(account=first.account, to_us=first.coverage.start_us)
        cdrs = self._archive.cdrs(earlier, first.coverage.as_of)
        bought = [item for item in first.assumed if item.from_balance and not item.prepaid_fee]
        fees = first.taken.fees if first.taken else {}
        return (
            sum((cdr.amount_nanos or 0) + cdr.tax_nanos for cdr in cdrs)
            + sum(item.amount_nanos + item.tax_nanos for item in bought)
            + sum(sum(pair) for month, pair in fees.items() if month < first.month)
        )

    def charges(self, invoice: Invoice) -> Iterator[Charge]:
        """The itemisation, the same at any later time."""
        return charges(self._archive, invoice.account, invoice.currency, invoice.coverage)

    def _invoice(
        self, account: Account, month: Month, documents: list[Invoice], funds: Funds | None
    ) -> Invoice:
        closed = [each for each in documents if not each.credits]
        for invoice in closed:
            if invoice.month == str(month):
                return invoice
        if account.erased_us:
            raise SkippedMonthError(f"account {account.name!r} is erased, and has no invoice for {month}.")
        if closed and str(month) < closed[-1].month:
            raise SkippedMonthError(
                f"account {account.name!r} has no invoice for {month}, and {closed[-1].month} is closed. "
                f"Whatever is still due goes on {Month.parse(closed[-1].month).plus(1)}."
            )
        if funds and funds.standing.documents < len(documents):
            raise OutdatedFundsError(f"an invoice of {account.name!r} was closed meanwhile. Try again.")
        coverage = coverage_of(account, self._plans, month, closed, self._archive.last_seq())
        billed = charges(self._archive, account.name, account.currency, coverage)
        return draft_invoice(
            account,
            self._plans,
            month,
            closed=closed,
            coverage=coverage,
            charges=billed,
            issuer=self._issuer,
            billing=self._billing,
            funds=funds or Funds(Standing()),
        )

    def _check_nothing_is_skipped(self, account: Account, draft: Invoice, closed: list[Invoice]) -> None:
        """Months close in order, but those with nothing to bill need no invoice."""
        month, coverage = Month.parse(draft.month), draft.coverage
        if follows(month, closed):
            return
        zone = plan_of_month(account, self._plans, month).zone
        last = closed[-1].coverage if closed else None
        unbilled = [Month.parse(item.month) for item in draft.assumed if item.amount_nanos]
        from_us = last.end_us if last else None
        between = CdrFilter(account=account.name, from_us=from_us, to_us=coverage.start_us)
        if cdr := next(self._archive.cdrs(between, coverage.as_of), None):
            unbilled.append(Month.at(cdr.answer_us, zone))
        if last:
            late = replace(coverage, start_us=last.end_us, end_us=last.end_us, since=last.as_of)
            if unbilled or any(charges(self._archive, account.name, account.currency, late)):
                next_open = Month.parse(closed[-1].month).plus(1)
                raise ConflictError(f"account {account.name!r} has {next_open} open. Close months in order.")
        elif unbilled:
            raise ConflictError(
                f"account {account.name!r} has something to bill for {min(unbilled)}. Close that month, "
                f"or close {month} with --first (`first` in the API) if that was billed elsewhere."
            )

    def _store(self, draft: Invoice, key: str, earlier: int, now_us: int) -> None:
        issued = to_datetime(now_us, ZoneInfo(draft.zone)).date()
        series = self._issuer.number_prefix.replace("{year}", str(issued.year))
        dated = replace(draft, issued=issued, pay_by=issued + timedelta(self._issuer.payment_days))

        def numbered(serial: int) -> bytes:
            return encode_invoice(replace(dated, number=f"{series}{serial:05}"))

        def change(serial: int) -> Change:
            after = {"month": draft.month, "total": format_amount(draft.totals.total_nanos, draft.places)}
            after |= {"credits": draft.credits} if draft.credits else {"state": "closed"}
            action, before = (
                ("invoice.credit", {}) if draft.credits else ("invoice.close", {"state": "draft"})
            )
            return new_change(action, f"{series}{serial:05}", before, after, draft.account)

        self._archive.invoices.add(draft.account, key, series, earlier, numbered, change)
