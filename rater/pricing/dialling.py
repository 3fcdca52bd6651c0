"""Reads a number as people and PBXs write it, by the habits of the tariff's country."""

import re

from rater.pricing.dial_string import bare, behind_service_codes, between_pauses
from rater.tariff.compiled import Tariff
from rater.tariff.numbering import Country, Numbering

MAX_EXTENSION_DIGITS = 6

_MAX_DIGITS = 24  # E.164 allows 15, but extensions are dialled behind a number
_MAX_LOCAL_DIGITS = 8
_FEW_LENGTHS = 4
_POSSIBLE_E164_DIGITS = range(8, 16)
_SHORT_CODE = re.compile(r"[0-9*#]+")


def normalise(tariff: Tariff, number: str, caller: str = "") -> str:
    """+E.164, or a short code. What cannot be read is given back as it came."""
    return read_number(tariff, number, caller) or number


def read_number(tariff: Tariff, text: str, caller: str = "", rewritable: bool = True) -> str:
    """+E.164, a short code, or nothing if the text is no telephone number."""
    if not (text.removeprefix("+").isdigit() and text.isascii()):
        return _read_dial_string(tariff, bare(text), caller) if text and rewritable else ""
    if text in tariff.emergency_forms:
        return text
    if tariff.rewrite and rewritable:
        rewritten = tariff.rewrite(text)
        if rewritten is not text:
            return read_number(tariff, rewritten, caller, False)
    if text[0] != "+":
        if tariff.home and tariff.numbering:
            text = _dialled_at_home(tariff, tariff.home, tariff.numbering, text, caller)
        elif text[0] != "0":
            text = f"+{text}"
        elif text.startswith(("00", "011")):
            text = f"+{text[2:] if text[1] == '0' else text[3:]}"
    if text.startswith(tariff.stray_zeros) and not _has_own_zero(tariff, text):
        before = "+" if text[1] == "0" else tariff.stray_zeros[-1][:-1]
        text = before + text[len(before) :].lstrip("0")
    return text if text != "+" and len(text) <= _MAX_DIGITS else ""


def _has_own_zero(tariff: Tariff, number: str) -> bool:
    home, numbering = tariff.home, tariff.numbering
    return bool(home and numbering and home.leading_zero and numbering.is_valid(number))


def _read_dial_string(tariff: Tariff, text: str, caller: str) -> str:
    """The number is what was dialled up to the pause at which it is whole. The rest is for the far end."""
    runs = between_pauses(text)
    if len(runs) < 2:
        return _read_keys(tariff, runs[0], caller) if runs else ""
    # One or two digits before the first pause may only fetch an outside line.
    for start in (1, 0) if runs[0] in ("0", "9") else (0, 1) if len(runs[0]) < 3 else (0,):
        for end in range(start + 1, len(runs) + 1):
            if _is_whole(tariff, number := _read_keys(tariff, "".join(runs[start:end]), caller)):
                return number
    return _read_keys(tariff, runs[0], caller) if len(runs[0]) > 2 else ""


def _read_keys(tariff: Tariff, keys: str, caller: str) -> str:
    if keys.removeprefix("+").isdigit():
        return read_number(tariff, keys, caller)
    if tariff.rewrite and (number := read_number(tariff, tariff.rewrite(keys), caller, False)):
        return number
    rest = behind_service_codes(keys)
    # A tariff may price the service code itself.
    if rest.removeprefix("+").isdigit() and not _is_short_code(tariff, keys):
        number = read_number(tariff, rest, caller)
        if number in tariff.emergency_forms or (number[:1] == "+" and len(rest) > MAX_EXTENSION_DIGITS):
            return number
    return keys if _SHORT_CODE.fullmatch(keys) and len(keys) <= _MAX_DIGITS else ""


def _is_whole(tariff: Tariff, number: str) -> bool:
    if number in tariff.emergency_forms:
        return True
    if number[:1] != "+":
        return _is_short_code(tariff, number)
    return tariff.numbering.is_valid(number) if tariff.numbering else len(number) > _MAX_LOCAL_DIGITS


def own_area(tariff: Tariff, caller: str) -> str:
    """The start of the numbers in the caller's area, such as +498031, or nothing if it is not known."""
    home, numbering = tariff.home, tariff.numbering
    if not home or not numbering:
        return ""
    start = f"+{home.calling_code}"
    number = read_number(tariff, caller)
    area = ""
    if number.startswith(start) and numbering.place(number)[0][1] == "fixed":
        area = home.area_code(number[len(start) :])
    area = area or tariff.header.area_code
    return start + area if area else ""


def _dialled_at_home(tariff: Tariff, home: Country, numbering: Numbering, digits: str, caller: str) -> str:
    trunk = home.trunk_prefix
    code = tariff.dial_code and tariff.dial_code(digits)
    if code and (number := _behind_code(tariff, home, numbering, digits, digits[code.end() :], caller)):
        return number
    found = tariff.national_prefix and tariff.national_prefix(digits)
    if (
        found
        and found[0] not in ("", trunk)
        and (number := _by_national_prefix(tariff, home, numbering, found, caller))
    ):
        return number
    if digits[0] == "0" and trunk == "0" and home.international_prefix == "00" and not home.leading_zero:
        return f"+{digits[2:]}" if digits[1:2] == "0" else f"+{home.calling_code}{digits[1:]}"
    if _is_short_code(tariff, digits):
        return digits
    start = f"+{home.calling_code}"
    if len(digits) > MAX_EXTENSION_DIGITS and (out := re.match(f"{home.international_prefix}|00", digits)):
        rest = digits[out.end() :]
        # Some countries' international prefixes are also the start of national numbers.
        if numbering.is_valid(f"+{rest}"):
            return f"+{rest}"
        if digits[0] == "0":
            # Where a carrier's code follows 00, a PBX may still send a plain 00.
            others = [f"+{digits[2:]}"] * (digits[1] == "0") + [start + digits[1:], start + digits]
            if not home.leading_zero:  # the plans also take a number with its trunk prefix left in
                others = [each for each in others if not each.startswith(f"{start}0")]
            return next(filter(numbering.is_valid, others), f"+{rest}")
    # A 0 is still dialled out of habit where the trunk prefix was abolished.
    lead = trunk if trunk and digits.startswith(trunk) else "" if home.leading_zero else "0"
    if lead and digits.startswith(lead):
        national = start + digits[len(lead) :]
        may_be_its_own = home.leading_zero or lead[0] != "0"
        if may_be_its_own and not numbering.is_valid(national) and numbering.is_valid(start + digits):
            return start + digits
        fits = len(digits) - len(lead) in home.lengths or numbering.is_valid(national)
        if fits or lead == trunk == "0":
            return national
    return _without_prefix(tariff, home, numbering, digits, caller)


def _behind_code(
    tariff: Tariff, home: Country, numbering: Numbering, digits: str, rest: str, caller: str
) -> str:
    """The number after a code that withholds the caller id or chooses a carrier, if the digits are that."""
    start = f"+{home.calling_code}"
    if not rest or _is_short_code(tariff, digits):
        return ""
    # A rate may name the code itself, as 010 for Germany's carrier selection.
    named = [key for key, _ in tariff.keys_along(start + digits[1 : -len(rest)])] if digits[0] == "0" else []
    if named and not numbering.places_under(named[-1]):
        return ""
    if rest in tariff.emergency and len(rest) > 2 and len(digits) not in home.lengths:
        return rest
    if len(rest) <= MAX_EXTENSION_DIGITS and not tariff.header.area_code:
        return ""
    number = read_number(tariff, rest, caller)
    if number[:1] != "+" or numbering.is_valid(start + digits.removeprefix(home.trunk_prefix)):
        return ""
    # A 0 behind the code shows that it is one. With none, the digits may be an international number.
    is_foreign = digits[0] != "0" and numbering.is_valid(f"+{digits}")
    if rest[0] == "0":
        return (
            number if numbering.is_valid(number) or (numbering.is_possible(number) and not is_foreign) else ""
        )
    return number if number.startswith(start) and numbering.is_valid(number) and not is_foreign else ""


def _by_national_prefix(
    tariff: Tariff, home: Country, numbering: Numbering, found: re.Match[str], caller: str
) -> str:
    """libphonenumber's rule, which takes off carrier codes and completes local numbers."""
    digits, rest = found.string, found.string[found.end() :]
    if re.match(f"(?:{home.international_prefix}|00)[1-9]", digits) or _is_short_code(tariff, digits):
        return ""
    transforms = home.transform and found.groups()[-1] is not None
    number = f"+{home.calling_code}{found.expand(home.transform) if transforms else ''}{rest}"
    if numbering.is_valid(number):
        return number
    return _behind_code(tariff, home, numbering, digits, rest, caller) if rest[:1] == "0" else ""


def _without_prefix(tariff: Tariff, home: Country, numbering: Numbering, digits: str, caller: str) -> str:
    """Bare digits are a local, national or international number: the first that can be so."""
    national, international = f"+{home.calling_code}{digits}", f"+{digits}"
    readings = [national, international]
    any_length = len(home.lengths) > _FEW_LENGTHS  # nearly any digits are then a valid national number
    doubtful = (any_length and len(digits) > 10) or (
        home.trunk_prefix == "0" and digits.startswith(home.calling_code)
    )
    # Some numbers are always dialled bare, such as China's mobiles.
    written_bare = (doubtful or len(digits) <= MAX_EXTENSION_DIGITS) and home.is_written_bare(digits)
    if doubtful and not written_bare:
        readings.reverse()
    # Where national numbers are dialled bare their length tells them, also in a range too new to be known.
    fits = home.trunk_prefix != "0" and not any_length and len(digits) in home.lengths
    if len(digits) <= MAX_EXTENSION_DIGITS:
        readings = [national] if written_bare or not home.trunk_prefix else []
    # Codes that begin with 11 are reserved for services, and are never a subscriber's.
    if tariff.header.area_code and len(digits) > 2 and not digits.startswith(("0", "11")):
        local = own_area(tariff, caller) + digits
        readings.insert(0 if len(digits) <= _MAX_LOCAL_DIGITS else len(readings), local)
    for reading in readings:
        if (fits and reading == national) or numbering.is_valid(reading):
            return reading
    if len(digits) not in _POSSIBLE_E164_DIGITS:
        return digits
    if digits.startswith(home.calling_code):
        return international
    # A range too new to be known is believed, but not a national number with a digit too many or too few.
    start = f"+{home.calling_code}{digits.removeprefix(home.trunk_prefix)}"
    is_mistyped = numbering.is_valid(start[:-1]) or numbering.is_valid(f"{start}0")
    return international if numbering.is_possible(international) and not is_mistyped else digits


def _is_short_code(tariff: Tariff, digits: str) -> bool:
    any_length = len(digits) <= MAX_EXTENSION_DIGITS or not digits.isdigit()
    return any(
        row.length == len(digits) or (not row.length and any_length)
        for _, index in tariff.keys_along(digits)
        for row in tariff.rows(index)
    )
