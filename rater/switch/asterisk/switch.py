"""A live Asterisk: stays connected, feeds the tracker, lists the channels and serves FastAGI."""

import asyncio
import logging
from collections import ChainMap
from contextlib import suppress

from rater.switch.asterisk.channels import Channel
from rater.switch.asterisk.commands import NO_DEADLINE, Commands
from rater.switch.asterisk.connection import LinkError, Session, open_session
from rater.switch.asterisk.fastagi import AgiRequest, AgiServer
from rater.switch.asterisk.lookups import Lookups, probe
from rater.switch.asterisk.names import split_channel
from rater.switch.asterisk.notes import report_notes, settle_notes
from rater.switch.asterisk.pickup import MARKS, variables_wanted
from rater.switch.asterisk.requests import call_request
from rater.switch.asterisk.tracker import Tracker
from rater.switch.asterisk.waiting import RACE_SECONDS
from rater.switch.backoff import Backoff
from rater.switch.clock import SwitchClock
from rater.switch.legs import Authorise, Leg, LegSink, Verdict
from rater.switch.listener import Listener, listen
from rater.switch.settings import SwitchSettings

log = logging.getLogger(__name__)

NO_EVENTS = (
    "Asterisk has calls but sends no events about them, so they cannot be timed. Give the user "
    "read = call,dialplan in manager.conf, and check its eventfilter lines."
)
NO_TIMESTAMPS = (
    "Events have no timestamps, so calls are timed by when their events arrive. Set "
    "timestampevents = yes under [general] in manager.conf."
)

_DENIED = "Permission denied"
_NORMAL_CLEARING = 16
# Dialplans try the next trunk after most causes, but not after this one.
_USER_BUSY = 17
# How far an event can trail a reply, or the event of another thread.
_LAG_US = 50_000
# A channel is out of the listing a moment before its Hangup is sent. That has the true end, so we wait.
_SETTLE_SECONDS = 0.25
_PICK_UP_BATCH = 200


class AsteriskSwitch:
    def __init__(self, settings: SwitchSettings, sink: LegSink, authorise: Authorise) -> None:
        self.name = settings.name
        self.connected = False
        self.reconnects = 0
        self.heard_us = 0
        self._settings = settings
        self._sink = sink
        self._authorise = authorise
        self._clock = SwitchClock()
        self.now_us = self._clock.now_us
        self._tracker = Tracker(settings, sink)
        self._session: Session | None = None
        self._commands: Commands | None = None
        self._lookups: Lookups | None = None
        self._listener: tuple[Listener, AgiServer] | None = None
        self._link_problem = f"not yet connected to Asterisk at {settings.address}."
        self._listing_problem = ""
        self._oversized = 0
        self._deaf = False
        self._caught_up = False  # this session's first listing has been reported
        self._warned_of_timestamps = False
        self._releasing: asyncio.Task[None] | None = None

    @property
    def problem(self) -> str:
        return (
            self._link_problem
            or self._listing_problem
            or (self._commands.problem if self._commands else "")
            or (NO_EVENTS if self._deaf else "")
            or (NO_TIMESTAMPS if self._tracker.unstamped else "")
        )

    @property
    def skipped_events(self) -> int:
        oversized_now = self._session.protocol.parser.oversized if self._session else 0
        return self._tracker.skipped + self._oversized + oversized_now

    def set_deadline(self, leg: Leg, deadline_us: int) -> None:
        if self._commands:
            self._commands.set_deadline(leg.id, max(1, deadline_us))

    def clear_deadline(self, leg: Leg) -> None:
        if self._commands:
            self._commands.set_deadline(leg.id, NO_DEADLINE)

    def hang_up(self, leg: Leg) -> None:
        if self._commands:
            self._commands.hang_up(leg.id, _NORMAL_CLEARING)

    def refuse(self, leg: Leg) -> None:
        # Not the caller's channel, which may be ringing other phones too.
        if self._commands:
            self._commands.hang_up(leg.id, _USER_BUSY)

    async def start(self) -> None:
        """Open the FastAGI port, if there is one."""
        if self._settings.authorise_listen and self._listener is None:
            agi = AgiServer(self._decide, self._settings.failover_causes)
            self._listener = (await listen(self._settings, agi.serve), agi)

    async def run(self) -> None:
        await self.start()
        backoff = Backoff()
        try:
            while True:
                try:
                    async with open_session(self._settings, self._clock, self._receive) as session:
                        await self._serve(session, backoff)
                except LinkError as error:
                    self._lost(str(error))
                except Exception as error:
                    log.exception("the AMI session failed", extra={"switch": self.name})
                    self._lost(f"the AMI session failed ({error!r}); the log has the details.")
                await asyncio.sleep(backoff.next_seconds())
        finally:
            if self._releasing:
                self._releasing.cancel()
            if self._listener:
                for server in self._listener:
                    server.close()
                self._listener = None

    def _lost(self, problem: str) -> None:
        if problem != self._link_problem:
            log.error("no connection to the switch", extra={"switch": self.name, "problem": problem})
        self._link_problem = problem

    async def _serve(self, session: Session, backoff: Backoff) -> None:
        table = self._tracker.table
        table.begin_listing()  # what we knew before this session is unconfirmed from here on
        self._session = session
        self._commands = Commands(self.name, session.protocol, table, self._clock)
        lookups = Lookups(session.protocol, self._tracker, self._commands, bool(self._listener))
        self._lookups = self._tracker.reports.live = lookups
        self._tracker.dialplan.is_heard = False
        try:
            lookups.has_variables = await probe(session)
            for _ in range(3):  # the first answers after a login are slow, and would skew the clock
                await session.ping()
            await self._list(session)
            backoff.reset()
            await self._watch(session)
        finally:
            self._commands.flush()
            self.reconnects += self.connected
            self._oversized += session.protocol.parser.oversized
            self.connected = self._caught_up = False
            lookups.close()
            self._session = self._commands = self._lookups = self._tracker.reports.live = None

    async def _watch(self, session: Session) -> None:
        table = self._tracker.table
        loop = asyncio.get_running_loop()
        created = table.created
        listed_at = loop.time()
        while True:
            await asyncio.wait([session.protocol.lost], timeout=self._settings.ping_seconds)
            heard_us = await session.ping() - _LAG_US
            if table.created != created:
                self._deaf = False
            if self._deaf or not self._caught_up or loop.time() - listed_at >= self._settings.listing_seconds:
                await self._list(session)
                listed_at = loop.time()
            elif table.created == created and await self._finds_unannounced_calls(session):
                self._deaf = True
                log.error("no events from the switch", extra={"switch": self.name, "problem": NO_EVENTS})
                await self._list(session)
            if self._caught_up:
                self.heard_us = max(self.heard_us, heard_us)

    async def _finds_unannounced_calls(self, session: Session) -> bool:
        """AMI cannot be asked whether we may read events. Until one comes, we look for calls ourselves."""
        table = self._tracker.table
        created, known = table.created, set(table.channels)
        await self._ask_status(session)
        if table.last_listed.keys() <= known:
            return False
        await asyncio.sleep(_SETTLE_SECONDS)
        await session.ping()
        return table.created == created

    async def _ask_status(self, session: Session) -> bool:
        """False if there is no list, or a row was skipped, whose call would then be taken for ended."""
        table = self._tracker.table
        table.begin_listing()
        end = await session.ask("Status", as_list=True, Variables=MARKS)
        if "Event" not in end:
            # The events still time every new call, so we stay.
            problem = (
                f"Asterisk at {self._settings.address} will not list its channels "
                f"({end.message or 'no list came'}), so calls that were already running are not seen. "
                f"Give [{self._settings.username}] write = call in manager.conf, and reload the manager."
            )
            if problem != self._listing_problem:
                log.error("no listing from the switch", extra={"switch": self.name, "problem": problem})
            self._listing_problem = problem
            return False
        self._listing_problem = ""
        return str(end.listitems or table.rows) == str(table.rows)

    async def _list(self, session: Session) -> None:
        """Compare the switch's channels with ours, pick up those we missed, and tell the sink."""
        table = self._tracker.table
        asked_us = await session.ping()
        is_whole = await self._ask_status(session)
        if _DENIED in self._listing_problem:
            self._link_problem = ""  # yet not `connected`: nor may it be given timers, so no limit holds
        elif not self.connected:
            self.connected, self._link_problem = True, ""
            log.info("connected to the switch", extra={"switch": self.name})
        if not is_whole:
            return

        # Incoming legs first: those that they dialled need the number that was called.
        missed = sorted((c for c in table.channels.values() if c.row), key=lambda c: not c.inbound)
        if missed or table.unlisted():
            await asyncio.sleep(_SETTLE_SECONDS)
            await session.ping()
            for channel in table.unlisted():
                table.remove(channel.id)
        for start in range(0, len(missed), _PICK_UP_BATCH):
            await self._pick_up(session, missed[start : start + _PICK_UP_BATCH])
        has_notes = self._listener and self._lookups and self._lookups.has_variables
        if has_notes and not self._caught_up:
            await report_notes(session, self._tracker)
        elif has_notes and not self._deaf:
            await settle_notes(session, asked_us)
        if self._lookups:
            self._lookups.forget_settings()
        # A view, so that channels made since count as there, whatever their timestamps say.
        self._sink.listed(self.name, ChainMap(table.last_listed, table.channels).keys(), asked_us)
        self._caught_up = True
        self.heard_us = max(self.heard_us, asked_us - _LAG_US)

    async def _pick_up(self, session: Session, channels: list[Channel]) -> None:
        questions = [
            (channel, name, session.send("Getvar", Channel=channel.name, Variable=name))
            for channel in channels
            if channel.row
            for name in variables_wanted(channel)
        ]
        for channel, name, reply in questions:
            value = (await session.wait(reply)).value
            if channel.row:
                channel.row += f"\r\nVariable: {name}={value}"
        for channel in channels:
            self._tracker.pick_up(channel, self._clock.now_us())

    def _receive(self, messages: list[str]) -> list[str]:
        tracker = self._tracker
        stamped_us, dialled_us = tracker.stamped_us, tracker.last_dialled_us
        replies = tracker.feed(messages, self._clock.steady_us())
        if tracker.stamped_us != stamped_us:
            if tracker.last_dialled_us != dialled_us:
                self._clock.saw(tracker.last_dialled_us, new_call=True)
            self._clock.saw(tracker.stamped_us)
            if self._caught_up:
                self.heard_us = max(self.heard_us, tracker.stamped_us - _LAG_US)
        if tracker.unstamped and not self._warned_of_timestamps:
            self._warned_of_timestamps = True
            log.warning("events have no timestamps", extra={"switch": self.name, "problem": NO_TIMESTAMPS})
        if self._commands and self._lookups:
            for reply in replies:
                self._commands.replied(reply)
                self._lookups.replied(reply)
        if tracker.waiting and (self._releasing is None or self._releasing.done()):
            self._releasing = asyncio.create_task(self._release())
        return replies

    async def _release(self) -> None:
        waiting = self._tracker.waiting
        while reports := list(waiting.values()):
            await asyncio.sleep(RACE_SECONDS)
            if self._session and any(waiting.get(report.channel_id) is report for report in reports):
                # If it was we or the network that paused, the event is ahead of this reply.
                with suppress(LinkError):
                    await self._session.ping()
            waiting.release(reports)

    async def _decide(self, agi: AgiRequest) -> Verdict:
        tracker = self._tracker
        request = await call_request(agi, self.name, tracker, self.connected and not self._deaf)
        is_incoming = request.parties.direction == "in"
        if is_incoming and not tracker.table.trunk(*split_channel(agi["channel"])[::-1]):
            return Verdict(True)  # a call between our own customers costs the called one nothing
        verdict = await self._authorise(request)
        if channel := tracker.table.channels.get(request.origin):
            if is_incoming and verdict.allowed:
                tracker.reports.settle_arrival(channel)
            tracker.reports.doubt_timer(channel)  # the snippet has borrowed it
        elif tracker.table.is_gone(request.origin):
            self._sink.caller_gone(self.name, request.origin)  # it hung up while we were deciding
        return verdict
