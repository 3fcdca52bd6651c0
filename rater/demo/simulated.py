"""The calls and the link of a simulated switch. A subclass speaks the switch's protocol."""

import asyncio
import itertools
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import msgspec

from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US, now_us


class Call(msgspec.Struct, kw_only=True):
    id: str  # of the dialled channel, which is the leg's id
    origin: str  # of the caller's channel
    serial: int
    number: str
    account: str
    endpoint: str
    caller: str
    trunk: str
    dialled_us: int
    answered_us: int = 0
    ended_us: int = 0
    deadline_us: int = 0
    ended_by: str = ""  # party, timer, command or restart
    timer: asyncio.TimerHandle | None = None


class Client(asyncio.Protocol):
    """One connection. What is said to it in one turn of the event loop goes out in one write."""

    def __init__(self, switch: "SimulatedSwitch") -> None:
        self.logged_in = False
        self.unread = b""
        self.writable = asyncio.Event()
        self._switch = switch
        self._transport: asyncio.Transport
        self._unsent: list[str] = []

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self.writable.set()
        if not self._switch.accepting:
            transport.abort()
            return
        self._switch.connections.append(self)
        self.say(self._switch.greeting)

    def data_received(self, data: bytes) -> None:
        self.unread += data
        if not self._switch.frozen:
            self._switch.read(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self.writable.set()
        if self in self._switch.connections:
            self._switch.connections.remove(self)

    def pause_writing(self) -> None:
        self.writable.clear()

    def resume_writing(self) -> None:
        self.writable.set()

    def say(self, text: str) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self.flush)
        self._unsent.append(text)

    def flush(self) -> None:
        if self._unsent and not self._switch.frozen and not self._transport.is_closing():
            self._transport.write("".join(self._unsent).encode())
            self._unsent.clear()

    def close(self) -> None:
        self.flush()
        self.connection_lost(None)
        self._transport.close()


class SimulatedSwitch(ABC):
    kind: ClassVar[Literal["asterisk", "freeswitch"]]
    greeting: ClassVar[str]

    def __init__(self, secret: str = "test-only") -> None:
        self.secret = secret
        self.port = 0
        self.calls: dict[str, Call] = {}
        self.connections: list[Client] = []
        self.accepting = True
        self.frozen = False
        self.skew_us = 0  # how far the switch's clock is ahead
        self.undialled: set[str] = set()  # callers' channels that have not dialled yet
        self._serials = itertools.count()
        self._server: asyncio.Server | None = None

    @abstractmethod
    def read(self, client: Client) -> None:
        """Act on the whole commands in `client.unread`."""

    @abstractmethod
    def new_id(self, serial: int) -> str: ...

    @abstractmethod
    def on_dial(self, call: Call) -> str:
        """The events to send. So are those of the three below."""

    @abstractmethod
    def on_answer(self, call: Call) -> str: ...

    @abstractmethod
    def on_end(self, call: Call) -> str: ...

    @abstractmethod
    def on_abandon(self, origin: str) -> str: ...

    async def start(self, port: int = 0) -> None:
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(lambda: Client(self), "127.0.0.1", port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        self.restart()

    def settings(self, name: str = "pbx1", **overrides: Any) -> SwitchSettings:
        usual: dict[str, Any] = {"kind": self.kind, "port": self.port, "secret": self.secret}
        return SwitchSettings(name=name, **usual | overrides)

    @property
    def clients(self) -> int:
        return sum(client.logged_in for client in self.connections)

    def now_us(self) -> int:
        return now_us() + self.skew_us

    def new_origin(self) -> str:
        origin = self.new_id(next(self._serials))
        self.undialled.add(origin)
        return origin

    def abandon(self, origin: str) -> None:
        self.undialled.discard(origin)
        self.broadcast(self.on_abandon(origin))

    def dial(
        self,
        number: str,
        account: str = "",
        endpoint: str = "1001",
        caller: str = "",
        trunk: str = "trunk",
        origin: str = "",
        grant_seconds: int | None = None,
    ) -> Call:
        """With no trunk, ring the phone `number`. `grant_seconds` sets the timer, as the dialplan does."""
        self.undialled.discard(origin)
        serial = next(self._serials)
        call = Call(
            id=self.new_id(serial),
            origin=origin or self.new_id(next(self._serials)),
            serial=serial,
            number=number,
            account=account,
            endpoint=endpoint,
            caller=caller or endpoint,
            trunk=trunk,
            dialled_us=self.now_us(),
        )
        self.calls[call.id] = call
        if grant_seconds:
            self.set_timer(call, call.dialled_us + grant_seconds * SECOND_US)
        self.broadcast(self.on_dial(call))
        return call

    def answer(self, call: Call, ago_us: int = 0) -> None:
        """`ago_us` backdates the answer, to make a long call without waiting for it."""
        if not call.ended_us and not call.answered_us:
            call.answered_us = self.now_us() - ago_us
            self.broadcast(self.on_answer(call))

    def hang_up(self, call: Call, lose_event: bool = False, by: str = "party") -> None:
        if call.ended_us:
            return
        call.ended_us, call.ended_by = self.now_us(), by
        if call.timer:
            call.timer.cancel()
            call.timer = None
        del self.calls[call.id]
        events = self.on_end(call)
        if not lose_event:
            self.broadcast(events)

    def set_timer(self, call: Call, deadline_us: int) -> None:
        """End the call then; 0 cancels."""
        if call.timer:
            call.timer.cancel()
        call.deadline_us, call.timer = deadline_us, None
        if deadline_us:
            seconds = (deadline_us - self.now_us()) / SECOND_US
            call.timer = asyncio.get_running_loop().call_later(seconds, self.hang_up, call, False, "timer")

    def broadcast(self, events: str) -> None:
        for client in self.connections:
            if client.logged_in:
                client.say(events)

    def drop_link(self) -> None:
        for client in list(self.connections):
            client.close()

    def restart(self) -> None:
        self.drop_link()
        self.undialled.clear()
        for call in list(self.calls.values()):
            self.hang_up(call, lose_event=True, by="restart")

    def freeze(self) -> None:
        self.frozen = True

    def thaw(self) -> None:
        self.frozen = False
        for client in list(self.connections):
            client.flush()
            self.read(client)

    async def drain(self) -> None:
        """Wait until the clients keep up."""
        await asyncio.sleep(0)
        for client in list(self.connections):
            await client.writable.wait()
