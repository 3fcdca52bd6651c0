"""Healing an outage from the switch's own CDR file.

While we listen to the switch, we only note how long its file is. After a gap, the rows that were written
since are charged as `rater charge` would: estimates are corrected, missed calls are added, and calls that
were charged live are recognised.
"""

import asyncio
import logging
import os
import re
import tempfile
from collections import Counter
from contextlib import suppress
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import msgspec

from rater.errors import RaterError
from rater.machine.disk import write_whole
from rater.offline.reported import BATCH_RECORDS, Fate, ReportedUsage
from rater.readers.sheets.blocks import Problem
from rater.readers.usage.reader import open_usage
from rater.readers.usage.record import UsageOptions, UsageRecord
from rater.runtime.runtime import Runtime
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import Trunks
from rater.units.times import SECOND_US, now_us, parse_zone

log = logging.getLogger(__name__)

# A switch can write a row some time after the leg's end, as Asterisk does in batch mode.
_CATCH_UP_US = 360 * SECOND_US
_READ_BYTES = 2**20


class _Place(NamedTuple):
    inode: int
    offset: int


class CdrFileFollower:
    def __init__(self, runtime: Runtime, switch: SwitchSettings) -> None:
        self._runtime, self._switch, self._path = runtime, switch, Path(switch.cdr_file)
        self._note = runtime.settings.data_dir / f"cdr-file-{switch.name}.json"
        self._link: int | None = None
        self._catch_up_until_us = 0
        self._waiting: list[UsageRecord] = []  # rows of calls that are still open
        try:
            self._saved = msgspec.json.decode(self._note.read_bytes(), type=_Place)
        except (FileNotFoundError, msgspec.DecodeError):
            # What the switch wrote before we were first told of the file is not ours to charge.
            self._saved = self._end()
            write_whole(self._note, msgspec.json.encode(self._saved))
        self._place = self._saved

    async def follow(self, link: int | None) -> None:
        """`link` numbers the connection to the switch, once the calls that it lacks have been closed."""
        if link is None:
            return
        if link != self._link:
            self._link, self._catch_up_until_us = link, now_us() + _CATCH_UP_US
        # Saved one round behind: a row can be written before we hear of the call's end.
        done, catching_up = self._place, now_us() < self._catch_up_until_us
        try:
            if self._waiting:
                self._waiting = await self._charge(self._waiting)
            while catching_up and (read := await asyncio.to_thread(self._read)):
                self._waiting += await self._charge(read[0])
                self._place = read[1]
        except (RaterError, OSError):
            self._catch_up_until_us = now_us() + _CATCH_UP_US
            raise
        if not catching_up:
            self._place = self._end()
        if done != self._saved and not self._waiting:
            await asyncio.to_thread(write_whole, self._note, msgspec.json.encode(done))
            self._saved = done

    def _end(self) -> _Place:
        try:
            status = self._path.stat()
        except OSError:
            return _Place(0, 0)
        return _Place(status.st_ino, status.st_size)

    def _read(self) -> tuple[list[UsageRecord], _Place] | None:
        """The next rows and the place after them, if there are any. A rotated file is finished first."""
        inode, offset = self._place
        for path in (*sorted(self._path.parent.glob(f"{self._path.name}?*")), self._path):
            with suppress(FileNotFoundError), path.open("rb") as file:
                status = os.fstat(file.fileno())
                if status.st_ino != inode or status.st_size < offset:
                    if path != self._path:
                        continue
                    inode, offset = status.st_ino, 0
                first = file.readline()
                file.seek(offset)
                rows = file.read(_READ_BYTES)
                if rows := rows[: rows.rfind(b"\n") + 1]:
                    titles = first if offset and not re.search(rb"\d:\d\d", first) else b""
                    return self._records(titles + rows), _Place(inode, offset + len(rows))
        return None

    def _records(self, rows: bytes) -> list[UsageRecord]:
        trunks, zone = Trunks(self._switch).find, self._zone()
        options = UsageOptions(asterisk_trunks=trunks, freeswitch_trunks=trunks, local_zone=lambda *_: zone)
        with tempfile.TemporaryDirectory(prefix="rater-") as folder:
            (path := Path(folder) / self._path.name).write_bytes(rows)
            with open_usage(path, options) as usage:
                entries = list(usage)
        for problem in (entry for entry in entries if isinstance(entry, Problem)):
            log.error(
                "a row of a switch's CDR file cannot be read", extra={"problem": problem.describe(path.name)}
            )
        return [entry for entry in entries if isinstance(entry, UsageRecord)]

    def _zone(self) -> tzinfo:
        with suppress(RaterError):
            return parse_zone(
                self._switch.cdr_timezone or os.environ.get("TZ", "").lstrip(":"), "cdr_timezone"
            )
        with suppress(OSError, ValueError), open("/etc/localtime", "rb") as file:
            return ZoneInfo.from_file(file)
        return UTC

    async def _charge(self, records: list[UsageRecord]) -> list[UsageRecord]:
        """Gives those that have to wait."""
        if not records:
            return []
        feed = ReportedUsage(self._runtime, switch=self._switch.name)
        feed.zone_is_sure = bool(self._switch.cdr_timezone)
        await feed.prepare()
        batches = [records[first : first + BATCH_RECORDS] for first in range(0, len(records), BATCH_RECORDS)]
        for batch in () if feed.zone_is_sure else batches:
            await feed.check_zone(batch)
        fates = [outcome.fate for batch in batches for outcome in await feed.charge(batch)]
        if news := Counter(str(fate) for fate in fates if fate not in (Fate.REPEAT, Fate.FREE, Fate.OPEN)):
            log.info(
                "calls were recovered from the switch's CDR file",
                extra={"switch": self._switch.name, "rows": dict(news)},
            )
        return [record for record, fate in zip(records, fates, strict=True) if fate is Fate.OPEN]
