"""Sends timers and hangups over connections of their own, so that none waits for events or for another.

FreeSWITCH reads a command a byte at a time and yields the processor after each, so on a busy machine one
command can take most of a second. Each connection has its own thread there, and they wait side by side.
"""

import asyncio
import contextlib
from collections import OrderedDict
from collections.abc import Callable, Coroutine

from rater.switch.clock import monotonic_us
from rater.switch.freeswitch.frames import Reply
from rater.switch.freeswitch.link import Link, LinkError
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US

MOST_LINKS = 64
_QUEUED_SECONDS = 0.02  # after this long in the queue, a command gets a new connection
_IDLE_SECONDS = 60.0
_RETRY_US = 10 * SECOND_US

OnReply = Callable[[Reply], None]


class Commands:
    """Commands for one channel run in order. They end with `main`, the link that has the events."""

    def __init__(self, settings: SwitchSettings, main: Link) -> None:
        self._settings = settings
        self._main = main
        self._queued: OrderedDict[str, list[tuple[str, OnReply | None]]] = OrderedDict()
        self._running: set[str] = set()
        self._idle: list[asyncio.Future[None]] = []
        self._workers: set[asyncio.Task[None]] = set()
        self._open_links = 0
        self._no_links_until_us = 0
        self._is_queued = asyncio.Event()

    def send(self, channel_id: str, command: str, on_reply: OnReply | None = None) -> None:
        if channel_id not in self._queued and channel_id not in self._running:
            self._wake_worker()
        self._queued.setdefault(channel_id, []).append((command, on_reply))
        self._is_queued.set()

    async def run(self) -> None:
        """Add connections while commands queue. The main link serves until there is another."""
        self._start(self._work(self._main))
        try:
            while True:
                await self._is_queued.wait()
                self._is_queued.clear()
                wanted = 0 if self._open_links else 1
                while wanted or self._queued:
                    if monotonic_us() >= self._no_links_until_us:
                        opening = len(self._workers) - 1 - self._open_links
                        for _ in range(min(wanted - opening, MOST_LINKS + 1 - len(self._workers))):
                            self._start(self._work_on_new_link())
                    waiting = self._queued.keys() - self._running
                    await asyncio.sleep(_QUEUED_SECONDS)
                    wanted = len(waiting & self._queued.keys() - self._running)
        finally:
            for worker in self._workers:
                worker.cancel()

    def _start(self, work: Coroutine[None, None, None]) -> None:
        worker = asyncio.create_task(work)
        self._workers.add(worker)
        worker.add_done_callback(self._workers.discard)

    def _wake_worker(self) -> None:
        while self._idle:
            # The last to rest, so that connections which are not needed stay idle, and close.
            if not (idle := self._idle.pop()).done():
                idle.set_result(None)
                return

    async def _work_on_new_link(self) -> None:
        link = Link(self._settings, on_damage=lambda _: link.close("a reply was damaged"))
        try:
            await link.open()
            self._open_links += 1
            try:
                await self._work(link)
            finally:
                self._open_links -= 1
                self._wake_worker()
        except LinkError:
            self._no_links_until_us = monotonic_us() + _RETRY_US
        finally:
            link.close()

    async def _work(self, link: Link) -> None:
        is_main = link is self._main
        while not link.lost.done():
            ready = (id for id in self._queued if id not in self._running)
            channel_id = None if is_main and self._open_links else next(ready, None)
            if channel_id is not None:
                await self._run(link, channel_id)
            elif not await self._rest(link) and not is_main:
                return

    async def _rest(self, link: Link) -> bool:
        """Wait for work, and say whether there may be some."""
        idle: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._idle.insert(0 if link is self._main else len(self._idle), idle)
        try:
            await asyncio.wait((idle, link.lost), timeout=_IDLE_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        finally:
            with contextlib.suppress(ValueError):
                self._idle.remove(idle)
        return idle.done()

    async def _run(self, link: Link, channel_id: str) -> None:
        commands = self._queued.pop(channel_id)
        self._running.add(channel_id)
        try:
            replies = await link.ask_all([command for command, _ in commands])
            for (_, on_reply), reply in zip(commands, replies, strict=True):
                if on_reply and not link.in_doubt:
                    on_reply(reply)
        except LinkError:
            # After a reconnect, every deadline is set again.
            self._main.close("a timer or a hangup got no answer. Check that it is not frozen")
        finally:
            self._running.discard(channel_id)
            if self._queued:
                self._wake_worker()
