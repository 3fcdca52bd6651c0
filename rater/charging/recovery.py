"""Finding calls that ended unseen: while we were down, the link was, or their hangup was lost.

Such a call is charged up to the last moment it was known to be alive, and marked as estimated. To know
that moment after a crash, we keep one time for each switch in Redis, not one for each call.
"""

import asyncio
import logging
from collections.abc import Callable, Set
from dataclasses import dataclass, field

from rater.charging.call import Call
from rater.charging.late import LateCalls
from rater.charging.session import Session
from rater.charging.settings import ChargingSettings
from rater.charging.tickets import TICKET_SECONDS
from rater.errors import StoreDownError
from rater.ledger.keys import shared_key
from rater.ledger.ledger import Ledger
from rater.ledger.wallet import Hold
from rater.switch.legs import Switch
from rater.units.times import DAY_US, SECOND_US, now_us

log = logging.getLogger(__name__)

_HEARD = shared_key("heard")
# A hangup may be on its way when the listing that lacks its channel arrives.
HANGUP_GRACE_SECONDS = 0.5
_SCAN_ACCOUNTS = 100
_SILENT_US = 120 * SECOND_US
_LONGEST_RING_US = 300 * SECOND_US


@dataclass
class _Link:
    listed_on: int = -1  # the connection, by its count, that gave the latest listing
    reconciled_on: int = -1
    heard_us: int = 0  # until then we would have noticed the end of any call
    listed_ids: Set[str] = frozenset()
    listed_us: int = 0
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class Recovery:
    def __init__(
        self,
        ledger: Ledger,
        late: LateCalls,
        switches: dict[str, Switch],
        sessions: dict[str, Session],
        lost: Callable[[Session, int], None],
        settings: ChargingSettings,
    ) -> None:
        self.unsettled: set[Session] = set()  # ended, and neither in the store nor on disk yet
        self._ledger = ledger
        self._late = late
        self._switches = switches
        self._sessions = sessions
        self._lost = lost
        self._settings = settings
        self._links: dict[str, _Link] = {}
        self._scan: asyncio.Task[dict[str, tuple[str, Hold]]] | None = None

    def is_new_link(self, name: str) -> bool:
        return self._link(name).listed_on != self._switches[name].reconnects

    async def find_hold(self, call_id: str) -> Call | None:
        """The call as it was stored. Legs that are picked up together share one scan."""
        if self._scan is None or self._scan.done():
            self._scan = asyncio.create_task(open_holds(self._ledger))
        found = (await asyncio.shield(self._scan)).get(call_id)
        return Call.held_by(*found) if found else None

    async def note_heard(self) -> None:
        """Store how far each switch has been heard. Not before its lost calls are dealt with."""
        oldest_us = min((session.call.ended_us for session in self.unsettled), default=None)
        commands = []
        for name, switch in self._switches.items():
            link = self._link(name)
            if switch.connected and link.reconciled_on == switch.reconnects:
                link.heard_us = switch.heard_us
                commands.append(("HSET", _HEARD, name, min(link.heard_us, oldest_us or link.heard_us)))
        if commands and self._sessions and not self._ledger.outage:
            await self._ledger.store.run(commands)

    async def reconcile(self, name: str, channel_ids: Set[str], asked_us: int) -> None:
        link, connection = self._link(name), self._switches[name].reconnects
        after_gap = link.listed_on != connection
        before_ids, before_us, heard_us = link.listed_ids, link.listed_us, link.heard_us if after_gap else 0
        link.listed_on, link.listed_ids, link.listed_us = connection, channel_ids, asked_us

        def alive_us(channel_id: str) -> int:
            return max(heard_us, before_us if channel_id in before_ids else 0)

        async with link.lock:
            await asyncio.sleep(HANGUP_GRACE_SECONDS)
            for session in list(self._sessions.values()):
                leg = session.leg
                if leg.switch == name and leg.id not in channel_ids and session.call.dialled_us < asked_us:
                    self._lost(session, alive_us(leg.id))
            while True:
                try:
                    await self._late.drain()
                    if after_gap:
                        heard_us = max(heard_us, (await self._heard()).get(name, 0))
                    await self._settle_all(
                        [
                            (account, hold, alive_us(hold.id[len(name) + 1 :]))
                            for account, hold in (await open_holds(self._ledger)).values()
                            if hold.switch == name
                            and not (hold.ticket or hold.alive_us or hold.id in self._sessions)
                            and hold.id[len(name) + 1 :] not in channel_ids
                            and hold.dialled_us < asked_us
                        ]
                    )
                    break
                except StoreDownError:
                    if link.listed_us != asked_us and not after_gap:
                        return  # a later listing waits to do the same
                    await asyncio.sleep(0.5)
            link.reconciled_on = connection

    async def sweep(self, at_us: int | None = None) -> None:
        """Close the holds that nobody reports on any more: their switch or their client is gone."""
        at_us = at_us or now_us()
        await self._late.drain()
        heard = await self._heard()
        stale = []
        for account, hold in (await open_holds(self._ledger)).values():
            switch = self._switches.get(hold.switch)
            if hold.ticket:
                # Until its switch has been heard since, the call may be up and running on it.
                heard_us = max(heard.get(hold.switch, 0), self._link(hold.switch).heard_us)
                unused = heard_us > hold.dialled_us + 2 * TICKET_SECONDS * SECOND_US
                if unused or at_us > self._surely_over_us(hold, hold.dialled_us):
                    stale.append((account, hold, 0))
            elif hold.alive_us or not (switch and switch.connected):
                alive_us = hold.alive_us or heard.get(hold.switch, 0)
                if at_us > self._surely_over_us(hold, max(alive_us, hold.dialled_us)):
                    stale.append((account, hold, alive_us))
        await self._settle_all(stale)

    def _surely_over_us(self, hold: Hold, alive_us: int) -> int:
        granted_us = (hold.granted or 0) * SECOND_US
        if not hold.answered_us:
            return alive_us + _LONGEST_RING_US + granted_us
        if hold.granted is not None:
            return max(alive_us, hold.answered_us + granted_us) + _SILENT_US
        # It reserves nothing, so there is no hurry. API clients renew at least once a slice.
        return alive_us + (3 * self._settings.slice_seconds * SECOND_US if hold.alive_us else DAY_US)

    async def _settle_all(self, gone: list[tuple[str, Hold, int]]) -> None:
        calls = []
        for account, hold, alive_us in gone:
            if session := self._sessions.get(hold.id):
                self._lost(session, alive_us)
                continue
            call = Call.held_by(account, hold)
            call.ended_us, call.estimated = max(alive_us, hold.answered_us, hold.dialled_us), True
            calls.append(call)
        if calls:
            log.warning("closing calls that ended unseen", extra={"calls": len(calls)})
        for call, settled in zip(calls, await asyncio.gather(*map(self._late.settle, calls)), strict=True):
            if not settled:
                self._late.add(call)

    async def _heard(self) -> dict[str, int]:
        (stored,) = await self._ledger.store.run([("HGETALL", _HEARD)])
        return {name.decode(): int(heard_us) for name, heard_us in stored.items()}

    def _link(self, name: str) -> _Link:
        if name not in self._links:
            self._links[name] = _Link()
        return self._links[name]


async def open_holds(ledger: Ledger) -> dict[str, tuple[str, Hold]]:
    """Every hold of every daemon, by its id, with its account."""
    names = await ledger.names("open")
    found: dict[str, tuple[str, Hold]] = {}
    # A few accounts at a time, so that calls do not wait behind the scan.
    for first in range(0, len(names), _SCAN_ACCOUNTS):
        some = names[first : first + _SCAN_ACCOUNTS]
        holds = await asyncio.gather(
            *(ledger.do(name, lambda wallet: list(wallet.holds.values())) for name in some)
        )
        found.update((hold.id, (name, hold)) for name, held in zip(some, holds, strict=True) for hold in held)
    return found
