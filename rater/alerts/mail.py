"""Alerts by e-mail. Subjects are fixed words; what an account or a caller supplied stays in the body."""

import asyncio
import hashlib
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import format_datetime

import aiosmtplib

from rater.alerts.addresses import plain_address
from rater.alerts.channel import Channel, DeliveryError, UndeliverableError, network_failure, tls_context
from rater.alerts.kinds import TEST, TITLES, is_for_customer
from rater.alerts.settings import EmailSettings
from rater.ledger.entries import Alert
from rater.units.times import format_time, to_datetime

_QUIT_SECONDS = 1


class MailServer:
    def __init__(self, settings: EmailSettings) -> None:
        self.settings = settings
        self._tls = tls_context(settings.tls_ca_file, "[alerts.email]")

    async def send(self, alert: Alert, recipient: str, subject: str, text: str) -> None:
        sender = self.settings.sender
        message = EmailMessage()
        message["From"] = Address(self.settings.sender_name, addr_spec=sender)
        message["To"] = recipient
        message["Subject"] = subject
        message["Date"] = format_datetime(to_datetime(alert.at_us))
        # The same on a repeat, so that the mailbox can drop it.
        unique = hashlib.sha256(f"{alert.id} {recipient} {subject}".encode()).hexdigest()[:32]
        message["Message-ID"] = f"<{unique}@{sender.rpartition('@')[2]}>"
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(text, cte="quoted-printable")
        async with self.session() as client:
            await client.send_message(message, sender=sender, recipients=[recipient])

    @asynccontextmanager
    async def session(self) -> AsyncIterator[aiosmtplib.SMTP]:
        settings = self.settings
        client = aiosmtplib.SMTP(
            hostname=settings.host,
            port=settings.port,
            username=settings.username or None,
            password=settings.password or None,
            use_tls=settings.security == "tls",
            start_tls=settings.security == "starttls",  # true fails where it is not offered
            tls_context=self._tls,
            local_hostname=socket.gethostname(),
            timeout=None,
        )
        try:
            async with asyncio.timeout(settings.timeout_seconds):
                await client.connect()
                yield client
            # The mail is taken, whatever becomes of the goodbye.
            with suppress(aiosmtplib.SMTPException, OSError):
                await client.quit(timeout=_QUIT_SECONDS)
        except (aiosmtplib.SMTPException, OSError) as error:
            raise DeliveryError(f"{settings.host}:{settings.port}: {_failure(error)}") from error
        finally:
            client.close()


class _Mail(Channel):
    at_once = 2  # mail servers limit the connections of one client

    def __init__(self, server: MailServer) -> None:
        self.timeout_seconds = server.settings.timeout_seconds + _QUIT_SECONDS
        self._server = server

    async def probe(self) -> str:
        settings = self._server.settings
        async with self._server.session() as client:
            await client.noop()
        login = f", logged in as {settings.username}" if settings.username else ""
        return f"{settings.host}:{settings.port} answers (security: {settings.security}){login}"


class OperatorMail(_Mail):
    """One for each address, so that a full mailbox does not bring the others repeats."""

    label = "email"

    def __init__(self, server: MailServer, address: str) -> None:
        super().__init__(server)
        self.name = f"email:{address}"
        self._address = address

    def wants(self, alert: Alert) -> bool:
        kinds = self._server.settings.kinds
        return not kinds or alert.kind in (*kinds, TEST)

    async def send(self, alert: Alert) -> None:
        facts = {"account": alert.account, "line": alert.line, "time": format_time(alert.at_us)}
        facts |= {**alert.details, "alert": alert.id}
        lines = [alert.message, "", *(f"{name}: {value}" for name, value in facts.items() if value)]
        subject = f"[rater] {TITLES.get(alert.kind, 'Alert')}"
        await self._server.send(alert, self._address, subject, "\n".join(lines))


class CustomerMail(_Mail):
    name = label = "customer-email"

    def wants(self, alert: Alert) -> bool:
        return alert.kind in self._server.settings.customer_kinds and is_for_customer(alert)

    async def send(self, alert: Alert) -> None:
        address = plain_address(alert.email)
        if address is None:
            raise UndeliverableError("the account's e-mail address is not a plain address")
        try:
            await self._server.send(alert, address, TITLES[alert.kind], alert.message)
        except DeliveryError as error:
            if _is_bad_mailbox(error.__cause__):
                raise UndeliverableError(str(error)) from None
            raise


def _is_bad_mailbox(error: BaseException | None) -> bool:
    """Refusals by policy (5.7.x), such as a denied relay, are ours to mend, and so worth repeating."""
    if not isinstance(error, aiosmtplib.SMTPRecipientsRefused):
        return False
    refusal = error.recipients[0]
    return refusal.code in (501, 550, 551, 553) and not refusal.message.startswith("5.7.")


def _failure(error: Exception) -> str:
    if isinstance(error, aiosmtplib.SMTPRecipientsRefused):
        error = error.recipients[0]
    if isinstance(error, aiosmtplib.SMTPResponseException):
        return f"it answered {error.code} {error.message[:200]!r}"
    if isinstance(error.__cause__, OSError):
        return network_failure(error.__cause__)
    if isinstance(error, OSError) and not isinstance(error, aiosmtplib.SMTPException):
        return network_failure(error)
    return str(error)[:200].rstrip(".")
