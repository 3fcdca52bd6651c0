"""The world's numbering plans as one automaton: digits in, country and kind of number out.

A valid number gets exactly libphonenumber's answer, also where that depends on its length. Any other
number (a new range, extra digits) gets the likeliest answer for the digits that could be followed.
"""

import re
from array import array
from collections.abc import Collection

import msgspec

KINDS = (
    "fixed", "mobile", "premium", "toll-free", "shared-cost", "personal", "voip", "uan", "pager", "voicemail",
)  # fmt: skip
SPECIAL_KINDS = KINDS[2:]
NO_COUNTRY = "001"  # satellites and other global services
# Dependencies that share their parent's calling code, and take its price unless they have their own.
PARENTS = {
    "AS": "US", "GU": "US", "MP": "US", "PR": "US", "VI": "US", "GG": "GB", "IM": "GB", "JE": "GB",
    "AX": "FI", "SJ": "NO", "VA": "IT", "CC": "AU", "CX": "AU", "EH": "MA", "YT": "RE", "BL": "GP",
    "MF": "GP", "TA": "SH", "BQ": "CW",
}  # fmt: skip
# Calls between these and their parent are international. For the other dependencies they are national.
_SELF_GOVERNING = ("GG", "IM", "JE", "TA", "BQ")


def nation(country: str) -> str:
    return country if country in _SELF_GOVERNING else PARENTS.get(country, country)


class Country(msgspec.Struct, frozen=True, kw_only=True):
    """How numbers are dialled in a country."""

    name: str
    calling_code: str
    international_prefix: str  # a regular expression
    trunk_prefix: str
    national_prefix: str  # a regular expression, where more than the trunk prefix can stand before a number
    transform: str  # what takes its place, from its groups
    dial_codes: str  # a regular expression for the codes that withhold the caller id or choose a carrier
    lengths: frozenset[int]  # of its fixed and mobile numbers
    leading_zero: bool  # a national number can itself begin with 0
    emergency: frozenset[str]
    crisis: frozenset[str]  # its other free short codes
    # A regular expression that picks a format, one whose first group is the area code, and whether
    # the format is written with no trunk prefix.
    formats: tuple[tuple[str, str, bool], ...]

    def area_code(self, national: str) -> str:
        for leading, pattern, _ in self.formats:
            if re.match(leading, national) and (groups := re.fullmatch(pattern, national)):
                return groups[1]
        return ""

    def is_written_bare(self, national: str) -> bool:
        for leading, pattern, is_bare in self.formats:
            if re.match(leading, national) and re.fullmatch(pattern, national):
                return is_bare
        return not self.formats


class NumberingData(msgspec.Struct, frozen=True, kw_only=True):
    """Arrays with one entry for each state. State 0 is the dead end and state 1 the start."""

    steps: bytes  # ten 32-bit states for each state
    ending: bytes  # 16-bit place of a number that ends here, or 0
    likeliest: bytes  # 16-bit place of a number that cannot be followed further
    settled: bytes  # 1 where no further digit can change the place
    places: list[tuple[str, str]]  # country and kind; the first is "nowhere"
    countries: dict[str, Country]
    # For a place such as `US toll-free`, the other countries of its calling code that have the same numbers.
    sharers: dict[str, list[str]]


class Numbering:
    def __init__(self, data: NumberingData) -> None:
        self._steps = array("I", data.steps)
        self._ending = array("H", data.ending)
        self._likeliest = array("H", data.likeliest)
        self._settled = data.settled
        self._places = data.places
        self._last = "", (data.places[0], 1)
        self._below: dict[int, frozenset[tuple[str, str]]] = {}
        self.countries = data.countries
        self.sharers = data.sharers

    def place(self, number: str) -> tuple[tuple[str, str], int]:
        """The country and kind of a +E.164 number, and how many of its characters told them."""
        last = self._last  # a match asks for its number more than once
        if last[0] is not number:
            last = self._last = number, self._follow(number)
        return last[1]

    def _follow(self, number: str) -> tuple[tuple[str, str], int]:
        steps, settled = self._steps, self._settled
        state = used = 1
        for digit in number[1:].encode():
            following = steps[state * 10 + digit - 48]
            if not following:
                return self._places[self._likeliest[state]], used
            state = following
            used += 1
            if settled[state]:
                return self._places[self._likeliest[state]], used
        return self._places[self._ending[state] or self._likeliest[state]], used

    def has_own_zero(self, calling_code: str) -> bool:
        """Whether a number can go on with a 0 behind it."""
        return any(each.leading_zero for each in self.countries.values() if each.calling_code == calling_code)

    def is_national(self, place: tuple[str, str], home: str) -> bool:
        return nation(place[0]) == nation(home) or home in self.sharers.get(" ".join(place), ())

    def is_possible(self, number: str) -> bool:
        """Whether it is as long as its country's fixed or mobile numbers are."""
        country = self.countries.get(self.place(number)[0][0])
        return country is not None and len(number) - 1 - len(country.calling_code) in country.lengths

    def places_under(self, prefix: str) -> frozenset[tuple[str, str]]:
        """The places of the valid numbers that begin with a +E.164 prefix."""
        return self._reachable(self._state(prefix))

    def example(self, prefix: str, place: tuple[str, str], avoid: Collection[str] = ()) -> str:
        """A valid number of that place under `prefix`, and under no longer one of `avoid`; or nothing."""

        def under(number: str, state: int) -> str:
            if self._ending[state] and self._places[self._ending[state]] == place:
                return number
            for digit in (5, 2, 3, 4, 6, 7, 8, 9, 1, 0):
                following, longer = self._steps[state * 10 + digit], f"{number}{digit}"
                is_open = following and longer not in avoid and place in self._reachable(following)
                if is_open and (found := under(longer, following)):
                    return found
            return ""

        return under(prefix, self._state(prefix))

    def _state(self, prefix: str) -> int:
        state = 1
        for digit in prefix[1:].encode():
            state = self._steps[state * 10 + digit - 48]
        return state

    def _reachable(self, state: int) -> frozenset[tuple[str, str]]:
        if state not in self._below:
            own = frozenset([self._places[self._ending[state]]] if self._ending[state] else [])
            following = set(self._steps[state * 10 : state * 10 + 10]) - {0}
            self._below[state] = own.union(*map(self._reachable, following))
        return self._below[state]

    def is_valid(self, number: str) -> bool:
        steps = self._steps
        state = 1
        for digit in number[1:].encode():
            state = steps[state * 10 + digit - 48]
        return self._ending[state] != 0
