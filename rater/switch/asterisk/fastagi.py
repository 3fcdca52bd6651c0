"""The FastAGI server, which the dialplan asks before it dials.

Asterisk sends its headers and an empty line. We answer with one command, which sets RATER_VERDICT,
RATER_REASON, RATER_GRANT_SECONDS and RATER_MAX_SECONDS, with cost plans also RATER_ROUTES and RATER_CAUSES,
and close once it is acknowledged. If anything goes wrong we close with nothing set, and the dialplan does
what it does when rater is down.
"""

import asyncio
import logging
import re
import socket
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from rater.machine.alarms import Alarms
from rater.switch.asterisk.messages import decode, field
from rater.switch.legs import Route, Verdict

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
    """It works on the bare sockets, so that a question is read as soon as it is accepted."""

    def __init__(
        self, decide: Callable[[AgiRequest], Awaitable[Verdict]], failover_causes: Iterable[int] = ()
    ) -> None:
        self.deciding: set[asyncio.Task[None]] = set()
        self._decide, self._failover_causes = decide, failover_causes
        self._loop = asyncio.get_running_loop()
        self._received: dict[socket.socket, bytes] = {}  # of each open connection
        self._deadlines = Alarms(self._drop)

    def serve(self, link: socket.socket) -> None:
        if len(self._received) >= _MOST_CONNECTIONS:
            link.close()
            return
        self._received[link] = b""
        self._deadlines.set(link, _MOST_SECONDS)
        if not self._read(link):
            self._loop.add_reader(link.fileno(), self._read, link)

    def close(self) -> None:
        for link in list(self._received):
            self._drop(link)

    def _read(self, link: socket.socket) -> bool:
        """False while more is to come."""
        try:
            data = link.recv(_MOST_REQUEST_BYTES)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        received = self._received[link] = self._received[link] + data
        headers, end, _ = received.replace(b"\r", b"").partition(b"\n\n")
        if not data or len(headers) > _MOST_REQUEST_BYTES or len(received) > 2 * _MOST_REQUEST_BYTES:
            self._drop(link)
            return True
        if end:
            self._loop.remove_reader(link.fileno())
            task = self._loop.create_task(self._answer(link, AgiRequest(decode(headers))))
            self.deciding.add(task)
            task.add_done_callback(self.deciding.discard)
        return bool(end)

    async def _answer(self, link: socket.socket, request: AgiRequest) -> None:
        if not request["uniqueid"] or not request["channel"]:
            return self._drop(link)
        try:
            command = verdict_command(await self._decide(request), self._failover_causes)
        except Exception:
            log.exception("a call could not be authorised", extra={"channel": request["channel"]})
            return self._drop(link)
        try:
            link.sendall(command)  # one line, which a new socket's buffer takes whole
        except OSError:
            return self._drop(link)
        self._loop.add_reader(link.fileno(), self._acknowledged, link)
        return None

    def _acknowledged(self, link: socket.socket) -> None:
        with suppress(OSError):
            link.recv(_MOST_REQUEST_BYTES)  # or closing would reset the connection
        self._drop(link)

    def _drop(self, link: socket.socket) -> None:
        if self._received.pop(link, None) is not None:
            self._deadlines.cancel(link)
            self._loop.remove_reader(link.fileno())
            link.close()
