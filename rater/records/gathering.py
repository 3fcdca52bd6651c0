"""One batch for the archive: records from the streams, and the wallets as they stood after exactly those.

Wallets are read a few at a time, so that no call waits. A closing read then takes, in one instant, the
records that came meanwhile and the wallets that those concern.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Set
from typing import TypeVar

import msgspec

from rater.ledger.keys import partition_of
from rater.records.intake import Batch
from rater.records.store_copy import ArchiveSide, PartitionCopy
from rater.records.streams import Reads, Streams

T = TypeVar("T")

# Under a heavy load, or with a backlog, reads are so much longer. They then cost less for each call.
_LONGER = 6
_BACKLOG_CDRS = 4000
_ENTRIES_PER_WALLET = 3  # that take Redis as long to read
_CLOSING_READS = 32  # in a long backlog, a later batch brings the records up to the wallets


class _Payer(msgspec.Struct, gc=False):
    account: str = ""


class _Entry(msgspec.Struct, array_like=True, gc=False):
    account: str


_decode_entries = msgspec.msgpack.Decoder(list[_Entry]).decode
_decode_payer = msgspec.msgpack.Decoder(_Payer).decode
_decode_note = msgspec.msgpack.Decoder(tuple[str, list[str]]).decode


def _readable(values: list[bytes], decode: Callable[[bytes], T]) -> Iterator[T]:
    for value in values:
        try:
            yield decode(value)
        except (msgspec.DecodeError, ValueError, RecursionError):
            continue  # the archive sets it aside


class Gathering:
    def __init__(self, streams: Streams, side: ArchiveSide, limit: int, heavy_load: bool) -> None:
        self.batch = Batch()
        self.limit = limit * (_LONGER if heavy_load else 1)  # of the last read
        self._streams, self._side, self._short_limit = streams, side, limit
        self._reads: Reads = {}
        self._names: dict[int, set[str]] = defaultdict(set)

    async def read(self, partitions: list[int], closing: bool = False) -> Reads:
        if len(self.batch.cdrs) > _BACKLOG_CDRS:
            self.limit = self._short_limit * _LONGER
        reads = await self._streams.read(self._side, partitions, self.limit, self._reads, closing)
        self._reads |= reads
        for partition, read in reads.items():
            if not (closing or any(stream.values for stream in read.streams)):
                continue
            cdrs, journal, alerts, notes = (stream.values for stream in read.streams)
            self.batch.cdrs += cdrs
            self.batch.journal += journal
            self.batch.alerts += alerts
            copy = self.batch.copies.setdefault(partition, PartitionCopy())
            copy.position = read.position
            copy.wallets |= {
                name: each for name, each in read.wallets.items() if partition_of(name) == partition
            }
            names = self._names[partition]
            names.update(cdr.account for cdr in _readable(cdrs, _decode_payer))
            names.update(entry.account for step in _readable(journal, _decode_entries) for entry in step)
            for name, references in _readable(notes, _decode_note):
                names.add(name)
                copy.references.update(references)
        return reads

    async def close(self, uncopied: Set[int]) -> Reads:
        """Add the wallets; of `uncopied` partitions all. Gives what to confirm once the batch is archived."""
        copies = self.batch.copies
        for partition in sorted(uncopied):
            copy = copies.setdefault(partition, PartitionCopy())
            copy.whole = True
            copy.references |= await self._streams.references(partition)
            self._names[partition] |= {"", *await self._streams.accounts(partition)}
        for partition, copy in copies.items():
            names = sorted(name for name in self._names[partition] if partition_of(name) == partition)
            copy.wallets = await self._streams.wallets(
                partition, names, -(-self.limit // _ENTRIES_PER_WALLET)
            )
        partitions = sorted(copies)
        for _ in range(_CLOSING_READS):
            if not partitions:
                break
            reads = await self.read(partitions, closing=True)
            partitions = [
                p for p, read in reads.items() if any(len(each.values) == self.limit for each in read.streams)
            ]
        return {partition: self._reads[partition] for partition in copies}
