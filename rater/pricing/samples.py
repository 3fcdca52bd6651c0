"""Numbers and callers that between them meet every pair of rates in two tariffs."""

from collections.abc import Collection, Iterator

from rater.pricing.jurisdiction import STATES
from rater.tariff import rules
from rater.tariff.compiled import Tariff
from rater.tariff.rules import When

_SAMPLE_LENGTH = len("+31201234567")
_DIGITS = "5234678910"


def sample_numbers(first: Tariff, second: Tariff) -> Iterator[str]:
    """One under each prefix of either, and if one prices by country, one for each kind of number there."""
    prefixes = {"+", *first.prefixes(), *second.prefixes()}
    numbering = next((each.numbering for each in (first, second) if each.header.has_places), None)
    for prefix in sorted(prefixes):
        places = sorted(numbering.places_under(prefix)) if numbering else []
        valid = [
            number for place in places if numbering and (number := numbering.example(prefix, place, prefixes))
        ]
        yield from valid or filter(None, [number_under(prefix, prefixes)])
    for tariff in (first, second):
        for prefix in tariff.prefixes() if tariff.header.has_lengths else ():
            lengths = {row.length for row in tariff.rows_of(prefix) if row.length}
            yield from (prefix.ljust(length, "5") for length in sorted(lengths))


def number_under(prefix: str, prefixes: Collection[str]) -> str:
    """One that is under no longer prefix, or nothing if those take all."""
    if len(prefix) >= _SAMPLE_LENGTH and prefix + _DIGITS[0] not in prefixes:
        return prefix + _DIGITS[0]
    for digit in _DIGITS:
        if prefix + digit not in prefixes and (number := number_under(prefix + digit, prefixes)):
            return number
    return ""


def sample_callers(first: Tariff, second: Tariff, number: str, whens: Collection[When]) -> list[str]:
    """No caller, and one for each of these conditions."""
    callers = [""]
    numbering = first.numbering or second.numbering
    for when in whens:
        if when.jurisdiction or when.same_area:
            callers += [number, "+12125550123" if STATES.get(number[:5]) != "NY" else "+13105550123"]
        if when.callers and numbering:
            key = min(when.callers)
            prefix, named = (key, "") if key[0] == "+" else ("+", key.lstrip(rules.PLACE_MARKS))
            places = (place for place in numbering.places_under(prefix) if " ".join(place).startswith(named))
            callers.append(numbering.example(prefix, min(places, default=("", ""))))
    return sorted(set(callers))
