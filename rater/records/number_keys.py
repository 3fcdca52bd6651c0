"""The keys under which `cdr_numbers` lists a CDR, and the keys that a search must look under.

A number has one key for its first nine digits, and one for its last six, since people leave out the area
code. The keys only narrow a search: its conditions are still tested on each CDR.
"""

import re
from typing import NamedTuple

from rater.records.stripping import NO_NUMBER

ENDING_DIGITS = 6
_HEAD_DIGITS = 9
_PLUS = 10**_HEAD_DIGITS  # added to the head of a number that has one
_ODD = 2 * _PLUS  # a plus, and then not only digits
_BY_CHARACTER = -2 * 10**ENDING_DIGITS  # less the first character, where that is neither
_HEAD = re.compile(rf"(\+?)([0-9]{{0,{_HEAD_DIGITS}}})")
_ENDING = re.compile(rf"[0-9]{{{ENDING_DIGITS}}}")


class Span(NamedTuple):
    """The keys from `first` to `last`, and so again at every `step`."""

    first: int
    last: int
    step: int = 0
    times: int = 1


def keys_of(number: str) -> list[int]:
    """Of a number as the column has it."""
    if len(number) > _HEAD_DIGITS and number[0] == "+" and number[1:].isdigit() and number.isascii():
        return [_PLUS + int(number[1 : 1 + _HEAD_DIGITS]), -1 - int(number[-ENDING_DIGITS:])]
    if number in ("", NO_NUMBER):
        return []
    keys = [_beginning(number).first]
    if _ENDING.fullmatch(number[-ENDING_DIGITS:]):
        keys.append(_ending(number).first)
    if number[0] == "+" and not re.fullmatch("[0-9]*", number[1:]):
        keys.append(_ODD)
    return keys


def spans_of_prefix(prefix: str) -> list[Span] | None:
    """None if it finds stripped CDRs, which have no keys."""
    return None if NO_NUMBER.startswith(prefix) else [_beginning(prefix)]


def spans_of_pattern(pattern: str) -> list[Span]:
    """Of a pattern for LIKE: digits before or after a `%`, or after a plus and a `_` for each unknown one."""
    if pattern.startswith("%"):
        return [_ending(pattern)]
    unknown = pattern.count("_")
    span = _beginning(pattern.removesuffix("%").replace("_", "0"))
    if not unknown:
        return [span]
    return [span._replace(step=10 ** (_HEAD_DIGITS - unknown), times=10**unknown), Span(_ODD, _ODD)]


def _beginning(text: str) -> Span:
    found = _HEAD.match(text)
    if not (found and found[0]):
        return Span(key := _BY_CHARACTER - ord(text[0]), key)
    plus, digits = found.groups()
    first = _PLUS * len(plus) + int(digits.ljust(_HEAD_DIGITS, "0"))
    open_digits = _HEAD_DIGITS - len(digits) if found[0] == text else 0
    return Span(first, first + 10**open_digits - 1)


def _ending(text: str) -> Span:
    return Span(key := -1 - int(text[-ENDING_DIGITS:]), key)
