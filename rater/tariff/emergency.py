"""Which numbers are emergency numbers and free crisis lines, in each form that a trunk may be sent."""

from collections.abc import Container, Iterable

from phonenumbers import COUNTRY_CODE_TO_REGION_CODE

from rater.tariff.numbering import Country, Numbering

ALWAYS_EMERGENCY = frozenset({"112", "911"})
# For a tariff that names no country: North America's line, and those that Europe has harmonised.
COMMON_CRISIS = frozenset({"988", "116000", "116006", "116016", "116111", "116117", "116123"})
# Free lines that libphonenumber lacks, or has only within a block of commercial freephone codes.
MORE_CRISIS = {
    "BR": ("188",), "DE": ("116116",), "ES": ("024",), "FR": ("3018", "3114", "3919"), "GB": ("111",),
    "IN": ("1098", "14416"), "IT": ("1522",), "NL": ("113",), "NZ": ("1737",),
}  # fmt: skip

_OUTSIDE_LINES = ("0", "9")


def prefixed_forms(
    codes: Iterable[str],
    home: Country | None,
    numbering: Numbering | None,
    area_code: str,
    named: Container[str],
) -> dict[str, str]:
    """Each way to write one of the codes, with the code. None is a subscriber's, or `named` by a rate."""
    forms = {}
    for code in sorted(codes):
        # Two digits behind bare ones are too like an extension or a short code: 3315 is not +33 15.
        for lead in _leads(home):
            form = lead + code
            if len(code) < 3 and lead[0] not in "+0":
                continue
            if (form[0] == "+" or form not in named) and not (
                home and numbering and _is_real(form, home, numbering, area_code)
            ):
                forms[form] = code
        if home and numbering:
            whole = f"+{home.calling_code}{code.removeprefix(home.trunk_prefix)}"
            if len(code) > 6 and numbering.is_valid(whole):  # the tariff names a control room's own number
                forms |= dict.fromkeys((whole, whole[1:], f"00{whole[1:]}"), code)
    return forms | {code: code for code in codes}


def _leads(home: Country | None) -> set[str]:
    if home is None:
        return {"0", "+", "1"} | {
            f"{out}{code}" for code in COUNTRY_CODE_TO_REGION_CODE for out in ("+", "00", "")
        }
    outs = {"+", "00", "", home.international_prefix if home.international_prefix.isdigit() else ""}
    inside = {"", home.trunk_prefix}
    whole = {f"{out}{home.calling_code}{trunk}" for out in outs for trunk in inside}
    return (whole | inside | {"+", *_OUTSIDE_LINES}) - {""}


def _is_real(form: str, home: Country, numbering: Numbering, area_code: str) -> bool:
    start = f"+{home.calling_code}"
    readings = [form if form[0] == "+" else f"+{form.removeprefix('00')}"]
    if form[0] != "+":
        readings += [start + form, start + form.removeprefix(home.trunk_prefix)]
        if area_code and form[0] != "0":
            readings.append(start + area_code + form)
    return any(map(numbering.is_valid, readings))
