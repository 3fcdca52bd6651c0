"""One AMI session: panoramisk's Manager, with our own protocol class under it.

Left to itself, Manager reconnects for ever, even after a wrong password or `close`; never checks its
pings; and repeats unanswered actions on the next connection, where a repeated timeout would grant too
much. So each Manager here serves one connection and is then thrown away, with all that was unanswered.
"""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from panoramisk import Manager
from panoramisk.actions import Action
from panoramisk.message import Message

from rater.errors import RaterError
from rater.switch.asterisk.messages import BANNER, MalformedError, MessageParser, epoch_us, field
from rater.switch.clock import SwitchClock, monotonic_us
from rater.switch.listener import describe
from rater.switch.settings import SwitchSettings

log = logging.getLogger(__name__)

_LIST_START = "\neventlist: start"
_LIST_END = "\nEventList: Complete"

# Takes the messages of one read, and gives back those that answer an action.
Receiver = Callable[[list[str]], list[str]]


class LinkError(RaterError):
    """The session could not be opened, or is over."""


class AmiProtocol(asyncio.Protocol):
    """Offers Manager the `send` and `close` that it expects of a protocol."""

    def __init__(self, receive: Receiver) -> None:
        self.parser = MessageParser()
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()  # with the cause
        self.reads = 0
        self._receive = receive
        self._transport: asyncio.Transport
        self._greeting = b""
        self._asked: dict[str, tuple[asyncio.Future[Message], bool]] = {}

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self.reads += 1
        if len(self._greeting) < len(BANNER):
            self._greeting = (self._greeting + data)[: len(BANNER)]
            if not BANNER.startswith(self._greeting):
                self.close("what answers there is not AMI; check `port` and `kind`")
                return
        for reply in self._receive(self.parser.feed(data)):
            action_id = field(reply, "\nActionID: ")
            if action_id in self._asked:
                future, as_list = self._asked[action_id]
                if as_list and _is_inside_list(reply):
                    continue
                del self._asked[action_id]
                if not future.done():
                    future.set_result(Message.from_line(reply) or Message({"Response": "Error"}))

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(describe(exc) if isinstance(exc, OSError) else "Asterisk closed the connection")

    def send(self, headers: dict[str, str], as_list: bool | None = False) -> "asyncio.Future[Message]":
        if any("\r" in value or "\n" in value for value in headers.values()):
            raise ValueError("a line end in a header would start a second action")
        action = Action(headers)
        future: asyncio.Future[Message] = action.future
        if self.lost.done():
            future.set_result(Message({"Response": "Error"}))
        else:
            self._asked[action.id] = (future, bool(as_list))
            self.write(str(action))
        return future

    def write(self, actions: str) -> None:
        if not self.lost.done() and not self._transport.is_closing():
            self._transport.write(actions.encode())

    def close(self, cause: str = "") -> None:
        """With no cause it is we who leave, and the last commands still go out."""
        if self.lost.done():
            return
        self.lost.set_result(cause or "closed")
        if cause:
            self._transport.abort()
        else:
            self._transport.close()
        for future, _ in self._asked.values():
            if not future.done():
                future.set_result(Message({"Response": "Error"}))
        self._asked.clear()


def _is_inside_list(reply: str) -> bool:
    if reply.startswith("Response: "):
        return _LIST_START in reply.lower()  # an error, or a bare success, is all that will come
    return _LIST_END not in reply


class _SingleUseManager(Manager):  # type: ignore[misc]
    def connection_made(self, connecting: "asyncio.Future[Any]") -> None:
        if not connecting.cancelled() and connecting.exception() is None:
            super().connection_made(connecting)

    def ping(self) -> None:
        """`Session.ping` does this, and checks the answer."""


class Session:
    def __init__(self, manager: Manager, settings: SwitchSettings, clock: SwitchClock) -> None:
        self.protocol: AmiProtocol = manager.protocol
        self._manager = manager
        self._settings = settings
        self._clock = clock

    def send(self, action: str, as_list: bool = False, **headers: str) -> "asyncio.Future[Message]":
        future: asyncio.Future[Message] = self._manager.send_action({"Action": action, **headers}, as_list)
        return future

    async def ask(self, action: str, as_list: bool = False, **headers: str) -> Message:
        """The reply, or for a list its last event. The rows of a list go to the receiver."""
        return await self.wait(self.send(action, as_list, **headers))

    async def wait(self, reply: "asyncio.Future[Message]") -> Message:
        """A busy Asterisk may take long, but one that says nothing at all is frozen."""
        timeout_seconds = self._settings.timeout_seconds
        # A reply that was garbled on the way never comes, however much else does.
        for _ in range(6):
            reads = self.protocol.reads
            if not reply.done():
                await asyncio.wait([reply], timeout=timeout_seconds)
            if reply.done() or self.protocol.reads == reads:
                break
        if not reply.done():
            self.protocol.close(
                f"no answer for {timeout_seconds:g} s; Asterisk is frozen or the network is down"
            )
        if self.protocol.lost.done() and not reply.result().message:
            raise LinkError(f"lost Asterisk at {self._settings.address}: {self.protocol.lost.result()}.")
        return reply.result()

    async def ping(self) -> int:
        """The switch's time when it answered."""
        asked_us = monotonic_us()
        reply = await self.ask("Ping")
        try:
            switch_us = epoch_us(str(reply.timestamp))
        except MalformedError:
            return self._clock.now_us()
        self._clock.replied(switch_us, asked_us)
        return switch_us


@asynccontextmanager
async def open_session(
    settings: SwitchSettings, clock: SwitchClock, receive: Receiver
) -> AsyncIterator[Session]:
    """Connect and log in, or raise a LinkError that says what to mend."""
    clock.connecting()
    manager = _SingleUseManager(
        host=settings.host,
        port=settings.port,
        ssl=_tls_context(settings),
        username=settings.username,
        secret=settings.secret,
        events="call,dialplan",
        protocol_factory=lambda: AmiProtocol(receive),
        loop=asyncio.get_running_loop(),
        log=log,
    )
    try:
        try:
            async with asyncio.timeout(settings.timeout_seconds):
                await manager.connect()
        except OSError as error:
            raise LinkError(
                f"cannot connect to Asterisk at {settings.address} ({describe(error)}). Check that it runs, "
                "and that manager.conf has enabled = yes with this bindaddr and port."
            ) from None
        session = Session(manager, settings, clock)
        if not (await session.wait(manager.authenticated_future)).success:
            raise LinkError(
                f"Asterisk at {settings.address} refused the login of {settings.username!r}. Check the "
                "username and secret against manager.conf, and that its `permit` covers this machine."
            )
        yield session
    finally:
        manager.close()


def _tls_context(settings: SwitchSettings) -> ssl.SSLContext | None:
    if not settings.tls:
        return None
    try:
        return ssl.create_default_context(cafile=settings.tls_ca_file or None)
    except OSError as error:
        raise LinkError(
            f"cannot read tls_ca_file {settings.tls_ca_file} ({describe(error)}). Name a PEM file."
        ) from None
