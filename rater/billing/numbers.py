"""The telephone numbers that a line has had, and which rent each pays."""

from functools import lru_cache

from rater.ledger.account import HeldNumber, Line
from rater.tariff.terms import Fee, Terms

NUMBER = "number "  # and the number: an item's `addon`
NO_RENT = Fee(label="Number")


def held_numbers(line: Line) -> list[HeldNumber]:
    return line.number_history or [HeldNumber(number, line.start_us) for number in line.numbers]


def set_numbers(line: Line, numbers: list[str], at_us: int) -> None:
    """The rent of those that go ends at `at_us`, and that of the new ones starts then."""
    if {*numbers} != {*line.numbers}:
        history = held_numbers(line)
        for held in history:
            if held.end_us is None and held.number not in numbers:
                held.end_us = max(at_us, held.start_us)
        for number in numbers:
            if number not in line.numbers:
                paid_until = (held.end_us or 0 for held in history if held.number == number)
                history.append(HeldNumber(number, max(at_us, line.start_us, *paid_until)))
        if any(held != HeldNumber(held.number, line.start_us) for held in history):
            line.number_history = history
    line.numbers = numbers


def number_fee(terms: Terms, number: str) -> Fee:
    """By the longest prefix, or else by the kind of number, or else the default."""
    fees = terms.number_fees
    if prefixes := [name for name in fees if name and number.startswith(name)]:
        return fees[max(prefixes, key=len)]
    if any(name[:1].isalpha() for name in fees) and number_kind(number) in fees:
        return fees[number_kind(number)]
    return fees.get("", NO_RENT)


@lru_cache(65536)
def number_kind(number: str) -> str:
    """As tariffs name it. Empty if the number is in no known range."""
    import phonenumbers
    from phonenumbers import PhoneNumberType as Type

    kinds = {
        Type.FIXED_LINE: "fixed", Type.FIXED_LINE_OR_MOBILE: "fixed", Type.MOBILE: "mobile",
        Type.PREMIUM_RATE: "premium", Type.TOLL_FREE: "toll-free", Type.SHARED_COST: "shared-cost",
        Type.PERSONAL_NUMBER: "personal", Type.VOIP: "voip", Type.UAN: "uan", Type.PAGER: "pager",
        Type.VOICEMAIL: "voicemail",
    }  # fmt: skip
    try:
        return kinds.get(phonenumbers.number_type(phonenumbers.parse(number)), "")
    except phonenumbers.NumberParseException:
        return ""
