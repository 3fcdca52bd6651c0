"""`rater replay`: price a recording of AMI or Event Socket traffic, with the trackers that run live."""

import codecs
import gzip
import logging
import re
import sys
import zlib
from collections import Counter
from collections.abc import Iterator, Set
from contextlib import nullcontext
from io import BufferedReader
from itertools import chain
from pathlib import Path
from typing import Annotated, Literal, cast

import msgspec
import typer

from rater.cli import file_flags as flags
from rater.cli.at_hand import AtHand
from rater.cli.output import say
from rater.errors import FieldError, RaterError
from rater.rating.cdr import COLUMNS, cdr_row
from rater.rating.rate import rate_alone
from rater.readers.sheets.writing import CsvWriter
from rater.switch.asterisk.recording import Recording as AmiRecording
from rater.switch.freeswitch.recording import Recording as EslRecording
from rater.switch.legs import Leg
from rater.switch.settings import SwitchSettings
from rater.tariff.compiled import Tariff
from rater.units.money import format_amount
from rater.units.times import started_seconds

_CHUNK_BYTES = 256 * 1024
# How a connection begins. A caller cannot forge either, as no value holds a raw line end.
_GREETING = re.compile(
    rb"Asterisk Call Manager/[\d.]{1,20}\r?\n(?=Response: )|Content-Type: auth/request\n\n"
)
_LONGEST_GREETING = 64
_KIND = re.compile(
    rb"(?P<asterisk>Asterisk Call Manager/|(?:^|[\r\n])(?:Event|Response): \w+ *[\r\n])"
    rb"|(?P<freeswitch>Content-Type: (?:auth/request|command/reply|api/response|text/(?:event|rude)-))"
)


class _Pricer:
    """A LegSink that writes a CDR for each answered leg as it ends."""

    def __init__(self, tariff: Tariff, on_net: bool, free_incoming: bool, at_hand: AtHand) -> None:
        self._costs = at_hand.costs
        self.counts: Counter[str] = Counter()
        self.amount_nanos = 0
        self.left_out: Counter[str] = Counter()  # answered on-net legs, by the endpoint called
        self._tariff = tariff
        self._on_net = on_net
        self._free_incoming = free_incoming
        self._writer = CsvWriter(sys.stdout)
        self._writer.row(COLUMNS)

    def ended(self, leg: Leg) -> None:
        parties = leg.parties
        if not leg.answered_us:
            return
        if not (parties.trunk or parties.unlisted or self._on_net):
            self.left_out[parties.called_endpoint] += 1
            return
        # With no accounts to look up, an on-net call is taken to be to a desk of the same customer.
        parties = parties.but(
            line=parties.endpoint, on_net="" if parties.trunk or parties.unlisted else "fixed"
        )
        usage = parties.usage(leg.answered_us, started_seconds(leg.answered_us, leg.ended_us))
        cdr = rate_alone(leg.id, self._tariff, usage)
        parties.write_to(cdr)
        cdr.end_us, cdr.estimated = leg.ended_us, leg.estimated
        if self._costs:
            self._costs.write_to(cdr)
        has_cost = cdr.cost and cdr.cost.nanos
        if parties.direction == "in" and not (cdr.amount_nanos or has_cost or self._free_incoming):
            return
        self._writer.row(cdr_row(cdr))
        self.counts[cdr.status] += 1
        self.amount_nanos += cdr.amount_nanos or 0

    def dialled(self, leg: Leg) -> None: ...

    def answered(self, leg: Leg) -> None: ...

    def timer_lost(self, leg: Leg) -> None: ...

    def is_line(self, switch: str, endpoint: str) -> bool:
        return False

    def caller_gone(self, switch: str, channel_id: str) -> None: ...

    def listed(self, switch: str, channel_ids: Set[str], asked_us: int) -> None: ...


def _chunks(capture: Path) -> Iterator[bytes]:
    """The bytes as they came from the switch, even if since gzipped or saved as Windows text."""
    with (
        nullcontext(cast(BufferedReader, sys.stdin.buffer))
        if str(capture) == "-"
        else capture.open("rb") as file
    ):
        read = gzip.GzipFile(fileobj=file).read1 if file.peek(2)[:2] == b"\x1f\x8b" else file.read1
        data = b""
        while len(data) < 4096 and (more := read(_CHUNK_BYTES)):  # enough to tell the kind by
            data += more
        chunks: Iterator[bytes] = chain(
            [data.removeprefix(codecs.BOM_UTF8)], iter(lambda: read(_CHUNK_BYTES), b"")
        )
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            chunks = map(str.encode, codecs.iterdecode(chunks, "utf-16", "replace"))
        yield from chunks


def _kind(capture: Path, start: bytes) -> Literal["asterisk", "freeswitch"]:
    found = _KIND.search(start)
    if found is None:
        raise RaterError(
            f"{capture} is {'not' if start.strip() else 'empty, not'} a recording of AMI or the Event "
            "Socket. Give the bytes as read from the switch's port; for a CDR file, use `rater rate`."
        )
    return "asterisk" if found["asterisk"] else "freeswitch"


def _by_kind(kind: str, chunks: Iterator[bytes]) -> Iterator[tuple[str, bytes]]:
    """The bytes with the kind of switch that sent them, as recordings of both kinds may have been joined."""
    rest = b""
    for chunk in chunks:
        data, start = rest + chunk, 0
        for greeting in _GREETING.finditer(data):
            yield kind, data[start : greeting.start()]
            kind, start = "asterisk" if greeting[0].startswith(b"A") else "freeswitch", greeting.start()
        end = max(start, len(data) - _LONGEST_GREETING)
        yield kind, data[start:end]
        rest = data[end:]
    yield kind, rest


def _settings(kind: str, keys: dict[str, object], switches: list[SwitchSettings]) -> SwitchSettings:
    """The flags, over the trunks of the one switch of that kind in the settings."""
    if len(own := [switch for switch in switches if switch.kind == kind]) == 1:
        names = ("trunks", "trunk", "number_format", "technical_prefix")
        keys = {name: getattr(own[0], name) for name in names} | keys
    try:
        return msgspec.convert({"name": "replay", "kind": kind, **keys}, SwitchSettings)
    except msgspec.ValidationError:
        raise FieldError("--technical-prefix", "give up to 32 digits, letters, *, # or +.") from None


def replay(
    capture: Annotated[
        Path, typer.Argument(help="AMI or Event Socket bytes, gzipped or not; - for standard input.")
    ],
    plan: Annotated[str, typer.Option(help="A built-in plan or a tariff file, for every call.")],
    number_format: flags.NumberFormat = "",
    trunks: flags.TrunkPatterns = None,
    technical_prefix: flags.TechnicalPrefix = "",
    on_net: Annotated[bool, typer.Option("--on-net", help="Also price calls from phone to phone.")] = False,
    free_incoming_cdrs: Annotated[
        bool,
        typer.Option(
            "--free-incoming-cdrs", help="Also write incoming calls that are free or have no price."
        ),
    ] = False,
) -> None:
    """Price the calls in a recording of a switch, and write CDR CSV. Touches no account."""
    logging.getLogger("rater.switch").addHandler(logging.NullHandler())  # the notes count what was skipped
    at_hand = AtHand()
    at_hand.open_cost_plans()
    tariff = at_hand.tariff(plan)
    chunks = _chunks(capture)
    try:
        start = next(chunks, b"")
        first_kind = _kind(capture, start)
        keys = flags.trunk_keys(trunks, number_format, technical_prefix)
        ami, esl = (_settings(kind, keys, at_hand.switches) for kind in ("asterisk", "freeswitch"))
        pricer = _Pricer(tariff, on_net, free_incoming_cdrs, at_hand)
        recordings: dict[str, AmiRecording | EslRecording] = {
            "asterisk": AmiRecording(ami, pricer),
            "freeswitch": EslRecording(esl, pricer),
        }
        for kind, data in _by_kind(first_kind, chain([start], chunks)):
            recordings[kind].feed(data)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise RaterError(
            f"{capture} is a damaged gzip file, so calls may be missing. Copy it again."
        ) from None

    notes = [note for recording in recordings.values() for note in recording.finish()]
    if pricer.left_out:
        endpoints = ", ".join(name for name, _ in pricer.left_out.most_common(5))
        notes.append(
            f"Left out {pricer.left_out.total():,} on-net call(s), to {endpoints}. "
            "Give --on-net to price them, or --trunks if these are trunks."
        )
    total = f"{format_amount(pricer.amount_nanos, tariff.places)} {tariff.currency}"
    notes.append(f"{pricer.counts['rated']:,} rated for {total}, {pricer.counts['unrated']:,} unrated.")
    sys.stdout.flush()
    say("\n".join(notes))


def register(app: typer.Typer) -> None:
    app.command()(replay)
