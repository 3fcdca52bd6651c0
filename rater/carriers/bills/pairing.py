"""Pairs the carrier's calls with ours, in one sweep over both in order of time."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice

from rater.carriers.bills.calls import TAIL_DIGITS, Call, by_start
from rater.carriers.bills.number_forms import NumberForms
from rater.units.times import SECOND_US

# A carrier may log the moment at which a call began to ring.
NEAR_US = 120 * SECOND_US
_BATCH_CALLS = 5000
_NEIGHBOURS = 6  # so that a number that is called all the time costs no more than others

Pair = tuple[Call, Call]
# The pairs, then theirs and ours that found none.
Paired = tuple[list[Pair], list[Call], list[Call]]


def pair_up(
    theirs: Iterable[Call], ours: Iterable[Call], offset_us: int, forms: NumberForms
) -> Iterator[Paired]:
    their_stream, our_stream = iter(theirs), iter(ours)
    their_calls: list[Call] = []
    our_calls: list[Call] = []
    while True:
        more = list(islice(their_stream, max(_BATCH_CALLS, len(their_calls))))
        their_calls += more
        if not their_calls:
            break
        last_us = their_calls[-1].start_us
        # The latest calls take part but wait for the next round, in which a rival may come.
        settled_us = last_us - 2 * NEAR_US if more else last_us
        tails = {call.number[-TAIL_DIGITS:] for call in their_calls}
        while not our_calls or our_calls[-1].start_us + offset_us <= last_us + NEAR_US:
            if not (some := list(islice(our_stream, _BATCH_CALLS))):
                break
            # A short file against a busy trunk must not bring all our calls into memory.
            hopeless = [
                call
                for call in some
                if call.start_us + offset_us < last_us - NEAR_US and call.number[-TAIL_DIGITS:] not in tails
            ]
            yield [], [], hopeless
            our_calls += _without(some, hopeless)
        pairs = [
            pair
            for pair in _pairs(their_calls, our_calls, offset_us, forms)
            if pair[0].start_us <= settled_us
        ]
        their_calls = _without(their_calls, [pair[0] for pair in pairs])
        our_calls = _without(our_calls, [pair[1] for pair in pairs])
        their_edge = bisect_left(their_calls, settled_us + 1, key=by_start)
        our_edge = bisect_left(our_calls, settled_us - offset_us - NEAR_US, key=by_start)
        yield pairs, their_calls[:their_edge], our_calls[:our_edge]
        del their_calls[:their_edge], our_calls[:our_edge]
    yield [], [], our_calls
    while some := list(islice(our_stream, _BATCH_CALLS)):
        yield [], [], some


def _without(calls: list[Call], taken: list[Call]) -> list[Call]:
    gone = set(map(id, taken))
    return [call for call in calls if id(call) not in gone]


def _pairs(theirs: list[Call], ours: list[Call], offset_us: int, forms: NumberForms) -> list[Pair]:
    """Calls of the same length first, so that a second call to a number is not taken for a longer first."""
    pairs = _nearest(_groups(theirs, True), _groups(ours, True), offset_us, forms)
    theirs, ours = _without(theirs, [pair[0] for pair in pairs]), _without(ours, [pair[1] for pair in pairs])
    return pairs + _nearest(_groups(theirs, False), _groups(ours, False), offset_us, forms)


_Groups = dict[tuple[str, str, int], list[Call]]


def _groups(calls: list[Call], by_length: bool) -> _Groups:
    groups: _Groups = defaultdict(list)
    for call in calls:
        groups[call.number[-TAIL_DIGITS:], call.service, by_length and call.quantity].append(call)
    return groups


def _nearest(their_groups: _Groups, our_groups: _Groups, offset_us: int, forms: NumberForms) -> list[Pair]:
    pairs = []
    for key, theirs in their_groups.items():
        if not (ours := our_groups.get(key)):
            continue
        if len(theirs) == len(ours) == 1:
            their, our = theirs[0], ours[0]
            if abs(their.start_us - offset_us - our.start_us) <= NEAR_US and forms.same(
                their.number, our.number
            ):
                pairs.append((their, our))
            continue
        while found := _best_among(theirs, ours, offset_us, forms):
            pairs += found
            theirs, ours = (
                _without(theirs, [pair[0] for pair in found]),
                _without(ours, [pair[1] for pair in found]),
            )
    return pairs


def _best_among(theirs: list[Call], ours: list[Call], offset_us: int, forms: NumberForms) -> list[Pair]:
    options = []
    crowd = 0
    for their_at, their in enumerate(theirs):
        # Calls of the same moment each look at other neighbours.
        crowd = crowd + 1 if their_at and their.start_us == theirs[their_at - 1].start_us else 0
        middle = bisect_left(ours, their.start_us - offset_us, key=by_start) + crowd
        for our_at in range(
            max(0, min(middle, len(ours)) - _NEIGHBOURS), min(len(ours), middle + _NEIGHBOURS)
        ):
            our = ours[our_at]
            apart_us = abs(their.start_us - offset_us - our.start_us)
            if apart_us <= NEAR_US and forms.same(their.number, our.number):
                longer = 0 if their.quantity == our.billed else abs(their.quantity - our.quantity)
                options.append((apart_us + min(longer, 30) * SECOND_US, their_at, our_at))
    pairs: dict[int, Pair] = {}
    taken = set()
    for _, their_at, our_at in sorted(options):
        if their_at not in pairs and our_at not in taken:
            pairs[their_at] = theirs[their_at], ours[our_at]
            taken.add(our_at)
    return list(pairs.values())
