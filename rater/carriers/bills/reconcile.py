"""Checks a carrier's calls against our CDRs of its trunk, in bounded memory.

Both sides go to disk in order of time. A vote finds the offset of the carrier's clock and how it writes
numbers, and one sweep pairs the calls. If its clock may follow summer time, what is left is swept again an
hour to either side.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import cache
from itertools import islice

import msgspec

from rater.carriers.bills.calls import Call, SortedCalls
from rater.carriers.bills.clock import MOST_OFFSET_US, OffsetVote, Sample
from rater.carriers.bills.findings import Findings, Group, expected
from rater.carriers.bills.number_forms import NumberForms
from rater.carriers.bills.pairing import NEAR_US, pair_up
from rater.carriers.bills.statement import Part
from rater.errors import ConflictError, NotFoundError
from rater.rating.cdr import Cdr
from rater.records.archive import Archive
from rater.records.search import CdrFilter
from rater.switch.trunks import matches
from rater.tariff.compiled import Tariff
from rater.units.times import DAY_US, SECOND_US, format_time

_HOUR_US = 3600 * SECOND_US
_SUMMER_TIME_DRIFT_US = 30 * SECOND_US
log = logging.getLogger(__name__)

_BATCH_CDRS = 2000


class Reconciliation(msgspec.Struct, kw_only=True):
    trunk: str
    currency: str
    start: str = msgspec.field(name="from")  # the period in which a call of ours was expected in the file
    end: str = msgspec.field(name="to")
    offsets_seconds: list[int]  # their clock less ours: none if no call agrees, and more after summer time
    number_forms: list[str]
    groups: list[Group]


class Reconciler:
    """`add` the parts of the file, then `check` it once."""

    def __init__(self, stack: ExitStack, zone_was_given: bool) -> None:
        self._zone_was_given = zone_was_given
        self._stack = stack
        self._theirs = self._on_disk()
        self._sample = Sample()
        self._edges: list[tuple[int, int]] = []
        self.guesses_zone = False  # some times have no offset, and were read as UTC

    def add(self, part: Part) -> None:
        self._theirs.extend(part.calls)
        self._sample.extend(part.calls)
        if edges := self._edges + part.edges:
            self._edges = [min(edges), max(edges)]
        self.guesses_zone |= part.has_local_times and not self._zone_was_given

    def check(
        self,
        archive: Archive,
        trunk: str,
        tariff: Tariff | None,
        currency: str,
        period: CdrFilter,
        write: Callable[[list[str]], None] | None,
    ) -> Reconciliation:
        """`write` gets a row for each call that is not equal."""
        ours, vote = self._on_disk(), OffsetVote(self._sample.calls)
        for calls in self._our_calls(archive, trunk, tariff, period):
            ours.extend(calls)
            vote.count(calls)
        first_us = vote.offset_us()
        offsets = [] if first_us is None else [first_us]
        offset_us = first_us or 0
        forms = NumberForms(vote.numbers(offset_us))
        findings = Findings(tariff, currency, write)
        findings.their_zone_is_known = not self.guesses_zone
        theirs, ours = self._sweep(self._theirs, ours, offset_us, forms, findings)
        for hour_us in (_HOUR_US, -_HOUR_US) if self.guesses_zone and offsets else ():
            if (other_us := _offset_near(theirs, ours, offset_us + hour_us)) is not None:
                offsets.append(other_us)
                theirs, ours = self._sweep(theirs, ours, other_us, forms, findings)

        from_us, to_us = self._days(offsets or [0])
        from_us = from_us if period.from_us is None else period.from_us
        to_us = to_us if period.to_us is None else period.to_us
        for their in theirs:
            findings.only_theirs(their, forms.read(their.number), their.start_us - offset_us)
        for our in ours:
            # A bill leaves out the incoming calls that cost nothing.
            if from_us <= our.start_us < to_us and our.quantity and (our.direction == "out" or our.nanos):
                findings.only_ours(our)
        return Reconciliation(
            trunk=trunk, currency=currency, start=format_time(from_us), end=format_time(to_us),
            offsets_seconds=[each // SECOND_US for each in offsets], number_forms=forms.in_words(),
            groups=findings.groups(),
        )  # fmt: skip

    def _on_disk(self) -> SortedCalls:
        return self._stack.enter_context(closing(SortedCalls()))

    def _sweep(
        self, theirs: SortedCalls, ours: SortedCalls, offset_us: int, forms: NumberForms, findings: Findings
    ) -> tuple[SortedCalls, SortedCalls]:
        """Gives what is left of each side."""
        left = self._on_disk(), self._on_disk()
        for pairs, only_theirs, only_ours in pair_up(theirs, ours, offset_us, forms):
            findings.paired(pairs)
            left[0].extend(only_theirs)
            left[1].extend(only_ours)
        return left

    def _days(self, offsets: list[int]) -> tuple[int, int]:
        """The file's first and last day, whole, as the carrier's clock has them."""
        (first_us, first_zone_us), (last_us, last_zone_us) = self._edges
        from_us = first_us - (first_us + first_zone_us) % DAY_US
        to_us = last_us - (last_us + last_zone_us) % DAY_US + DAY_US
        return from_us - min(offsets), to_us - max(offsets)

    def _our_calls(
        self, archive: Archive, trunk: str, tariff: Tariff | None, period: CdrFilter
    ) -> Iterator[list[Call]]:
        reach_us = DAY_US + MOST_OFFSET_US + NEAR_US
        from_us, to_us = self._edges[0][0] - reach_us, self._edges[1][0] + reach_us
        wanted = CdrFilter(
            from_us=min(from_us, period.from_us or from_us), to_us=max(to_us, period.to_us or to_us)
        )
        horizons = archive.forgetting.horizons()
        if self._edges[0][0] <= max(horizons.aged_us, horizons.removed_us):
            raise ConflictError("the file has calls of a time whose CDRs retention has stripped or removed.")
        is_ours = cache(lambda name: matches(trunk, name))
        trunks: Counter[str] = Counter()
        cdrs = archive.cdrs(wanted)
        while batch := list(islice(cdrs, _BATCH_CDRS)):
            trunks.update([cdr.trunk for cdr in batch])
            if erased := sum(bool(cdr.stripped) and is_ours(cdr.trunk) for cdr in batch):
                log.warning("Warning: %d of our calls have no number any more, and cannot be paired.", erased)
            yield [_our_call(cdr, tariff) for cdr in batch if is_ours(cdr.trunk)]
        if not (tariff or any(map(is_ours, trunks))):
            others = ", ".join(name for name, _ in trunks.most_common(10) if name)
            raise NotFoundError(
                f"the trunk {trunk!r} has no cost_plan, and no CDR around the dates of the file. "
                + (f"The CDRs of those days name: {others}." if others else "Check --trunk and --date-order.")
            )


def _our_call(cdr: Cdr, tariff: Tariff | None) -> Call:
    """With the cost that it was given, or else with the one that the cost plan gives now."""
    call = Call(cdr.answer_us, cdr.number, cdr.quantity, None, cdr.id, cdr.caller, cdr.service, cdr.direction)
    cost = cdr.cost
    if cost and tariff and (cost.carrier_currency or cost.currency) == tariff.currency:
        call.nanos, call.billed = cost.carrier_nanos if cost.carrier_currency else cost.nanos, cost.billed
    else:
        call.nanos, call.billed = expected(tariff, call, cdr.number, cdr.answer_us)
    return call


def _offset_near(theirs: Iterable[Call], ours: Iterable[Call], around_us: int) -> int | None:
    sample, their_calls = Sample(), iter(theirs)
    while some := list(islice(their_calls, _BATCH_CDRS)):
        sample.extend(some)
    vote = OffsetVote(sample.calls)
    vote.count(ours if sample.calls else ())
    return vote.offset_us(around_us, _SUMMER_TIME_DRIFT_US)
