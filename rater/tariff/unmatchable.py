"""Finds the rates that can match no usage, and says why."""

import re
from array import array
from collections.abc import Iterator
from itertools import product
from typing import Any

from phonenumbers import COUNTRY_CODE_TO_REGION_CODE, PhoneMetadata

from rater.tariff import rules
from rater.tariff.destinations import Target
from rater.tariff.price_list import PriceLine, PriceList
from rater.tariff.wording import target_text

_MAX_SHORT_CODE = 6
_LONGEST_NUMBER = len("+") + 15
_CALLING_CODES = frozenset(f"+{code}" for code in COUNTRY_CODE_TO_REGION_CODE)
_STARTS_OF_CODES = frozenset(code[:length] for code in _CALLING_CODES for length in (1, 2, 3))


def never_matching(
    prices: PriceList, lines: list[PriceLine], emergency: frozenset[str]
) -> Iterator[tuple[PriceLine, str]]:
    bands = frozenset().union(*(bands for *_, bands in prices.calendar.periods()))
    places: set[str] = set()
    if prices.destinations.has_places:
        numbering = prices.destinations.numbering
        places = {" ".join(numbering.places[label]) for label in set(array("H", numbering.ending))}

    def obstacle(target: Target, service: str) -> str:
        key = target.key
        if key in emergency and target.length == len(key):
            return f"{key} is an emergency number, which is always free"
        if (
            key[0] == "+"
            and key not in _STARTS_OF_CODES
            and _CALLING_CODES.isdisjoint(key[:n] for n in (2, 3, 4))
        ):
            return f"{key} is under no calling code that is in use"
        if key[0] in rules.PLACE_MARKS and key[3:4] == " " and key[1:] not in places:
            kind = key[4:] if key[4:] in ("fixed", "mobile") else "special"
            return f"the numbering plan of {key[1:3]} tells no such {kind} numbers apart"
        return _slip(prices, target, service)

    for line in lines:
        when = prices.rules[line.rule].when or rules.ALWAYS
        if not line.targets:
            reason = f"{line.to!r} holds no numbers yet"
        elif when.from_us >= when.until_us:
            reason = "it ends before it begins"
        elif when.band and when.band not in bands:
            reason = f"the band {when.band} is only for holidays, and the tariff names none"
        else:
            service = prices.rules[line.rule].service
            reasons = [obstacle(target, service) for target in line.targets]
            # A list may well keep a code that was given up, but not one that is written wrongly.
            slips = (_slip(prices, target, service) for target in line.targets)
            reason = reasons[0] if all(reasons) else next(filter(None, slips), "")
        if reason:
            yield line, reason


def _slip(prices: PriceList, target: Target, service: str) -> str:
    if target.key[0] == "+":
        return _impossible(prices, target)
    return _meant_prefix(prices, target) if target.key.isdigit() and service == "call" else ""


def _meant_prefix(prices: PriceList, target: Target) -> str:
    """Why bare digits, which are a short code, were surely meant as the start of whole numbers."""
    home, key, plans = prices.destinations.home, target.key, prices.destinations.plans
    if home is None:
        return ""
    length = target.length or len(key)
    short: Any = PhoneMetadata.short_metadata_for_region(prices.destinations.region)
    codes = short and short.short_code and short.short_code.national_number_pattern
    fills = ["".join(digits) for digits in product("0123456789", repeat=min(length - len(key), 2))]
    is_code = bool(codes) and any(re.fullmatch(codes, (key + fill).ljust(length, "0")) for fill in fills)
    # North America's list of short codes takes in nearly any digits, for text messages.
    if home.calling_code == "1" and not key.endswith("11") and key not in home.crisis:
        is_code = False
    national = f"+{home.calling_code}{key.removeprefix(home.trunk_prefix)}"
    dialled_bare = home.trunk_prefix != "0" or key.startswith(home.calling_code)
    readings = (
        [f"+{key}", national]
        if key.startswith(home.calling_code)
        else [national] * dialled_bare + [f"+{key}"]
    )
    meant = next(filter(plans.places_under, readings), "")
    is_likely = (
        (dialled_bare and length < 5)
        or key.startswith(home.calling_code)
        or meant in _CALLING_CODES
        or length > _MAX_SHORT_CODE
    )
    if is_code or not meant or not is_likely or (not target.length and len(key) < 3):
        return ""
    if target.length > len(key):
        meant += "x" * (target.length - len(key))
    return f'{key} is read as a short code, and matches no longer number. For the prefix, write "{meant}"'


def _impossible(prices: PriceList, target: Target) -> str:
    """Why no number can have this prefix, or this length behind it."""
    key = target.key
    code = next((key[:n] for n in (2, 3, 4) if key[:n] in _CALLING_CODES), "")
    if len(key) > _LONGEST_NUMBER:
        return f"{key} is longer than any number. Is a comma or a space missing?"
    rest = key[len(code) :]
    if code and rest[:1] == "0" and rest.strip("0") and not prices.destinations.plans.has_own_zero(code[1:]):
        return f'{key} has a trunk prefix behind its calling code. Write "{code}{rest.lstrip("0")}"'
    if target.length and code and target.length < len(code) + 4:
        return f'{target_text(target)} is shorter than any number. For the prefix, write "{key}"'
    return ""
