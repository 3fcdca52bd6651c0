"""Alerts by HTTP POST, signed as the Standard Webhooks specification has it."""

import asyncio
import base64
import hmac
import time

import aiohttp
import msgspec
from yarl import URL

from rater.alerts.channel import Channel, DeliveryError, network_failure, tls_context
from rater.alerts.kinds import TEST
from rater.alerts.settings import WebhookSettings
from rater.errors import RaterError
from rater.ledger.entries import Alert
from rater.machine.hosts import is_host
from rater.units.times import format_time

_BASE64_PREFIX = "whsec_"


def signature(key: bytes, message_id: str, timestamp: str, body: bytes) -> str:
    digest = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return "v1," + base64.b64encode(digest).decode()


def payload(alert: Alert) -> bytes:
    return msgspec.json.encode(
        {
            "type": "alert." + alert.kind.replace("-", "_"),
            "timestamp": format_time(alert.at_us),
            "data": {
                "id": alert.id,
                "kind": alert.kind,
                "account": alert.account,
                "line": alert.line,
                "message": alert.message,
                "details": alert.details,
            },
        }
    )


class Webhook(Channel):
    at_once = 8

    def __init__(self, settings: WebhookSettings) -> None:
        table = f"[[alerts.webhook]] {settings.name}"
        self.name = self.label = f"webhook:{settings.name}"
        self.timeout_seconds = settings.timeout_seconds
        self._kinds = settings.kinds
        self._url = _url(settings.url, table)
        self._key = _key(settings.secret, table)
        self._tls = tls_context(settings.tls_ca_file, table)

    def wants(self, alert: Alert) -> bool:
        return not self._kinds or alert.kind in (*self._kinds, TEST)

    async def send(self, alert: Alert) -> None:
        body, timestamp = payload(alert), str(int(time.time()))
        headers = {
            "content-type": "application/json",
            "user-agent": "rater",
            "webhook-id": alert.id,
            "webhook-timestamp": timestamp,
            "webhook-signature": signature(self._key, alert.id, timestamp, body),
        }
        try:
            # The reply's body is never read, so its size and pace do not matter.
            async with (
                asyncio.timeout(self.timeout_seconds),
                aiohttp.ClientSession() as session,
                session.post(
                    self._url, data=body, headers=headers, allow_redirects=False, ssl=self._tls
                ) as reply,
            ):
                status = reply.status
        except aiohttp.ClientConnectorError as error:
            cause = error.__cause__
            raise DeliveryError(network_failure(cause if isinstance(cause, OSError) else error)) from None
        except OSError as error:
            raise DeliveryError(network_failure(error)) from None
        except aiohttp.ClientError as error:
            # Its text may quote the URL.
            raise DeliveryError(f"no proper HTTP reply ({type(error).__name__})") from None
        if not 200 <= status < 300:
            mend = "; redirects are not followed, so give the final URL" if 300 <= status < 400 else ""
            raise DeliveryError(f"it answered with status {status}{mend}")

    async def probe(self) -> str:
        url = self._url
        try:
            async with asyncio.timeout(self.timeout_seconds):
                _, writer = await asyncio.open_connection(
                    url.raw_host, url.port, ssl=self._tls if url.scheme == "https" else None
                )
        except OSError as error:
            raise DeliveryError(f"{url.host}:{url.port}: {network_failure(error)}") from None
        writer.transport.abort()
        return f"{url.host}:{url.port} takes connections"


def _url(text: str, table: str) -> URL:
    try:
        url = URL(text.strip())
        if url.scheme in ("http", "https") and is_host(url.raw_host or "") and url.port:
            return url
    except ValueError:
        pass
    raise RaterError(f'{table}, url: this is not a web address. Write it like "https://example.com/alerts".')


def _key(secret: str, table: str) -> bytes:
    if not secret.startswith(_BASE64_PREFIX):
        return secret.encode()
    text = secret.removeprefix(_BASE64_PREFIX).rstrip("=")
    try:
        if key := base64.b64decode(text + "=" * (-len(text) % 4), validate=True):
            return key
    except ValueError:
        pass
    raise RaterError(
        f"{table}, secret: what follows {_BASE64_PREFIX} must be base64, as `openssl rand -base64 32` gives."
    )
