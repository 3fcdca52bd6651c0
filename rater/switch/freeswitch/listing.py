"""Sets the tracker against the switch's own list of channels: picks up running calls, drops lost ones."""

import asyncio
from collections.abc import Callable, Iterable

from rater.switch.freeswitch.events import Event, MalformedEventError, parse_dump
from rater.switch.freeswitch.link import Link, is_safe_id
from rater.switch.freeswitch.tracker import Tracker

NO_LIST = (
    "FreeSWITCH cannot list its channels, so calls that were running when rater connected are not seen. "
    "Start it without -nosql, and load mod_commands."
)
# The list is read from a database that trails the calls, and a hangup's event trails the hangup.
SETTLE_SECONDS = 0.5
_DUMPS_AT_ONCE = 50  # so that renewals do not queue behind thousands


class Listing:
    """The listings of one connection."""

    def __init__(self, link: Link, tracker: Tracker, handle: Callable[[Event], None]) -> None:
        self._link = link
        self._tracker = tracker
        self._handle = handle
        # Listed, but not to be found. Either it is writing its CDR and its hangup event will follow, or the
        # database has a stale row. We give it until the next listing.
        self._doubtful: set[str] = set()
        self.in_doubt = False  # the last listing gave such a channel time

    async def take(self, events_missed: bool, drop_lost: bool) -> tuple[set[str], bool]:
        """The ids of all channels, and whether the switch's list was there to vouch for that."""
        tracker = self._tracker
        tracked = set(tracker.channels)
        listed = await self._listed()
        if listed is None:
            ask_about = tracked
        else:
            ask_about = (listed | tracked) if events_missed else (listed ^ tracked) | self._doubtful
        missing = await self.dump(ask_about)
        if missing or events_missed:
            await asyncio.sleep(SETTLE_SECONDS)
        if events_missed and listed is not None:
            latecomers = (await self._listed() or set()) - listed
            missing |= await self.dump(latecomers - tracker.channels.keys())
            listed |= latecomers

        gone = {id for id in missing if id in self._doubtful or listed is None or id not in listed}
        if drop_lost:
            tracker.forget(gone)
        self._doubtful = missing & (listed or set())
        self.in_doubt = bool(missing - gone)
        # A leg that has ended but is still held back has yet to be reported.
        return {*(listed or ()), *tracker.channels} - gone | tracker.held.keys(), listed is not None

    async def dump(self, channel_ids: Iterable[str]) -> set[str]:
        """Bring the tracker up to date on these channels. Gives those that the switch does not have."""
        ids = [id for id in channel_ids if is_safe_id(id) and not self._tracker.has_ended(id)]
        missing = set()
        for first in range(0, len(ids), _DUMPS_AT_ONCE):
            batch = ids[first : first + _DUMPS_AT_ONCE]
            replies = await self._link.ask_all([f"api uuid_dump {id} json" for id in batch])
            for channel_id, reply in zip(batch, replies, strict=True):
                if reply.body.startswith(b"-ERR No such channel") and not self._link.in_doubt:
                    missing.add(channel_id)
                    continue
                try:
                    dump = parse_dump(reply.body)
                except MalformedEventError:
                    self._link.note_damage(1)
                    continue
                if dump is not None:
                    self._handle(dump)
        return missing

    async def tasks(self) -> dict[int, str]:
        """The group of each task in the scheduler."""
        rows = await self._link.rows("tasks") or ()
        return {
            int(id): str(row.get("task_group")) for row in rows if (id := str(row.get("task_id"))).isdecimal()
        }

    async def _listed(self) -> set[str] | None:
        rows = await self._link.rows("channels")
        return None if rows is None else {str(row["uuid"]) for row in rows if row.get("uuid")}
