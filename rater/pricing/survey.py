"""Prices a call to every country, to find those that a tariff leaves out or prices oddly."""

from collections.abc import Iterator

import phonenumbers
from babel import Locale

from rater.errors import NoPriceError
from rater.pricing.match import Match, match
from rater.pricing.price import price
from rater.pricing.usage import Usage
from rater.tariff.check import Finding
from rater.tariff.compiled import Tariff
from rater.tariff.wording import some
from rater.units.money import format_amount

_SECONDS = 600
_KINDS = {"fixed": phonenumbers.PhoneNumberType.FIXED_LINE, "mobile": phonenumbers.PhoneNumberType.MOBILE}


def check_countries(tariff: Tariff, at_us: int) -> Iterator[Finding]:
    names = Locale("en").territories
    unpriced: list[str] = []
    caught: list[str] = []
    for region in sorted(phonenumbers.SUPPORTED_REGIONS, key=lambda region: names.get(region, region)):
        name = names.get(region, region).replace("’", "'")
        found = _example_calls(tariff, region, at_us)
        own = {kind: call for kind, call in found.items() if call and call.prefix not in ("", "+")}
        if missing := [kind for kind in found if kind not in own]:
            label = name if not own else f"{name} {missing[0]}"
            (caught if found[missing[0]] else unpriced).append(label)
        elif len(own) == 2:
            fixed, mobile = (price(own[kind], _SECONDS)[0] for kind in _KINDS)
            if 2 * mobile < fixed:
                yield Finding(
                    "mobile far cheaper than fixed",
                    f"{name}: ten minutes cost {format_amount(mobile)} by {own['mobile'].rule_name!r}, "
                    f"and {format_amount(fixed)} by {own['fixed'].rule_name!r}",
                )
    if unpriced:
        yield Finding("countries with no price", some(unpriced, 60))
    if caught:
        yield Finding("countries with no price but the catch-all", some(caught, 60))


def _example_calls(tariff: Tariff, region: str, at_us: int) -> dict[str, Match | None]:
    calls: dict[str, Match | None] = {}
    for kind, number_type in _KINDS.items():
        if example := phonenumbers.example_number_for_type(region, number_type):
            number = phonenumbers.format_number(example, phonenumbers.PhoneNumberFormat.E164)
            try:
                calls[kind] = match(tariff, Usage(at_us, number, _SECONDS))
            except NoPriceError:
                calls[kind] = None
    return calls
