"""One side's calls, kept on disk and given back in order of time, so that any number fit in memory."""

import heapq
import os
import tempfile
from collections.abc import Iterator
from operator import attrgetter

import msgspec

_SORTED_AT_ONCE = 25_000
_CHUNK_CALLS = 200
# Enough to tell subscribers apart, and few enough to lie inside every way to write a number.
TAIL_DIGITS = 6


class Call(msgspec.Struct, array_like=True, gc=False):
    """A row of the carrier's file, or a CDR of ours."""

    start_us: int
    number: str
    quantity: int
    nanos: int | None  # in the carrier's currency
    id: str
    caller: str
    service: str
    direction: str
    line: int = 0  # of theirs: in the file
    billed: int = 0  # of ours: by the carrier's increments


by_start = attrgetter("start_us")
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Call]).decode


class SortedCalls:
    """A merge sort. Calls that come in order stay one run, and need no merging."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="rater-")  # noqa: SIM115
        self._waiting: list[Call] = []
        self._runs: list[list[tuple[int, int]]] = []  # the place and size of each chunk
        self._last_us = 0

    def close(self) -> None:
        self._file.close()

    def extend(self, calls: list[Call]) -> None:
        self._waiting += calls
        if len(self._waiting) >= _SORTED_AT_ONCE:
            self._write()

    def __iter__(self) -> Iterator[Call]:
        self._write()
        self._file.flush()
        return heapq.merge(*map(self._read, self._runs), key=by_start)

    def _write(self) -> None:
        calls, self._waiting = sorted(self._waiting, key=by_start), []
        if not calls:
            return
        if not self._runs or calls[0].start_us < self._last_us:
            self._runs.append([])
        self._last_us = calls[-1].start_us
        for first in range(0, len(calls), _CHUNK_CALLS):
            chunk = _encode(calls[first : first + _CHUNK_CALLS])
            self._runs[-1].append((self._file.tell(), self._file.write(chunk)))

    def _read(self, run: list[tuple[int, int]]) -> Iterator[Call]:
        for place, size in run:
            yield from _decode(os.pread(self._file.fileno(), size, place))
