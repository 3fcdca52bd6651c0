"""Whether a store and an archive belong together, by identity and by position.

Each partition holds the store's identity, and two numbers for each of its archives: the last read that it
gave out, and the last that was confirmed as archived. The archive holds that identity, and the last read
that it took. In a sound pair, confirmed <= archived <= read.
"""

import asyncio
import logging
import secrets
from dataclasses import dataclass, field
from enum import Enum, auto

import msgspec

from rater.errors import ConflictError, MismatchError
from rater.ledger.entries import JournalEntry
from rater.ledger.keys import PARTITIONS
from rater.records.archive import Archive
from rater.records.losses import by_account
from rater.records.store_copy import ArchiveSide
from rater.records.streams import ARCHIVE_GROUP, StoreSide, Streams
from rater.records.stripping import is_same_entry
from rater.units.times import SECOND_US

log = logging.getLogger(__name__)

REBUILDING = "rebuilding"  # in place of the store's identity, until the partition is whole again
# A failover loses the last moments. A longer stretch means a restore, or a replica that was long cut off.
FAILOVER_LOSS_US = 300 * SECOND_US
_EVERY_PARTITION = list(range(PARTITIONS))


class Fault(Enum):
    EMPTY_STORE = auto()
    OLDER_STORE = auto()
    FOREIGN = auto()
    EMPTY_ARCHIVE = auto()
    OLDER_ARCHIVE = auto()


_STOPPED = "Charging and invoices are stopped: "
_RESTORE = "restore both from one backup"
_WORDS = {
    Fault.EMPTY_STORE: (
        "the store is empty, wholly or in part, but the archive ({archive}) has been used with it. Correct "
        f"[store] url or data_dir, or run `rater store rebuild` to fill it from the archive, or {_RESTORE}."
    ),
    Fault.OLDER_STORE: (
        "the store has gone back in time, and lacks steps that the archive ({archive}) has. Run `rater store "
        f"rebuild` to bring it up to the archive, or `rater store accept` to go on without them, or "
        f"{_RESTORE}."
    ),
    Fault.FOREIGN: (
        "the store and the archive ({archive}) belong to different installations. Correct [store] url, "
        f"[records] archive_url or data_dir, or {_RESTORE}."
    ),
    Fault.EMPTY_ARCHIVE: (
        "the archive ({archive}) is empty, but the store has been used with another. Correct data_dir or "
        "[records] archive_url: machines that share a store must share one PostgreSQL archive, and "
        f"`rater cdr move-archive` fills it. If the other archive is lost, {_RESTORE}, or run "
        "`rater store accept` to go on without its records."
    ),
    Fault.OLDER_ARCHIVE: (
        "the archive ({archive}) has gone back in time, and lacks records that the store gave it. Put the "
        f"newer archive back, or {_RESTORE}, or run `rater store accept` to go on without those records."
    ),
}


@dataclass
class Finding:
    archive: ArchiveSide
    stores: list[StoreSide]
    faults: dict[int, Fault] = field(default_factory=dict)  # by partition

    @property
    def worst(self) -> Fault | None:
        order = (
            Fault.FOREIGN,
            Fault.EMPTY_ARCHIVE,
            Fault.EMPTY_STORE,
            Fault.OLDER_STORE,
            Fault.OLDER_ARCHIVE,
        )
        return next((fault for fault in order if fault in self.faults.values()), None)

    def partitions(self, *faults: Fault) -> list[int]:
        return [partition for partition, fault in self.faults.items() if fault in faults]


@dataclass
class Divergence:
    """Between the archive and one partition that has gone back."""

    lost: list[JournalEntry]  # in the archive only
    unarchived: list[JournalEntry]  # in the store only
    same_wallets: bool


class Binding:
    def __init__(self, streams: Streams, archive: Archive, fails_over: bool) -> None:
        self._streams = streams
        self._archive = archive
        self._fails_over = fails_over
        self._told: object = None

    async def verify(self) -> ArchiveSide:
        """Bind a pair that is new, or raise MismatchError. After a failover's loss it alerts, and goes on."""
        finding = await self.examine()
        if finding.worst is None:
            self._told = None
            return finding.archive
        occasion = [finding.worst.name, finding.archive.store, finding.archive.places]
        message = _STOPPED + self.in_words(finding.worst)
        if occasion != self._told:
            gone_back = {p: await self.divergence(finding, p) for p in finding.partitions(Fault.OLDER_STORE)}
            if len(gone_back) == len(finding.faults) and all(
                self._is_bearable(finding.archive.places[p].at_us, each) for p, each in gone_back.items()
            ):
                log.error("The store has gone back a little, as in a failover; run rater audit")
                await self._go_on_without(finding, gone_back)
                return await asyncio.to_thread(self._archive.store_copy.side)
            # An empty archive stays so, or `cdr move-archive` could not fill it.
            if finding.worst is not Fault.EMPTY_ARCHIVE:
                lost = [entry for each in gone_back.values() for entry in each.lost]
                await asyncio.to_thread(self._archive.losses.alert, message, occasion, lost)
            self._told = occasion
        raise MismatchError(message)

    async def verify_store(self, identity: str) -> None:
        """As far as that can be done while the archive is down."""
        if any(store.identity != identity for store in await self._streams.sides("")):
            raise MismatchError(_STOPPED + self.in_words(Fault.EMPTY_STORE))

    def in_words(self, fault: Fault) -> str:
        return _WORDS[fault].format(archive=self._archive.name)

    async def examine(self) -> Finding:
        side = self._archive.store_copy.side
        # The archive is read before the store and after it, as export goes on meanwhile.
        before = await asyncio.to_thread(side)
        group = ARCHIVE_GROUP + before.identity
        finding = Finding(before, await self._streams.sides(group))
        if not before.store or any(group not in each.archives for each in finding.stores):
            if fault := await self._introduce(finding, group):
                finding.faults = dict.fromkeys(_EVERY_PARTITION, fault)
                return finding
            before = await asyncio.to_thread(side)
            finding = Finding(before, await self._streams.sides(group))
        after = before
        if any(s.confirmed > place.position for s, place in zip(finding.stores, before.places, strict=True)):
            after = await asyncio.to_thread(side)
        for partition, store in enumerate(finding.stores):
            if store.identity == REBUILDING or not (store.identity or store.has_accounts):
                finding.faults[partition] = Fault.EMPTY_STORE
            elif not store.identity:  # as it was before it was bound
                finding.faults[partition] = Fault.OLDER_STORE if group in store.readers else Fault.FOREIGN
            elif store.identity != before.store or group not in {*store.archives, *store.readers}:
                finding.faults[partition] = Fault.FOREIGN
            elif group not in store.archives or store.read < before.places[partition].position:
                finding.faults[partition] = Fault.OLDER_STORE
            elif store.confirmed > after.places[partition].position:
                finding.faults[partition] = Fault.OLDER_ARCHIVE
        return finding

    async def accept(self) -> Fault:
        """Go on with the two as they are. Gives what was wrong."""
        finding = await self.examine()
        fault, group = finding.worst, ARCHIVE_GROUP + finding.archive.identity
        if fault is None:
            raise ConflictError("the store and the archive belong together, so there is nothing to accept.")
        if fault in (Fault.FOREIGN, Fault.EMPTY_STORE):
            raise ConflictError(f"this cannot be accepted: {self.in_words(fault)}")
        if fault is Fault.EMPTY_ARCHIVE:
            await self._join(finding, group, alone=True)
        gone_back = {p: await self.divergence(finding, p) for p in finding.partitions(Fault.OLDER_STORE)}
        await self._go_on_without(finding, gone_back)
        await asyncio.to_thread(self._archive.store_copy.copy_anew, finding.partitions(Fault.OLDER_ARCHIVE))
        for partition in finding.partitions(Fault.OLDER_ARCHIVE):
            await self._streams.rewind(partition, group, finding.archive.places[partition].position)
        return fault

    async def divergence(self, finding: Finding, partition: int, only_unarchived: bool = False) -> Divergence:
        archived = (
            {} if only_unarchived else await asyncio.to_thread(self._archive.store_copy.wallets, partition)
        )
        stored = await self._streams.wallets(partition, archived)
        unread = []
        for packed in await self._streams.unread_journal(partition, ARCHIVE_GROUP + finding.archive.identity):
            try:
                unread += msgspec.msgpack.decode(packed, type=list[JournalEntry])
            except msgspec.DecodeError:
                continue  # the export sets it aside

        def compare() -> Divergence:
            found, newer = Divergence([], [], stored == archived), by_account(unread)
            for name in sorted({*archived, *newer}):
                own = newer.get(name, [])
                # The store may have given the numbers of lost entries out again since.
                shared = own[0].seq - 1 if own else int(stored[name].get(b"n:seq", 0))
                journal = list(self._archive.journal(name, shared))
                pairs = enumerate(zip(journal, own, strict=False))
                same = next((n for n, pair in pairs if not is_same_entry(*pair)), None)
                same = min(len(own), len(journal)) if same is None else same
                found.lost += journal[same:]
                found.unarchived += own[same:]
            return found

        return await asyncio.to_thread(compare)

    def _is_bearable(self, archived_us: int, divergence: Divergence) -> bool:
        if self._fails_over:
            return all(archived_us - entry.at_us <= FAILOVER_LOSS_US for entry in divergence.lost)
        return divergence.same_wallets and not divergence.lost

    async def _go_on_without(self, finding: Finding, gone_back: dict[int, Divergence]) -> None:
        side = finding.archive
        for partition, divergence in gone_back.items():
            place = side.places[partition]
            await asyncio.to_thread(self._archive.losses.take_from_journal, partition, place, divergence.lost)
            await self._streams.join(partition, side.store, ARCHIVE_GROUP + side.identity, place.position)

    async def _introduce(self, finding: Finding, group: str) -> Fault | None:
        """Bind the two if they may be. Where the archive is bound and stays so, the caller judges."""
        side, stores = finding.archive, finding.stores
        known = {name for store in stores for name in (*store.archives, *store.readers)}
        # A copy that is to read the streams again gets its old name with something after it.
        is_renamed = any(
            group not in store.archives and group != name and group.startswith(name)
            for store in stores
            for name in (*store.archives, *store.readers)
        )
        if side.store and any(store.identity != side.store for store in stores):
            return None
        if is_renamed or (group in known and not side.store):  # the latter: release 1 read the store with it
            await self._join(finding, group)
            return None
        if group in known:
            if any(store.used for store in stores):
                return None
            await self._join(finding, group)  # it was cut short
            return None
        is_used = any(store.used for store in stores)
        if await asyncio.to_thread(self._archive.store_copy.has_records):
            # Another process may have bound the two, and exported, since we looked.
            if (await asyncio.to_thread(self._archive.store_copy.side)).store != side.store:
                return None
            return Fault.FOREIGN if any(store.has_accounts for store in stores) else Fault.EMPTY_STORE
        if known and is_used:
            return Fault.EMPTY_ARCHIVE
        await self._join(finding, group, alone=True)
        return None

    async def _join(self, finding: Finding, group: str, alone: bool = False) -> None:
        """The store first, so that a run that is cut short is made good by the next."""
        identity = finding.archive.store or secrets.token_hex(6)
        for partition, place in enumerate(finding.archive.places):
            identity = await self._streams.join(partition, identity, group, place.position, alone)
        if identity != REBUILDING:
            await asyncio.to_thread(self._archive.store_copy.bind, identity)
