"""Moving records from Redis to the archive, and from there to the daily files.

Entries are read, committed to the archive, and only then confirmed in Redis. The archive ignores a repeat, so
a crash between any two steps, or a second exporter on the same entries, costs only time.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from redis.asyncio import Redis, RedisCluster

from rater.errors import RaterError, StoreDownError
from rater.ledger.history import waiting_changes
from rater.ledger.keys import PARTITIONS, SEEN_SECONDS
from rater.ledger.router import RoutedClient
from rater.records.archive import Archive
from rater.records.binding import Binding
from rater.records.files import DailyFiles, Rows
from rater.records.gathering import Gathering
from rater.records.intake import Batch
from rater.records.settings import RecordsSettings
from rater.records.store_copy import ArchiveSide
from rater.records.streams import ARCHIVE_GROUP, Streams, UnboundError, id_order
from rater.units.times import SECOND_US, now_us

log = logging.getLogger(__name__)

_READ_ENTRIES = 64  # of each stream at a time: a quarter of a millisecond of Redis
_BATCH_BYTES = 16_000_000  # in one transaction: some 25,000 calls
_EXPORT_SECONDS = 0.5
_IDLE_FACTOR = 2
# A big batch costs less CPU and disk for each call, as its calls share the pages that are written, and the
# disk is left to the store's own syncs for longer. So the period grows with the load, up to a limit.
_CDRS_A_SECOND_PER_SECOND = 100
_LONGEST_PERIOD_SECONDS = 5.0
_HEAVY_CDRS_A_SECOND = 600
_TIDY_SECONDS = 5.0
_FILES_SECONDS = 2.0  # for what other processes archive. What this one does is filed at once
_WATCH_SECONDS = 600.0
_STALLED_MS = 3_600_000
_RETRY_SECONDS = 2.0
_BINDING_TRIES = 3


class Exporter:
    def __init__(
        self, redis: Redis | RedisCluster, archive: Archive, settings: RecordsSettings, data_dir: Path
    ) -> None:
        self.streams = Streams(redis)
        # Sentinel, a cluster, and a single address with replicas behind it all go by the router.
        self.binding = Binding(self.streams, archive, fails_over=isinstance(redis, RoutedClient))
        self.tariffs = archive.tariff_copy(redis)
        self._archive = archive
        self._data_dir = data_dir
        self._keep_ms = settings.keep_seconds * 1000
        self._cdrs_read = 0
        self._heavy_load = False
        self._period_seconds = _EXPORT_SECONDS
        self._at_hand: Rows | None = None
        self._archived = asyncio.Event()
        self._files = None
        if settings.format != "none":
            self._files = DailyFiles(archive, data_dir / settings.folder, settings.format)

    async def drain(self) -> None:
        """Export all that is in the streams now.

        Raises StoreDownError if that cannot reach the archive. Trouble with the daily files is only logged:
        they catch up later, and whoever drains wants to read the archive.
        """
        await self.archive_streams()
        await self.tidy()
        await asyncio.to_thread(self._archive.index_older)  # so that it also gets done with no daemon
        try:
            await self.write_files()
        except (OSError, RaterError) as error:
            log.warning("The daily CDR files cannot be written", extra={"error": str(error)})

    async def run(self) -> None:
        """Export until cancelled. Each job goes on while another is failing."""
        await asyncio.gather(
            _repeat("archive", self._archive_and_rest),
            _repeat("files", self._file_and_rest),
            _repeat("trim", self.tidy, _TIDY_SECONDS),
            _repeat("index", self._index_older, _WATCH_SECONDS),
            _repeat("readers", self._warn_of_stalled_readers, _WATCH_SECONDS),
        )

    async def lag_seconds(self) -> float:
        """How long the oldest record has waited for an archive. It asks Redis only, so any process can."""
        ages = await self.streams.backlog_ms()
        ours = (age for group, age in ages.items() if not group or group.startswith(ARCHIVE_GROUP))
        return max(ours, default=0) / 1000

    async def files_lag_seconds(self) -> float:
        """How long the oldest archived CDR has waited for a daily file."""
        if self._files is None:
            return 0.0
        waiting = await asyncio.to_thread(lambda: self._archive.arrivals(self._archive.filed_seq(), 1))
        return max(0, now_us() - waiting[0][0]) / SECOND_US if waiting else 0.0

    async def group(self) -> str:
        """The consumer group that keeps this archive's place in the streams."""
        return ARCHIVE_GROUP + await asyncio.to_thread(self._archive.identity)

    async def archive_waiting_changes(self) -> None:
        if waiting_changes(self._data_dir):
            await asyncio.to_thread(self._archive.history.take_waiting, self._data_dir)

    async def archive_streams(self) -> None:
        """Raises MismatchError, and takes nothing from the store, if the two do not belong together."""
        await self.archive_waiting_changes()
        side = await asyncio.to_thread(self._archive.store_copy.side)
        for _ in range(_BINDING_TRIES):
            try:
                await self._archive_streams(side)
            except UnboundError:
                side = await self.binding.verify()
            else:
                return await self.tariffs.follow(side.tariffs_mark)
        raise StoreDownError("records cannot be read from Redis: it keeps changing its place. Try again.")

    async def _archive_streams(self, side: ArchiveSide) -> None:
        # Where each stream ended when we began, so that this ends however fast entries come.
        ends: dict[tuple[int, int], bytes] = {}
        partitions = list(range(PARTITIONS))
        uncopied = {p for p in partitions if not side.places[p].whole}
        gathered = Gathering(self.streams, side, _READ_ENTRIES, self._heavy_load)
        while partitions:
            reads = await gathered.read(partitions)
            if not ends and any(read.confirmed > side.places[p].position for p, read in reads.items()):
                await self.binding.verify()  # another exporter got further, or the archive has gone back
            unfinished = set()
            for partition, found in reads.items():
                for stream, read in enumerate(found.streams):
                    end = ends.setdefault((partition, stream), read.stream_end)
                    if len(read.values) == gathered.limit and id_order(read.last_id) < id_order(end):
                        unfinished.add(partition)
            partitions = sorted(unfinished)
            if not partitions or gathered.batch.size_bytes >= _BATCH_BYTES:
                if closed := await gathered.close(uncopied):
                    await self._add(gathered.batch)
                    await self.streams.confirm(ARCHIVE_GROUP + side.identity, closed)
                gathered, uncopied = Gathering(self.streams, side, _READ_ENTRIES, True), set()

    async def _add(self, batch: Batch) -> None:
        rows = self._files.new_rows() if self._files and not self._at_hand else None
        await asyncio.to_thread(self._archive.add, batch, rows.add if rows else None)
        self._cdrs_read += len(batch.cdrs)
        if batch.cdrs:
            self._at_hand = self._at_hand or rows
            self._archived.set()

    async def write_files(self) -> None:
        # Taken at the first try: by a later one, the archive may have stripped those CDRs.
        at_hand, self._at_hand = self._at_hand, None
        while self._files is not None and await asyncio.to_thread(self._files.step, at_hand):
            at_hand = None

    async def tidy(self) -> None:
        await self.streams.tidy(self._keep_ms, SEEN_SECONDS * 1000)

    async def _archive_and_rest(self) -> None:
        began, self._cdrs_read = time.monotonic(), 0
        await self.archive_streams()
        rate = self._cdrs_read / self._period_seconds
        self._heavy_load = rate > _HEAVY_CDRS_A_SECOND
        wanted_seconds = rate / _CDRS_A_SECOND_PER_SECOND
        shortest_seconds = _EXPORT_SECONDS * (1 if self._cdrs_read else _IDLE_FACTOR)
        self._period_seconds = max(shortest_seconds, min(wanted_seconds, _LONGEST_PERIOD_SECONDS))
        await asyncio.sleep(began + self._period_seconds - time.monotonic())

    async def _file_and_rest(self) -> None:
        self._archived.clear()
        await self.write_files()
        with suppress(TimeoutError):
            async with asyncio.timeout(_FILES_SECONDS):
                await self._archived.wait()

    async def _index_older(self) -> None:
        """It rests between steps, so that other writers get their turn."""
        began = time.monotonic()
        while await asyncio.to_thread(self._archive.index_older):
            await asyncio.sleep(time.monotonic() - began)
            began = time.monotonic()

    async def _warn_of_stalled_readers(self) -> None:
        for group, age_ms in (await self.streams.backlog_ms()).items():
            if group and age_ms > _STALLED_MS and group != await self.group():
                log.warning(
                    "A reader is far behind, so Redis grows; see rater cdr readers",
                    extra={"reader": group, "behind_seconds": age_ms // 1000},
                )


async def _repeat(name: str, job: Callable[[], Awaitable[None]], rest_seconds: float = 0) -> None:
    failure = ""
    while True:
        try:
            await job()
        except Exception as error:
            if repr(error) != failure:
                expected = isinstance(error, RaterError | OSError)
                log.error(
                    "Export is held up", extra={"job": name, "error": str(error)}, exc_info=not expected
                )
            failure = repr(error)
            await asyncio.sleep(_RETRY_SECONDS)
        else:
            if failure:
                log.info("Export goes on", extra={"job": name})
            failure = ""
            await asyncio.sleep(rest_seconds)
