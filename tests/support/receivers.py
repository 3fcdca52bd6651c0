"""Real HTTP and SMTP servers on loopback, which keep what they are sent."""

import asyncio
import email
import email.policy
import ssl
from contextlib import asynccontextmanager
from types import SimpleNamespace

import trustme
from aiohttp import web
from aiosmtpd.smtp import SMTP, AuthResult

from rater.alerts.settings import EmailSettings, WebhookSettings

WEBHOOK_SECRET = "whsec_dGVzdC1vbmx5LXRlc3Qtb25seS10ZXN0LW9ubHk="


def certified(folder):
    """A server's TLS context, and the file of the authority that vouches for it."""
    authority = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(folder / "ca.pem")
    return context, str(folder / "ca.pem")


class WebReceiver:
    def __init__(self):
        self.url = ""
        self.requests = []
        self.statuses = []  # for the next requests; then 204
        self.answering = asyncio.Event()
        self.answering.set()

    def settings(self, **changes):
        return WebhookSettings(**{"url": self.url, "secret": WEBHOOK_SECRET, **changes})

    def ids(self):
        return [request.headers["webhook-id"] for request in self.requests]

    async def handle(self, request):
        body = await request.read()
        self.requests.append(SimpleNamespace(path=request.path, headers=dict(request.headers), body=body))
        await self.answering.wait()
        return web.Response(
            status=self.statuses.pop(0) if self.statuses else 204, headers={"Location": "/to"}
        )


@asynccontextmanager
async def web_receiver(tls=None):
    receiver, app = WebReceiver(), web.Application()
    app.router.add_route("*", "/{path:.*}", receiver.handle)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    receiver.url = f"{'https' if tls else 'http'}://127.0.0.1:{runner.addresses[0][1]}/hook/path-secret"
    try:
        yield receiver
    finally:
        receiver.answering.set()
        await runner.cleanup()


class MailReceiver:
    def __init__(self, security):
        self.security = security
        self.port = 0
        self.mails = []
        self.refusals = {}  # address -> the reply to RCPT

    def settings(self, **changes):
        usual = {"host": "127.0.0.1", "port": self.port, "security": self.security}
        return EmailSettings(**{**usual, "sender": "rater@example.com", "to": ["ops@example.com"], **changes})

    def sent_to(self, address):
        return [mail.message for mail in self.mails if address in mail.recipients]

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.refusals:
            return self.refusals[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        encrypted = server.transport.get_extra_info("ssl_object") is not None
        self.mails.append(
            SimpleNamespace(
                recipients=envelope.rcpt_tos, message=message, login=session.auth_data, encrypted=encrypted
            )
        )
        return "250 OK"


def _check_login(server, session, envelope, mechanism, given):
    return AuthResult(success=given.password == b"test-only", handled=False, auth_data=given.login)


@asynccontextmanager
async def mail_receiver(security="none", tls=None):
    receiver = MailReceiver(security)
    server = await asyncio.get_running_loop().create_server(
        lambda: SMTP(
            receiver,
            hostname="mail.test",
            tls_context=tls if security == "starttls" else None,
            authenticator=_check_login,
            auth_require_tls=security != "tls",  # it knows only of STARTTLS
        ),
        "127.0.0.1",
        0,
        ssl=tls if security == "tls" else None,
    )
    receiver.port = server.sockets[0].getsockname()[1]
    try:
        yield receiver
    finally:
        server.close()
