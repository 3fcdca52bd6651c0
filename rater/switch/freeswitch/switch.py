"""A live FreeSWITCH: stays connected, reports legs, and carries out the core's commands."""

import asyncio
import contextlib
import logging
from collections import ChainMap
from collections.abc import Callable
from typing import Any

from rater.switch.backoff import Backoff
from rater.switch.clock import SwitchClock, monotonic_us
from rater.switch.freeswitch.authorise import Authoriser
from rater.switch.freeswitch.commands import Commands
from rater.switch.freeswitch.directory import UserDirectory
from rater.switch.freeswitch.events import CREATE, HANGUP, HEARTBEAT, TASK_ADDED, Event
from rater.switch.freeswitch.link import Link, LinkError, is_safe_id
from rater.switch.freeswitch.listing import NO_LIST, Listing
from rater.switch.freeswitch.notes import NOTE_PREFIX, Notes
from rater.switch.freeswitch.recovery import recovery_ends_us
from rater.switch.freeswitch.timers import Timers, timed_channel
from rater.switch.freeswitch.tracker import Tracker
from rater.switch.legs import Authorise, Leg, LegSink
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US

log = logging.getLogger(__name__)

# A leg whose parent's events are late: after the first wait we ask the switch, after both we give up.
_OVERTAKEN_SECONDS = 0.05
_PARENT_SECONDS = 0.5
_EVENT_LAG_US = 100_000  # how far a reply can overtake the events before it
_MISSED_HEARTBEATS = 3
_RELIST_SECONDS = 10.0  # when a listing left doubt
_RECOVERING_US = 5 * SECOND_US
_REST_SECONDS = 0.5  # between listings, however many frames are damaged


class FreeSwitch:
    def __init__(self, settings: SwitchSettings, sink: LegSink, authorise: Authorise) -> None:
        self.name = settings.name
        self.connected = False
        self.problem = "not connected yet"
        self.skipped_events = 0
        self.reconnects = 0
        self.restarts = 0
        self.heard_us = 0

        self._settings = settings
        self._sink = sink
        self._clock = SwitchClock()
        self._directory = UserDirectory(lambda endpoint: self._tracker.wake(endpoint))
        self._tracker: Tracker = Tracker(settings, sink, self._directory)
        self._authoriser = Authoriser(settings, self._tracker, authorise)
        self._backoff = Backoff()
        self._commands: Commands | None = None
        self._notes: Notes | None = None
        self._timers: Timers | None = None
        self._core = ""
        self._core_is_current = False  # a restart ends the connection, so one look in each is enough
        self._ever_connected = False
        self._caught_up = False  # what was missed before this connection has been made good
        self._recovery_ends_us = 0
        self._heartbeat_due_us = 0
        self._events_missed = asyncio.Event()
        self._leg_held = asyncio.Event()

    async def start(self) -> None:
        await self._authoriser.start()

    async def run(self) -> None:
        await self.start()
        try:
            while True:
                try:
                    await self._serve()
                except* LinkError as errors:
                    self._note_problem(str(errors.exceptions[0]))
                except* Exception:
                    log.exception("the FreeSWITCH adapter failed", extra={"switch": self.name})
                    self._note_problem("the FreeSWITCH adapter failed and is reconnecting. See the log.")
                await asyncio.sleep(self._backoff.next_seconds())
        finally:
            self._authoriser.close()

    def now_us(self) -> int:
        return self._clock.now_us()

    def set_deadline(self, leg: Leg, deadline_us: int) -> None:
        if self._timers:
            self._timers.set(leg.id, deadline_us)

    def clear_deadline(self, leg: Leg) -> None:
        if self._timers:
            self._timers.clear(leg.id)

    def hang_up(self, leg: Leg) -> None:
        self._kill(leg, leg.id, "ALLOTTED_TIMEOUT")

    def refuse(self, leg: Leg) -> None:
        # The caller goes first, or the switch would try its next gateway.
        if self._tracker.refuse(leg):
            self._kill(leg, leg.origin, "CALL_REJECTED")
        self._kill(leg, leg.id, "CALL_REJECTED")

    def _kill(self, leg: Leg, channel_id: str, cause: str) -> None:
        if self._commands and is_safe_id(channel_id):
            self._commands.send(leg.id, f"api uuid_kill {channel_id} {cause}")

    async def _serve(self) -> None:
        """One connection, from login to the LinkError that ends it."""
        link = Link(self._settings, self._handle, self._note_damage)
        self._clock.connecting()
        self._core_is_current = False
        try:
            await link.open()
            await link.read_clock(self._clock)
            core = await link.ask("api global_getvar core_uuid")
            if is_safe_id(core.text) and not core.failed:
                self._note_core(core.text)
            self._recovery_ends_us = await recovery_ends_us(link)
            commands = self._commands = Commands(self._settings, link)
            timers = self._timers = Timers(commands, self.now_us, self._note_timer_failure)
            notes = self._notes = Notes(self._settings, self._sink, self._tracker, self._directory, link)
            self._directory.use(link)
            self._tracker.since_us = self.now_us()
            self._heartbeat_due_us = 0
            await link.subscribe()

            self.reconnects += self._ever_connected
            self.connected = self._ever_connected = True
            self.problem = ""
            log.info("connected to FreeSWITCH", extra={"switch": self.name})
            listing = Listing(link, self._tracker, self._handle)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(commands.run())
                tasks.create_task(self._keep_listing(listing, timers, notes))
                tasks.create_task(self._keep_pinging(link, lambda: notes.delete_spent(commands)))
                tasks.create_task(self._keep_releasing(listing))
                raise await asyncio.shield(link.lost)
        finally:
            self.connected = self._caught_up = False
            self._commands = self._timers = self._notes = None
            self._directory.use(None)
            link.close()

    def _handle(self, event: Event) -> None:
        if event.core and not self._core_is_current:
            self._note_core(event.core)
        if event.at_us:
            self._clock.saw(event.at_us, new_call=event.name == CREATE)
        if event.name == HEARTBEAT:
            wait_us = _MISSED_HEARTBEATS * event.heartbeat_seconds * SECOND_US
            self._heartbeat_due_us = monotonic_us() + wait_us if wait_us > 0 else 0
        elif event.name == TASK_ADDED:
            if self._notes and event.task_group.startswith(NOTE_PREFIX):
                self._notes.spend(event.task_id)
            elif self._timers and not self._tracker.has_ended(timed_channel(event.task_group)):
                self._timers.learn(event.task_group, event.task_id)
        else:
            if event.recovered and self._recovery_ends_us:
                # One command brings back all calls, so the rest follow at once.
                self._recovery_ends_us = min(self._recovery_ends_us, monotonic_us() + _RECOVERING_US)
            self._tracker.handle(event)
            if event.name == HANGUP and self._timers:
                self._timers.channel_ended(event.id)
            if self._tracker.held:
                self._leg_held.set()

    async def _keep_pinging(self, link: Link, tidy: Callable[[], None]) -> None:
        while True:
            tidy()
            asked_us = self.now_us()
            await link.read_clock(self._clock)
            # Commands have a thread of their own, and are answered even when events are stuck.
            if 0 < self._heartbeat_due_us < monotonic_us():
                link.close("it answers commands, but its HEARTBEAT events have stopped")
            elif self._caught_up:
                self._heard(asked_us)
            await asyncio.sleep(self._settings.ping_seconds)

    def _heard(self, asked_us: int) -> None:
        held_us = (channel.created_us for channel in self._tracker.held.values())
        self.heard_us = max(self.heard_us, min((asked_us - _EVENT_LAG_US, *held_us)))

    async def _read_tasks(self, listing: Listing, timers: Timers, notes: Notes) -> None:
        """Learn the timers and notes that were added while we were not listening."""
        tasks = await listing.tasks()
        for task_id, group in tasks.items():
            timers.learn(group, task_id)
        await notes.report(tasks, self._handle)

    async def _keep_listing(self, listing: Listing, timers: Timers, notes: Notes) -> None:
        self._events_missed.set()
        while True:
            events_missed = self._events_missed.is_set()
            self._events_missed.clear()
            asked_us = self.now_us()
            may_recover = monotonic_us() < self._recovery_ends_us
            if events_missed:
                await self._read_tasks(listing, timers, notes)
            channel_ids, complete = await listing.take(events_missed, drop_lost=not may_recover)
            if events_missed:
                await self._read_tasks(listing, timers, notes)  # that list trails too
            if may_recover:
                await asyncio.sleep(_REST_SECONDS)
                continue
            for channel_id in timers.channel_ids - channel_ids if complete else ():
                # The dialplan's timer is announced just before its channel is.
                if await listing.dump([channel_id]) or self._tracker.has_ended(channel_id):
                    timers.clear(channel_id)
            if complete:
                # A view, so that channels made since count as there, whatever their timestamps say.
                listed: dict[str, Any] = dict.fromkeys(
                    [*channel_ids, *self._tracker.channels, *self._tracker.held]
                )
                self._sink.listed(self.name, ChainMap(listed, self._tracker.channels).keys(), asked_us)
                if self.problem == NO_LIST:
                    self.problem = ""
            else:
                self._note_problem(NO_LIST)
            self._caught_up = True
            self._heard(asked_us)
            self._backoff.reset()

            seconds = self._settings.listing_seconds
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(seconds, _RELIST_SECONDS) if listing.in_doubt else seconds):
                    await self._events_missed.wait()
                    await asyncio.sleep(_REST_SECONDS)

    async def _keep_releasing(self, listing: Listing) -> None:
        held = self._tracker.held
        while True:
            if not held:
                self._leg_held.clear()
                await self._leg_held.wait()
            waiting = list(held.values())
            await asyncio.sleep(_OVERTAKEN_SECONDS)
            awaited = {held.awaited[channel.id] for channel in waiting if channel.id in held}
            await listing.dump(awaited - self._directory.asked)
            if any(channel.id in held for channel in waiting):
                await asyncio.sleep(_PARENT_SECONDS)
            for channel in waiting:
                self._tracker.release(channel)

    def _note_core(self, core: str) -> None:
        if self._core and core != self._core:
            self.restarts += 1
            log.warning("FreeSWITCH has restarted", extra={"switch": self.name})
            self._events_missed.set()
        self._core, self._core_is_current = core, True

    def _note_damage(self, frames: int) -> None:
        self.skipped_events += frames
        if not self._events_missed.is_set():
            log.warning("skipped a damaged frame; checking all calls again", extra={"switch": self.name})
        self._events_missed.set()

    def _note_timer_failure(self, reply: str) -> None:
        self._note_problem(
            f"FreeSWITCH answered {reply!r} to sched_api, so calls are not cut if rater dies. "
            "Load mod_commands."
        )

    def _note_problem(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("FreeSWITCH has a problem", extra={"switch": self.name, "problem": problem})
        self.problem = problem
