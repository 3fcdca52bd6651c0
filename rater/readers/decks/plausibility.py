"""Points out loaded prefixes that cannot be right, by the numbering plans and by the row's own name."""

from collections.abc import Iterator
from functools import cache, lru_cache

from phonenumbers import COUNTRY_CODE_TO_REGION_CODE, country_code_for_region

from rater.readers.decks.countries import countries_named
from rater.readers.decks.prefixes import KEEP_ZERO, calling_code
from rater.readers.decks.rates import Rate
from rater.tariff.numbering import NO_COUNTRY, PARENTS, Numbering

_SHOWN = 15
_STARTS_OF_CODES = frozenset(str(code)[:length] for code in COUNTRY_CODE_TO_REGION_CODE for length in (1, 2))
_RETIRED_CODES = ("871", "872", "873", "874")  # Inmarsat's oceans, which decks still carry
_TELLING_DIGITS = 4  # a calling code and one more, or North America's area code


@cache
def _numbering() -> Numbering:
    from rater.tariff.numbering_build import build_numbering

    return Numbering(build_numbering())


def _family(country: str) -> str:
    return PARENTS.get(country, country)


@lru_cache(maxsize=65_536)
def _fault(start: str, named: frozenset[str]) -> str:
    """`start` is a prefix's first digits, and `named` the countries in its row's name."""
    code = calling_code(start)
    if not code:
        known = start in _STARTS_OF_CODES or start.startswith(_RETIRED_CODES)
        return "" if known else "is under no calling code that is in use"
    regions = COUNTRY_CODE_TO_REGION_CODE[int(code)]
    if regions[0] == NO_COUNTRY:
        return ""
    if code == "1" and start[1:2] in ("0", "1"):
        return "has no North American area code"
    if (
        start[len(code) : len(code) + 1] == "0"
        and code not in KEEP_ZERO
        and not _numbering().has_own_zero(code)
    ):
        return f"has a trunk prefix behind +{code}"
    if not named:
        return ""
    if all(country_code_for_region(country) != int(code) for country in named):
        families = set(map(_family, named))
        return (
            ""
            if families & set(map(_family, regions))
            else f"is in {_numbering().countries[regions[0]].name}"
        )
    if len(regions) > 1 and len(start) > len(code):
        plans = _numbering()
        places = plans.places_under(f"+{start}")
        real = {each for place in places for each in (place[0], *plans.sharers.get(" ".join(place), ()))}
        if real and set(map(_family, real)).isdisjoint(map(_family, named)):
            return f"is in {plans.countries[min(real)].name}"
    return ""


def doubtful_prefixes(rates: list[Rate], one_country: bool) -> Iterator[str]:
    """In a deck for `one_country`, names are of towns, which may well be called Mexico or Lebanon."""
    doubts: dict[int, str] = {}
    for rate in rates:
        targets = rate.targets
        # A range's prefixes nearly all start alike.
        for prefix in {each[:_TELLING_DIGITS]: each for each in targets}.values() if targets[1:] else targets:
            if not prefix.isdigit() or rate.line in doubts:
                break
            is_town = prefix[0] == "1" and len(prefix) > _TELLING_DIGITS + 2
            named = frozenset() if one_country or is_town else countries_named(rate.name)
            if fault := _fault(prefix[:_TELLING_DIGITS], named):
                name = f", in the row for {rate.name[:40]!r}," if rate.name else ""
                doubts[rate.line] = f"+{prefix}{name} {fault}"
    for line, doubt in list(doubts.items())[:_SHOWN]:
        yield f"Warning: line {line}: {doubt}. It was loaded as written; check it."
    if len(doubts) > _SHOWN:
        lines = ", ".join(map(str, list(doubts)[_SHOWN : 20 * _SHOWN]))
        yield (
            f"Warning: {len(doubts) - _SHOWN:,} more rows have such a prefix, as on lines {lines}. "
            "If the deck leaves out a country code, give --country-code or --column country_code=N."
        )
