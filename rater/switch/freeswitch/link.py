"""One inbound Event Socket connection: logging in, commands, and their replies, which come in order."""

import asyncio
import json
import re
from collections import deque
from collections.abc import Callable
from typing import Any, cast

from rater.errors import RaterError
from rater.switch.clock import SwitchClock, monotonic_us
from rater.switch.freeswitch.events import FILTERS, SUBSCRIBED, Event
from rater.switch.freeswitch.frames import GOODBYE, GREETING, REJECTION, FrameReader, Reply
from rater.switch.listener import describe
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US

# A channel's id can be a caller's SIP Call-ID. This leaves out all that commands split or expand on.
_SAFE_ID = re.compile(r"[\w.@:+=~-]{1,255}", re.ASCII)
COMMANDS_AT_ONCE = 64
_CLOCK_JITTER_US = 50_000
_MOST_PATIENCE = 3  # times the timeout, for a reply that is stuck behind events


class LinkError(RaterError):
    """The switch cannot be used. The text says why, and what to do."""


class LoginError(LinkError):
    """It was reached, and turned us away."""


def is_safe_id(channel_id: str) -> bool:
    return _SAFE_ID.fullmatch(channel_id) is not None


class Link(asyncio.Protocol):
    def __init__(
        self,
        settings: SwitchSettings,
        on_event: Callable[[Event], None] = lambda event: None,
        on_damage: Callable[[int], None] = lambda frames: None,
    ) -> None:
        self.lost: asyncio.Future[LinkError] = asyncio.get_running_loop().create_future()
        self._settings = settings
        self._on_event = on_event
        self.note_damage = on_damage
        self._reader = FrameReader()
        self._transport: asyncio.Transport | None = None
        self._awaiting: deque[Callable[[Reply], None] | None] = deque()
        self._unsent: deque[tuple[str, Callable[[Reply], None] | None]] = deque()
        self._quickest_us: int | None = None
        self._received_bytes = 0
        self._doubted_us = 0

    @property
    def in_doubt(self) -> bool:
        """A damaged frame may have been a reply, so later ones may be going to the wrong questions."""
        return bool(self._doubted_us)

    async def open(self) -> None:
        """Connect and log in."""
        settings, loop = self._settings, asyncio.get_running_loop()
        greeting: asyncio.Future[Reply] = loop.create_future()
        self._awaiting.append(greeting.set_result)
        try:
            async with asyncio.timeout(settings.timeout_seconds):
                await loop.create_connection(lambda: self, settings.host, settings.port)
        except OSError as error:
            raise LinkError(
                f"cannot connect to FreeSWITCH at {settings.address} ({describe(error)}). Check that it "
                "runs, and that host and port match listen-ip and listen-port in event_socket.conf.xml."
            ) from None
        try:
            kind = (await self._wait(greeting)).kind
        except LinkError:
            kind = b""
        if kind == REJECTION:
            raise LoginError(
                f"FreeSWITCH at {settings.address} refuses this machine's address. Allow it in the ACL that "
                "apply-inbound-acl names in event_socket.conf.xml (see acl.conf.xml), then run reloadacl."
            )
        if kind != GREETING:
            raise LinkError(
                f"{settings.address} did not greet us as an Event Socket does. Check that FreeSWITCH is "
                "not frozen, and that port is the listen-port in event_socket.conf.xml."
            )
        if (await self.ask(f"auth {settings.secret}")).failed:
            raise LoginError(
                f"FreeSWITCH at {settings.address} refused the password. "
                "Set secret to the password in event_socket.conf.xml."
            )

    async def subscribe(self) -> None:
        """Filters and JSON only save work, so we do without them where a proxy refuses them."""
        replies = [await self.ask(f"filter {header} {value}") for header, value in FILTERS]
        if len({reply.failed for reply in replies}) > 1:
            await self._demand("filter delete all")  # some of the filters would hide events that we need
        events = " ".join(SUBSCRIBED)
        if (await self.ask(f"event json {events}")).failed:
            await self._demand(f"event plain {events}")

    async def _demand(self, command: str) -> None:
        if (reply := await self.ask(command)).failed:
            raise LinkError(
                f"FreeSWITCH answered {reply.text[:100]!r} to {command!r}. "
                "Connect straight to mod_event_socket, with no proxy that limits commands."
            )

    def send(self, command: str, on_reply: Callable[[Reply], None] | None = None) -> None:
        if not self.lost.done():
            if not self._unsent:
                asyncio.get_running_loop().call_soon(self._flush)
            self._unsent.append((command, on_reply))

    async def ask(self, command: str) -> Reply:
        return (await self.ask_all([command]))[0]

    async def ask_all(self, commands: list[str]) -> list[Reply]:
        replies = [asyncio.get_running_loop().create_future() for _ in commands]
        for command, reply in zip(commands, replies, strict=True):
            self.send(command, reply.set_result)
        return [await self._wait(reply) for reply in replies]

    async def rows(self, table: str) -> list[dict[str, object]] | None:
        """What `show TABLE` lists, or None if it cannot, as when FreeSWITCH runs with -nosql."""
        reply = await self.ask(f"api show {table} as json")
        try:
            shown = json.loads(reply.text, strict=False)
            # An empty table has a count and no rows.
            return [dict(row) for row in shown["rows"]] if shown["row_count"] else []
        except (ValueError, TypeError, KeyError, RecursionError):
            return None

    async def read_clock(self, clock: SwitchClock) -> None:
        asked_us = monotonic_us()
        reply = await self.ask("api strmicroepoch")
        took_us = monotonic_us() - asked_us
        self._quickest_us = min(took_us, self._quickest_us or took_us)
        # A question that had to queue would put our estimate that far ahead, and cut calls early.
        if re.fullmatch(r"\d{16}", reply.text) and took_us <= self._quickest_us + _CLOCK_JITTER_US:
            clock.replied(int(reply.text), asked_us)

    def close(self, why: str = "the connection was closed") -> None:
        if not self.lost.done():
            self.lost.set_result(LinkError(f"lost FreeSWITCH at {self._settings.address}: {why}."))
        if self._transport is not None:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._deliver(self._reader.finish)
        self.close(describe(error) if isinstance(error, OSError) else "it closed the connection")

    def data_received(self, data: bytes) -> None:
        self._received_bytes += len(data)
        self._deliver(lambda: self._reader.feed(data))

    def _deliver(self, read: Callable[[], list[Event | Reply]]) -> None:
        skipped = self._reader.skipped
        frames = read()
        if damaged := self._reader.skipped - skipped:
            self.note_damage(damaged)
            self._doubted_us = self._doubted_us or monotonic_us()
        for frame in frames:
            if isinstance(frame, Event):
                self._on_event(frame)
            elif frame.kind == GOODBYE:
                self.close("it said goodbye, as it does when it shuts down")
            elif self._awaiting and (on_reply := self._awaiting.popleft()):
                on_reply(frame)
        if not self._awaiting:
            self._doubted_us = 0
        elif self.in_doubt and monotonic_us() - self._doubted_us > self._settings.timeout_seconds * SECOND_US:
            self.close("a reply was damaged")
        self._flush()

    def _flush(self) -> None:
        """One batch at a time, as FreeSWITCH sends events only when it has no command to read."""
        if self._transport is None or self.lost.done() or (self._awaiting and not self.in_doubt):
            return
        batch = [self._unsent.popleft() for _ in range(min(len(self._unsent), COMMANDS_AT_ONCE))]
        self._awaiting.extend(on_reply for _, on_reply in batch)
        if batch:
            self._transport.write("".join(f"{command}\n\n" for command, _ in batch).encode())

    async def _wait(self, reply: asyncio.Future[Reply]) -> Reply:
        timeout = self._settings.timeout_seconds
        either: list[asyncio.Future[Any]] = [reply, self.lost]
        for _ in range(_MOST_PATIENCE):
            received_bytes = self._received_bytes
            if not reply.done():
                await asyncio.wait(either, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
            if reply.done():
                return reply.result()
            if self.lost.done() or self._received_bytes == received_bytes:
                break
        self.close(f"no answer in {timeout:g} s. Check the network, and that it is not frozen")
        raise self.lost.result()
