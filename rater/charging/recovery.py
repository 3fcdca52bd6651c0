"""Finding calls that ended unseen: while we were down, the link was, or their hangup was lost.

Such a call is charged up to the last moment it was known to be alive, and marked as estimated. To know
that moment after a crash, we keep one time for each switch in Redis, not one for each call.
"""

import asyncio
import logging
from collections.abc import Callable, Set
from dataclasses import dataclass, field

from rater.charging.late import LateCalls
from rater.charging.lifecycle import ASKED, AUTHORISATION_SECONDS, LiveCall
from rater.charging.settings import ChargingSettings
from rater.errors import StoreDownError
from rater.ledger.calls import Call, EndedCall, Reservation
from rater.ledger.keys import shared_key
from rater.ledger.ledger import Ledger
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
        calls: dict[str, LiveCall],
        lost: Callable[[str, int], None],
        settings: ChargingSettings,
    ) -> None:
        self.unsettled: dict[str, int] = {}  # the ends of calls that are neither in the store nor on disk yet
        self._ledger = ledger
        self._late = late
        self._switches = switches
        self._calls = calls
        self._lost = lost
        self._settings = settings
        self._links: dict[str, _Link] = {}
        self._scan: asyncio.Task[dict[str, Reservation]] | None = None

    def is_new_link(self, name: str) -> bool:
        return self._link(name).listed_on != self._switches[name].reconnects

    def reconciled_link(self, name: str) -> int | None:
        """The number of the connection, once the calls that it lacks have been closed."""
        switch = self._switches.get(name)
        up = switch and switch.connected and self._link(name).reconciled_on == switch.reconnects
        return self._link(name).reconciled_on if up else None

    async def find_reserved(self, call_id: str) -> Call | None:
        """The call as it was stored. Legs that are picked up together share one scan."""
        if self._scan is None or self._scan.done():
            self._scan = asyncio.create_task(open_reservations(self._ledger))
        found = (await asyncio.shield(self._scan)).get(call_id)
        return found.call if found else None

    async def note_heard(self) -> None:
        """Store how far each switch has been heard. Not before its lost calls are dealt with."""
        oldest_us = min(self.unsettled.values(), default=None)
        commands = []
        for name, switch in self._switches.items():
            link = self._link(name)
            if self.reconciled_link(name) is not None:
                link.heard_us = switch.heard_us
                commands.append(("HSET", _HEARD, name, min(link.heard_us, oldest_us or link.heard_us)))
        if commands and self._calls and not self._ledger.outage:
            await self._ledger.store.run(commands)

    async def reconcile(self, name: str, channel_ids: Set[str], asked_us: int) -> None:
        link, connection = self._link(name), self._switches[name].reconnects
        after_gap = link.listed_on != connection
        before_ids, before_us, heard_us = link.listed_ids, link.listed_us, link.heard_us if after_gap else 0
        link.listed_on, link.listed_ids, link.listed_us = connection, channel_ids, asked_us

        def is_gone(call: Call) -> bool:
            listed = call.id[len(name) + 1 :] in channel_ids
            return call.switch == name and not listed and call.dialled_us < asked_us

        def alive_us(call: Call) -> int:
            return max(heard_us, before_us if call.id[len(name) + 1 :] in before_ids else 0)

        async with link.lock:
            await asyncio.sleep(HANGUP_GRACE_SECONDS)
            for life in list(self._calls.values()):
                if life.state is not ASKED and is_gone(life.call):
                    self._lost(life.call.id, alive_us(life.call))
            while True:
                try:
                    await self._late.drain()
                    if after_gap:
                        heard_us = max(heard_us, (await self._heard()).get(name, 0))
                    stored = (await open_reservations(self._ledger)).values()
                    gone = [each.call for each in stored if not each.undialled and is_gone(each.call)]
                    await self._settle_all(
                        [(call, alive_us(call)) for call in gone if call.id not in self._calls]
                    )
                    break
                except StoreDownError:
                    if link.listed_us != asked_us and not after_gap:
                        return  # a later listing waits to do the same
                    await asyncio.sleep(0.5)
            link.reconciled_on = connection

    async def sweep(self, at_us: int | None = None) -> None:
        """Close the reservations that nobody reports on any more: their switch or their client is gone."""
        at_us = at_us or now_us()
        await self._late.drain()
        heard = await self._heard()
        stale = []
        for each in (await open_reservations(self._ledger)).values():
            call, switch = each.call, self._switches.get(each.call.switch)
            if each.undialled:
                # Until its switch has been heard since, the call may be up and running on it.
                heard_us = max(heard.get(call.switch, 0), self._link(call.switch).heard_us)
                unused = heard_us > call.dialled_us + 2 * AUTHORISATION_SECONDS * SECOND_US
                if unused or at_us > self._surely_over_us(each, call.dialled_us):
                    stale.append((call, 0))
            elif each.alive_us or not (switch and switch.connected):
                alive_us = each.alive_us or heard.get(call.switch, 0)
                if at_us > self._surely_over_us(each, max(alive_us, call.dialled_us)):
                    stale.append((call, alive_us))
        await self._settle_all(stale)

    def _surely_over_us(self, held: Reservation, alive_us: int) -> int:
        granted_us = (held.granted or 0) * SECOND_US
        if not held.call.answered_us:
            return alive_us + _LONGEST_RING_US + granted_us
        if held.granted is not None:
            return max(alive_us, held.call.answered_us + granted_us) + _SILENT_US
        # It reserves nothing, so there is no hurry. API clients renew at least once a slice.
        return alive_us + (3 * self._settings.slice_seconds * SECOND_US if held.alive_us else DAY_US)

    async def _settle_all(self, gone: list[tuple[Call, int]]) -> None:
        calls = []
        for call, alive_us in gone:
            if call.id in self._calls and self._calls[call.id].watched:
                self._lost(call.id, alive_us)
            else:
                ended_us = max(alive_us, call.answered_us, call.dialled_us)
                calls.append(EndedCall(call=call, ended_us=ended_us, estimated=True))
        if calls:
            log.warning("closing calls that ended unseen", extra={"calls": len(calls)})
        for ended, settled in zip(calls, await asyncio.gather(*map(self._late.settle, calls)), strict=True):
            if not settled:
                self._late.add(ended)

    async def _heard(self) -> dict[str, int]:
        (stored,) = await self._ledger.store.run([("HGETALL", _HEARD)])
        return {name.decode(): int(heard_us) for name, heard_us in stored.items()}

    def _link(self, name: str) -> _Link:
        if name not in self._links:
            self._links[name] = _Link()
        return self._links[name]


async def open_reservations(ledger: Ledger) -> dict[str, Reservation]:
    """Those of every daemon, by the call's id."""
    names = await ledger.names("open")
    found: dict[str, Reservation] = {}
    async for some in ledger.pace.batches(names, _SCAN_ACCOUNTS):
        for held in await asyncio.gather(*(ledger.do(name, lambda w: dict(w.reservations)) for name in some)):
            found |= held
    return found
