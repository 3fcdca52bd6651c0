"""The CPU time that a Go program spent inside one function, from its own profiler's output (pprof)."""

import gzip
from collections import defaultdict

# Field numbers of profile.proto.
_SAMPLE, _LOCATION, _FUNCTION, _STRINGS = 2, 4, 5, 6
_ID = _STACK = 1
_NAME = _VALUES = 2
_LINE = 4


def _varint(data, at):
    value = shift = 0
    while True:
        value |= (data[at] & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if data[at - 1] < 0x80:
            return value, at


def _fields(message):
    """The values of each field. This format has only integers and strings of bytes."""
    fields, at = defaultdict(list), 0
    while at < len(message):
        key, at = _varint(message, at)
        value, at = _varint(message, at)
        if key & 7 == 2:
            value, at = message[at : at + value], at + value
        fields[key >> 3].append(value)
    return fields


def _integers(values):
    for value in values:
        if isinstance(value, int):
            yield value
            continue
        at = 0
        while at < len(value):
            number, at = _varint(value, at)
            yield number


def seconds_inside(packed, function):
    """`function` is the end of its full name. What it calls is included."""
    profile = _fields(gzip.decompress(packed))
    functions = {
        found[_ID][0]
        for found in map(_fields, profile[_FUNCTION])
        if profile[_STRINGS][found[_NAME][0]].endswith(function.encode())
    }
    locations = {
        found[_ID][0]
        for found in map(_fields, profile[_LOCATION])
        if any(_fields(line)[_ID][0] in functions for line in found[_LINE])
    }
    inside = (s for s in map(_fields, profile[_SAMPLE]) if not locations.isdisjoint(_integers(s[_STACK])))
    return sum(list(_integers(sample[_VALUES]))[-1] for sample in inside) / 1e9
