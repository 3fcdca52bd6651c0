"""The FastAGI server, which the dialplan asks before it dials.

Asterisk sends its headers and an empty line. We answer with one command, which sets RATER_VERDICT,
RATER_REASON, RATER_GRANT_SECONDS and RATER_MAX_SECONDS, with cost plans also RATER_ROUTES and RATER_CAUSES,
and close once it is acknowledged. If anything goes wrong we close with nothing set, and the dialplan does
what it does when rater is down.
"""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from rater.switch.asterisk.messages import decode, field
from rater.switch.legs import Route, Verdict
from rater.switch.listener import AllowList

log = logging.getLogger(__name__)

_MOST_REQUEST_BYTES = 16 * 1024
_MOST_SECONDS = 10  # from connect to close
_MOST_CONNECTIONS = 4096


class AgiRequest:
    def __init__(self, headers: str) -> None:
        self._headers = "\n" + headers.replace("\n", "\r\n")

    def __getitem__(self, name: str) -> str:
        value = field(self._headers, f"\nagi_{name}: ")
        return "" if value == "unknown" else value


def _dial_string(route: Route) -> str:
    technology = route.technology.upper() or "PJSIP"
    return (
        f"PJSIP/{route.number}@{route.trunk}"
        if technology == "PJSIP"
        else f"{technology}/{route.trunk}/{route.number}"
    )


def verdict_command(verdict: Verdict, failover_causes: Iterable[int] = ()) -> bytes:
    values = {
        "VERDICT": "allowed" if verdict.allowed else "refused",
        "REASON": re.sub(r"[^\w-]", "-", verdict.reason),
        # To Asterisk a timeout of 0 is no limit.
        "GRANT_SECONDS": None if verdict.grant_seconds is None else max(1, verdict.grant_seconds),
        "MAX_SECONDS": verdict.max_seconds,
    }
    if verdict.routes is not None:
        values["ROUTES"] = "&".join(map(_dial_string, verdict.routes)) or "none"
        values["CAUSES"] = "".join(f"-{cause}-" for cause in failover_causes) or "-"
    settings = ",".join(f"RATER_{name}={value}" for name, value in values.items() if value not in (None, ""))
    return f"EXEC MSet {settings}\n".encode()


class AgiServer:
    """The protocol factory, and what its connections share."""

    def __init__(
        self,
        allowed: AllowList,
        decide: Callable[[AgiRequest], Awaitable[Verdict]],
        failover_causes: Iterable[int] = (),
    ) -> None:
        self.failover_causes = failover_causes
        self.allowed = allowed
        self.decide = decide
        self.transports: set[asyncio.Transport] = set()
        self.deciding: set[asyncio.Task[None]] = set()

    def __call__(self) -> asyncio.Protocol:
        return _AgiProtocol(self)

    def close(self) -> None:
        for transport in list(self.transports):
            transport.abort()


class _AgiProtocol(asyncio.Protocol):
    def __init__(self, server: AgiServer) -> None:
        self._server = server
        self._transport: asyncio.Transport
        self._timer: asyncio.TimerHandle | None = None
        self._received = b""
        self._asked = False
        self._answered = False
        self._finished = False

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        if len(self._server.transports) >= _MOST_CONNECTIONS or not self._server.allowed.admits(transport):
            self._asked = True
            transport.abort()
            return
        self._server.transports.add(transport)
        self._timer = asyncio.get_running_loop().call_later(_MOST_SECONDS, transport.abort)

    def data_received(self, data: bytes) -> None:
        if self._answered:
            self._transport.close()
        if self._asked:
            return
        self._received += data
        headers, end, _ = self._received.replace(b"\r", b"").partition(b"\n\n")
        if len(headers) > _MOST_REQUEST_BYTES or len(self._received) > 2 * _MOST_REQUEST_BYTES:
            self._transport.abort()
        elif end:
            self._asked = True
            task = asyncio.create_task(self._answer(AgiRequest(decode(headers))))
            self._server.deciding.add(task)
            task.add_done_callback(self._server.deciding.discard)

    def eof_received(self) -> bool:
        """A client that has finished sending still gets its answer."""
        self._finished = True
        return self._asked and not self._answered

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.transports.discard(self._transport)
        if self._timer:
            self._timer.cancel()

    async def _answer(self, request: AgiRequest) -> None:
        if not request["uniqueid"] or not request["channel"]:
            self._transport.abort()
            return
        try:
            verdict = await self._server.decide(request)
        except Exception:
            log.exception("a call could not be authorised", extra={"channel": request["channel"]})
            self._transport.abort()
            return
        if not self._transport.is_closing():
            self._answered = True
            self._transport.write(verdict_command(verdict, self._server.failover_causes))
            if self._finished:
                self._transport.close()
