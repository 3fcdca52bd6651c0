"""Random valid numbers, drawn from libphonenumber's patterns and classed by libphonenumber itself."""

import random
import re
from functools import cache

import phonenumbers
from phonenumbers import PhoneNumberType as Type

_DESCRIPTIONS = (
    "fixed_line", "mobile", "premium_rate", "toll_free", "shared_cost", "personal_number", "voip", "uan",
    "pager", "voicemail",
)  # fmt: skip
_KINDS = {
    Type.FIXED_LINE: "fixed",
    Type.FIXED_LINE_OR_MOBILE: "fixed",
    Type.MOBILE: "mobile",
    Type.PREMIUM_RATE: "premium",
    Type.TOLL_FREE: "toll-free",
    Type.SHARED_COST: "shared-cost",
    Type.PERSONAL_NUMBER: "personal",
    Type.VOIP: "voip",
    Type.UAN: "uan",
    Type.PAGER: "pager",
    Type.VOICEMAIL: "voicemail",
}


def _draw(parsed, chance):
    digits = ""
    for operator, argument in parsed:
        match str(operator):
            case "LITERAL":
                digits += chr(argument)
            case "RANGE":
                digits += chr(chance.randint(*argument))
            case "CATEGORY":
                digits += chance.choice("0123456789")
            case "IN":
                digits += _draw([chance.choice(argument)], chance)
            case "BRANCH":
                digits += _draw(chance.choice(argument[1]), chance)
            case "SUBPATTERN":
                digits += _draw(argument[3], chance)
            case _:
                least, most, part = argument
                digits += "".join(_draw(part, chance) for _ in range(chance.randint(least, most)))
    return digits


@cache
def valid_numbers(each):
    """(number, country, kind): `each` fixed and mobile draws for every country, and fewer of the rest."""
    chance = random.Random(1)
    numbers = []
    for region in sorted(phonenumbers.SUPPORTED_REGIONS):
        metadata = phonenumbers.PhoneMetadata.metadata_for_region(region)
        for name in _DESCRIPTIONS:
            description = getattr(metadata, name)
            if description and description.national_number_pattern:
                pattern = re._parser.parse(description.national_number_pattern)
                for _ in range(each if name in _DESCRIPTIONS[:2] else each // 5):
                    parsed = phonenumbers.parse(f"+{metadata.country_code}{_draw(pattern, chance)}")
                    if phonenumbers.is_valid_number(parsed):
                        number = phonenumbers.format_number(parsed, phonenumbers.PhoneNumberFormat.E164)
                        country = phonenumbers.region_code_for_number(parsed)
                        numbers.append((number, country, _KINDS[phonenumbers.number_type(parsed)]))
    return numbers
