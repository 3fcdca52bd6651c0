"""The compiled file: a magic word, a format, a checksum, and sections that are read in place."""

import mmap
import os
import struct
import weakref
import zlib
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import msgspec

from rater.tariff.bands import Calendar
from rater.tariff.dial_rules import Rewrite
from rater.tariff.terms import Terms

IMAGE_FORMAT = 1

_MAGIC = b"RATERTRF"
_LEAD = struct.Struct("=8sII")  # magic, format, CRC-32 of all that follows
_ALIGNMENT = 8
MAX_MAPPED_ROW_BYTES = 24 * 2**20


class BadImageError(Exception):
    """The file is damaged or of another format, and must be compiled again."""


class ServiceCap(msgspec.Struct, frozen=True):
    prefixes: tuple[str, ...]
    above_per_minute: Decimal
    maximum_nanos: int


class Header(msgspec.Struct, kw_only=True):
    plan: str
    title: str
    fingerprints: dict[str, str]  # of each source file
    compiler: str  # a fingerprint of the code and data that compiled it
    digest: str  # of the sources' contents
    editions: list[tuple[int, str]]
    from_us: int

    currency: str
    places: int
    rounding: str
    vat_percent: Decimal
    prices_include_vat: bool

    country: str
    area_code: str
    rewrites: list[Rewrite]
    emergency: frozenset[str]
    crisis: frozenset[str]
    priced_crisis: frozenset[str]  # those of them that a rate names
    emergency_forms: dict[str, str]  # each way to write one of either kind, with its code
    price_as_fixed: frozenset[str]
    has_places: bool
    has_lengths: bool  # some rate is for whole numbers of one length
    marks: frozenset[str]  # the number tables that it has
    books: frozenset[str]
    service_cap: ServiceCap | None

    timezone: str
    zone_is_assumed: bool  # its country has several, and it names none
    calendar: Calendar
    split_bands: bool

    terms: Terms
    tags: frozenset[str]  # all that a match can carry
    compound_tags: list[str]


class Sections(NamedTuple):
    header: memoryview  # msgpack
    numbering: memoryview  # msgpack, or empty if the tariff names no country
    trie: memoryview  # marisa
    row_offsets: memoryview  # 32 bits for each key of the trie, and one for the end
    rows: memoryview  # a msgpack list for each key
    rule_offsets: memoryview
    rules: memoryview


_SIZES = struct.Struct(f"={len(Sections._fields)}Q")


def write_image(path: Path, sections: Sections) -> None:
    parts: list[bytes | memoryview] = [_SIZES.pack(*(section.nbytes for section in sections))]
    for section in sections:
        parts += [section, bytes(-section.nbytes % _ALIGNMENT)]
    with path.open("wb") as file:
        file.write(_LEAD.pack(_MAGIC, IMAGE_FORMAT, _checksum(parts)))
        file.writelines(parts)


class UnmappedRows:
    """A big deck's rows, read one at a time. If mapped, they would all end up resident."""

    def __init__(self, descriptor: int, start: int) -> None:
        self._descriptor = os.dup(descriptor)
        self._start = start
        weakref.finalize(self, os.close, self._descriptor)

    def __getitem__(self, span: slice) -> bytes:
        return os.pread(self._descriptor, span.stop - span.start, self._start + span.start)


def map_image(path: Path) -> tuple[Sections, memoryview | UnmappedRows]:
    """The sections, and what to read the rows from."""
    with path.open("rb") as file:
        lead = file.read(_LEAD.size)
        checksum = 0
        # Read, not mapped, so that checking the file does not make all of it resident.
        while chunk := file.read(2**20):
            checksum = zlib.crc32(chunk, checksum)
        if lead != _LEAD.pack(_MAGIC, IMAGE_FORMAT, checksum) or file.tell() < _LEAD.size + _SIZES.size:
            raise BadImageError(path)
        view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        spans = []
        start = _LEAD.size + _SIZES.size
        for size in _SIZES.unpack_from(view, _LEAD.size):
            spans.append(slice(start, start + size))
            start += size + -size % _ALIGNMENT
        sections = Sections(*(view[span] for span in spans))
        if sections.rows.nbytes <= MAX_MAPPED_ROW_BYTES:
            return sections, sections.rows
        return sections, UnmappedRows(file.fileno(), spans[Sections._fields.index("rows")].start)


def _checksum(parts: Sequence[bytes | memoryview]) -> int:
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return checksum
