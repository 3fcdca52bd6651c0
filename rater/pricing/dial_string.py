"""What stands around a number in a dial string: a URI, separators, service codes, pauses, parameters."""

import re
import unicodedata

_URI = re.compile(r"<?(?:tel|sips?):([^@;>]*).*", re.IGNORECASE | re.DOTALL)
_BRACKETED_ZERO = re.compile(r"^(\W*(?:\+|00)[0-9\s]{1,6})\(\s*0\s*\)")
_SEPARATORS = re.compile(r"[\s\-./()\u00ad\u200b-\u2015\u202a-\u202e\u2212]")
_PAUSE = re.compile(r"[,wp]+|(?<=[0-9]{7})(?:#(?=.)|x|ext)", re.IGNORECASE)
_DIALLED = re.compile(r"[0-9*#+]*")
# *31* and #31# are GSM's and ISDN's, *67 and *82 North America's. Other codes have the same shapes.
_SERVICE_CODES = re.compile(r"(?:\*(?:67|70|82)|[*#]{1,2}[0-9]{2,3}[*#]|\*[0-9]{2})+")
# *21*NUMBER# sets up a forward, and calls nobody.
_SETTING = re.compile(r"[*#]{1,2}(?!31)[0-9]{2,3}\*.*#")


def bare(number: str) -> str:
    """Without the spaces, brackets, parameters and the like that are not dialled."""
    text = unicodedata.normalize("NFKC", number[:200]).strip().replace("%23", "#")
    if uri := _URI.fullmatch(text):
        text = uri[1]
    text = _SEPARATORS.sub("", _BRACKETED_ZERO.sub(r"\1", text.partition(";")[0]))
    # A final # only tells the switch to dial now.
    return text[:-1] if text.endswith("#") and text[:-1].lstrip("+").isdigit() else text


def between_pauses(text: str) -> list[str]:
    """The runs of keys in a bare dial string; none if it holds anything else."""
    runs = [run for run in _PAUSE.split(text) if run]
    return runs if all(map(_DIALLED.fullmatch, runs)) else []


def behind_service_codes(text: str) -> str:
    """What follows codes such as *31* or *67, or nothing if the text begins with none."""
    codes = _SERVICE_CODES.match(text)
    return text[codes.end() :].removesuffix("#") if codes and not _SETTING.fullmatch(text) else ""
