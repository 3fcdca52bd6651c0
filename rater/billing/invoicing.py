"""Showing and closing invoices, against the archive. Every method blocks."""

from collections.abc import Iterator
from datetime import timedelta

from msgspec.structs import replace

from rater.billing.draft import coverage_of, draft_invoice, follows
from rater.billing.fees import plan_of_month
from rater.billing.holders import Plans
from rater.billing.invoice import Invoice, decode_invoice, encode_invoice
from rater.billing.months import Month
from rater.billing.settings import InvoiceSettings
from rater.billing.usage import Charge, charges
from rater.errors import ConflictError, NotFoundError
from rater.ledger.account import Account
from rater.records.archive import Archive
from rater.records.search import CdrFilter
from rater.units.times import to_datetime


class SkippedMonthError(NotFoundError):
    """The month has no invoice and can get none, as a later one is closed."""


class Invoicing:
    def __init__(self, archive: Archive, plans: Plans, issuer: InvoiceSettings) -> None:
        self._archive = archive
        self._plans = plans
        self._issuer = issuer

    def closed(self, account: str | None = None, month: Month | None = None) -> list[Invoice]:
        bodies = self._archive.invoices.find(account, month and str(month))
        return [decode_invoice(body) for body in bodies]

    def show(self, account: Account, month: Month) -> Invoice:
        """The closed invoice, or else a draft."""
        return self._invoice(account, month, self.closed(account.name))

    def close(
        self, account: Account, month: Month, now_us: int, *, early: bool = False, first: bool = False
    ) -> Invoice:
        """Number and freeze a month. Closing it again gives the same invoice.

        `early` allows a month that is not over. `first` says that earlier months were billed elsewhere.
        """
        while True:
            closed = self.closed(account.name)
            draft = self._invoice(account, month, closed)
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
            self._store(account, draft, len(closed), now_us)

    def charges(self, invoice: Invoice) -> Iterator[Charge]:
        """The itemisation, the same at any later time."""
        return charges(self._archive, invoice.account, invoice.currency, invoice.coverage)

    def _invoice(self, account: Account, month: Month, closed: list[Invoice]) -> Invoice:
        for invoice in closed:
            if invoice.month == str(month):
                return invoice
        if closed and str(month) < closed[-1].month:
            raise SkippedMonthError(
                f"account {account.name!r} has no invoice for {month}, and {closed[-1].month} is closed. "
                f"Whatever is still due goes on {Month.parse(closed[-1].month).plus(1)}."
            )
        coverage = coverage_of(account, self._plans, month, closed, self._archive.last_seq())
        billed = charges(self._archive, account.name, account.currency, coverage)
        return draft_invoice(
            account, self._plans, month, closed=closed, coverage=coverage, charges=billed, issuer=self._issuer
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

    def _store(self, account: Account, draft: Invoice, earlier: int, now_us: int) -> None:
        zone = plan_of_month(account, self._plans, Month.parse(draft.month)).zone
        issued = to_datetime(now_us, zone).date()
        series = self._issuer.number_prefix.replace("{year}", str(issued.year))
        dated = replace(draft, issued=issued, pay_by=issued + timedelta(self._issuer.payment_days))

        def numbered(serial: int) -> bytes:
            return encode_invoice(replace(dated, number=f"{series}{serial:05}"))

        self._archive.invoices.add(account.name, draft.month, series, earlier, numbered)
