"""Mailing closed invoices to customers, each once.

SMTP cannot be asked whether a mail arrived. So a run claims the invoice just before it hands the mail over,
and notes the server's answer. A claim with no answer is left for the operator to decide on.
"""

import asyncio
import hashlib
import re
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import format_datetime
from typing import Literal, NamedTuple

import aiosmtplib

from rater.accounts.accounts import get_account
from rater.alerts.addresses import plain_address
from rater.alerts.channel import DeliveryError
from rater.alerts.mail import MailServer
from rater.billing.invoice import Invoice
from rater.billing.settings import Itemise
from rater.billing.summary import Summary
from rater.errors import RaterError
from rater.finance.invoice_files import make_pdf
from rater.ledger.history import Values, leave_change, new_change
from rater.records.mailings import Mailing
from rater.runtime.runtime import Runtime
from rater.units.times import SECOND_US, format_time, now_us, to_datetime

_POLL_SECONDS = 0.1
_SPARE_SECONDS = 2


class Mailed(NamedTuple):
    outcome: Literal["sent", "would send", "sent before", "no address", "failed", "unconfirmed"]
    detail: str
    warnings: tuple[str, ...] = ()


class InvoiceMailer:
    def __init__(
        self, runtime: Runtime, itemise: Itemise | None = None, *, dry_run: bool = False, again: bool = False
    ) -> None:
        if runtime.settings.alerts.email is None:
            raise RaterError(
                "there is no mail server to send invoices through. Add [alerts.email] to the settings."
            )
        self._server = MailServer(runtime.settings.alerts.email)
        self._runtime, self._itemise, self._dry_run, self._again = runtime, itemise, dry_run, again
        self._mailings = runtime.archive.mailings
        self._down = ""  # why the server could not be reached; the other invoices need not wait for it too

    async def mail(self, invoice: Invoice) -> Mailed:
        """To the account's address of today, so that a wrong one can be mended."""
        while True:
            before = await self._settled(invoice.number)
            if before.state == "sent" and not self._again:
                return Mailed("sent before", format_time(before.at_us))
            if before.state == "sending" and not self._again:
                return _unconfirmed(
                    invoice, f"a run was cut off while sending it at {format_time(before.at_us)}"
                )
            email = (await get_account(self._runtime, invoice.account)).email
            if not email:
                return Mailed("no address", "the account has no e-mail address")
            if (recipient := plain_address(email)) is None:
                return Mailed("failed", f"{email!r} is not a plain e-mail address")
            if self._dry_run:
                return Mailed("would send", recipient)
            if self._down:
                return Mailed("failed", self._down)
            pdf = await make_pdf(self._runtime, invoice, self._itemise)
            if mailed := await self._send(invoice, recipient, pdf.content, before):
                if mailed.outcome != "failed":
                    was: Values = {"state": before.state} if before.state else {}
                    change = new_change(
                        "invoice.mail", invoice.number, was, {"state": mailed.outcome}, invoice.account
                    )
                    await asyncio.to_thread(leave_change, self._runtime.settings.data_dir, change)
                return mailed._replace(warnings=tuple(pdf.warnings))

    async def _settled(self, number: str) -> Mailing:
        """Waits while another run may still be sending it."""
        longest_us = (self._server.settings.timeout_seconds + _SPARE_SECONDS) * SECOND_US
        while True:
            mailing = await asyncio.to_thread(self._mailings.get, number)
            if mailing.state != "sending" or abs(now_us() - mailing.at_us) > longest_us:
                return mailing
            await asyncio.sleep(_POLL_SECONDS)

    async def _send(self, invoice: Invoice, recipient: str, pdf: bytes, before: Mailing) -> Mailed | None:
        """None if another run got there first."""

        async def change(old: Mailing, new: Mailing) -> bool:
            return await asyncio.to_thread(self._mailings.change, invoice.number, old, new)

        content = self._message(invoice, recipient, pdf).as_bytes()
        connected, claim = False, None
        try:
            async with self._server.session() as client:
                connected = True
                await client.mail(self._server.settings.sender)
                await client.rcpt(recipient)
                claim = Mailing("sending", now_us())
                if not await change(before, claim):
                    return None
                await client.data(content)
        except DeliveryError as error:
            if not connected:
                self._down = str(error)
            if claim:
                refusal = error.__cause__
                if not (isinstance(refusal, aiosmtplib.SMTPDataError) and refusal.code >= 400):
                    return _unconfirmed(invoice, str(error))
                await change(claim, before)
            return Mailed("failed", str(error))
        await change(claim, Mailing("sent", now_us()))
        return Mailed("sent", recipient)

    def _message(self, invoice: Invoice, recipient: str, pdf: bytes) -> EmailMessage:
        settings, summary = self._server.settings, Summary(invoice)
        issuer = " ".join(invoice.issuer.name.split())
        title = f"{summary.title} {invoice.number}"
        message = EmailMessage()
        message["From"] = Address(settings.sender_name or issuer, addr_spec=settings.sender)
        message["To"] = recipient
        if reply_to := plain_address(invoice.issuer.email):
            message["Reply-To"] = reply_to
        message["Subject"] = f"{title} for {summary.month_name}"
        message["Date"] = format_datetime(to_datetime(now_us()))
        # A mailbox drops a mail whose id it has seen, so one that is sent again on purpose gets a new one.
        facts = f"{invoice.number} {invoice.issued} {recipient} {now_us() if self._again else ''}"
        unique = hashlib.sha256(facts.encode()).hexdigest()[:32]
        message["Message-ID"] = f"<{unique}@{settings.sender.rpartition('@')[2]}>"
        message["Auto-Submitted"] = "auto-generated"
        paragraphs = [
            f"Dear {summary.customer_name},",
            f"{title} for {summary.month_name} is attached.",
            "\n".join(f"{label}: {value}" for label, value in summary.headline),
            *summary.notes,
            issuer,
        ]
        message.set_content("\n\n".join(paragraphs), cte="quoted-printable")
        name = re.sub(r"[^\w.-]", "-", title)
        message.add_attachment(pdf, maintype="application", subtype="pdf", filename=f"{name}.pdf")
        return message


def _unconfirmed(invoice: Invoice, cause: str) -> Mailed:
    command = f"rater invoice {invoice.account} --number {invoice.number} --mail --again"
    return Mailed("unconfirmed", f"{cause}. If the mail server's log does not show it, run `{command}`")
