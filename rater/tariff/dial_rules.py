"""What people dial and libphonenumber leaves out, and a tariff's own rewrite rules."""

import re
from collections.abc import Iterable

import msgspec

# Dialled before a number, to withhold or show the caller id or to choose a carrier.
_NORTH_AMERICA = r"11(?:67|70|82)|101[0-9]{4}"
_BRITAIN = r"141|1470|128[0-9]|1800[12]"
DIAL_CODES = {
    "+1": _NORTH_AMERICA,
    "+44": _BRITAIN,
    "AT": r"10[0-9]{2}",
    "AU": r"183[12]|14[0-9]{2}",
    "BE": r"1[56][0-9]{2}",
    "BR": r"9090",
    "CH": r"10[78][0-9]{2}",
    "DE": r"010(?:0[0-9]{2}|[1-9][0-9])",
    "DK": r"10[0-9]{2}",
    "ES": r"067|10[357][0-9]{1,2}",
    "FR": r"3651|16[0-9]{2}",
    "HK": r"133|1357",
    "IE": r"14[12]|13[0-9]{3}",
    "IT": r"10[2-9][0-9]",
    "JP": r"18[46]|00(?:3[3-9]|7[07]|88)",
    "KR": r"169",
    "MX": r"0(?:1|4[45])",
    "NL": r"16[0-9]{2}|10[0-9]{3}",
    "NZ": r"019[67]",
    "PL": r"10[0-9]{2}",
    "PT": r"10[0-9]{2}",
    "SE": r"95[0-9]{2}",
}

# France and its overseas departments dial each other with a 0, though each has its own calling code.
_FRENCH_OVERSEAS = {
    "262": "262 263 268 269 639 692 693 7092 70935 70936 70937",
    "590": "590 5987 690 691 7090",
    "594": "594 5988 694 7093",
    "596": "596 5989 696 697 7091",
    "508": "508 7084 7085",
}
_FRENCH_DIGITS = 9


class Rewrite(msgspec.Struct, frozen=True):
    prefix: str
    replace: str
    length: int = 0  # of the whole number; 0 is any


def french_rewrites(calling_code: str) -> list[Rewrite]:
    if calling_code not in ("33", *_FRENCH_OVERSEAS):
        return []
    wholes = {
        start: "+508" if start == "508" else f"+{code}{start}"
        for code, starts in _FRENCH_OVERSEAS.items()
        for start in starts.split()
    }
    # A PBX that puts +33 in place of the 0 does so for these numbers too.
    leads = ("0", "+33", "0033") if calling_code == "33" else ("0",)
    if calling_code != "33":
        wholes |= {start: f"+33{start}" for start in "1234567"}
    return [
        Rewrite(lead + start, whole, len(lead) + _FRENCH_DIGITS)
        for lead in leads
        for start, whole in wholes.items()
    ]


class Rewriter:
    """Applies the rule with the longest prefix that fits, once. Of two alike, the earlier holds."""

    def __init__(self, rewrites: Iterable[Rewrite]) -> None:
        self._rules = sorted(rewrites, key=lambda rule: (-len(rule.prefix), not rule.length))
        self._fits = re.compile("|".join(re.escape(rule.prefix) for rule in self._rules)).match

    def __call__(self, text: str) -> str:
        if self._fits(text):
            for rule in self._rules:
                if text.startswith(rule.prefix) and rule.length in (0, len(text)):
                    return rule.replace + text[len(rule.prefix) :]
        return text
