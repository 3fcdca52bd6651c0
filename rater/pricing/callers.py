"""How closely a rate's `caller` fits a caller id."""

from rater.pricing.dialling import read_number
from rater.tariff import rules
from rater.tariff.compiled import Tariff
from rater.tariff.numbering import PARENTS

_DIGIT = 10  # what one more digit of a prefix is worth; the ranks of places lie between


def is_valid_caller(tariff: Tariff, caller: str) -> bool:
    number = read_number(tariff, caller)
    return number[:1] == "+" and tariff.numbering is not None and tariff.numbering.is_valid(number)


def caller_rank(tariff: Tariff, caller: str, keys: frozenset[str]) -> int:
    """0 if no key fits. The order is that of destinations: a prefix, the country, a zone, a calling code."""
    number = read_number(tariff, caller)
    by_prefix = next((length for length in range(len(number), 0, -1) if number[:length] in keys), 0) * _DIGIT
    if number[:1] != "+" or tariff.numbering is None:
        return by_prefix
    (country, kind), _ = tariff.numbering.place(number)
    if country not in tariff.numbering.countries:
        return by_prefix
    by_code = (1 + len(tariff.numbering.countries[country].calling_code)) * _DIGIT
    if by_prefix > by_code:
        return by_prefix
    stems = [rules.NAMED + country, rules.IN_ZONE + country]
    if country in PARENTS:
        stems += [rules.NAMED + PARENTS[country], rules.IN_PARENTS_ZONE + country]
    for at, key in enumerate(key for stem in stems for key in (f"{stem} {kind}", stem)):
        if key in keys:
            return by_code + _DIGIT - 1 - at
    if country != tariff.country:
        abroad = rules.NAMED + rules.ABROAD
        return max(
            by_prefix, _DIGIT + 2 if f"{abroad} {kind}" in keys else _DIGIT + 1 if abroad in keys else 0
        )
    return by_prefix
