"""What carriers, switches and databases write in the word columns of a usage file."""

import re
from functools import lru_cache

from rater.readers.sheets.cells import CellError, quoted, squash
from rater.readers.sheets.titles import words

# How exports write that there is no value.
NULLS = frozenset({"NULL", "null", "None", "\\N", "-", "N/A", "n/a", "#N/A", "0000-00-00 00:00:00"})

_WORDS = {
    "service": {
        "call": ("", "calls", "voice", "audio", "gesprek", "anruf"),
        "sms": ("text",),
        "mms": (),
        "data": ("internet", "gprs", "daten", "dane"),
    },
    "direction": {
        "out": (
            "", "outbound", "outgoing", "mo", "uit", "uitgaand", "ausgehend", "wychodzace",
            "outboundapi", "outbounddial", "trunkingterminating",
        ),
        "in": (
            "inbound", "incoming", "mt", "inkomend", "eingehend", "przychodzace", "trunkingoriginating",
            "inboundqueue",
        ),
        "internal": ("local", "intern"),
    },
    "on_net": {"": ("no", "false", "0"), "network": ("yes", "true", "1"), "fixed": (), "mobile": ()},
}  # fmt: skip
_UNANSWERED = re.compile(
    r"(call)?(noanswer|notanswered|unanswered|(user)?busy|failed|congestion|(originator)?cancel+(ed)?|missed"
    r"|rejected|declined|chanunavail|nouserresponse|gemist|bezet|verpasst|besetzt|nieodebrane|zajete)(call)?"
)
_RECEIVED = {"inbound", "incoming", "inkomend", "eingehend", "przychodzace"}
_YES = {"yes", "y", "ja", "true", "tak"}


@lru_cache(maxsize=1024)
def word(field: str, text: str) -> str:
    for meant, others in _WORDS[field].items():
        if squash(text) in (meant, *others):
            return meant
    raise CellError(
        f"the {field} {quoted(text)} is unknown. Write {' or '.join(filter(None, _WORDS[field]))}; "
        f"if the column means something else, leave it out with --column {field}=."
    )


@lru_cache(maxsize=1024)
def is_unanswered(text: str, title: str = "") -> bool:
    if squash(title) == "answered":
        return squash(text) in ("no", "n", "false", "0")
    return bool(_UNANSWERED.fullmatch(squash(text)))


@lru_cache(maxsize=1024)
def described(text: str) -> tuple[str, str]:
    """The service and direction that a free text such as `Incoming SMS` gives, where it does."""
    said = set(words(text).split())
    services = said & {"sms", "mms", "data"}
    return min(services) if len(services) == 1 else "", "in" if said & _RECEIVED else ""


class VisitedCountries:
    """Reads a roaming column. Its other values tell whether `no` is Norway."""

    def __init__(self, values: list[str]) -> None:
        said = set(map(squash, values))
        self._is_yes_or_no = bool(said & _YES)
        self._has_codes = any(len(each) == 2 for each in said - {"no"})
        self.code = lru_cache(maxsize=1024)(self._code)

    def _code(self, text: str) -> str:
        code = squash(text).upper()
        if text.strip() in NULLS or (code == "NO" and self._is_yes_or_no):
            return ""
        if code == "NO" and text.strip() != code and not self._has_codes:
            raise CellError(
                f"the roaming country {quoted(text)} can be Norway, or none. Write NO for Norway; "
                "if the column says yes or no, leave it out with --column roaming=."
            )
        if code and not (len(code) == 2 and code.isascii() and code.isalpha()):
            raise CellError(
                f"the roaming country {quoted(text)} is not a code. Write it like BE, or leave it empty."
            )
        return "GB" if code == "UK" else code
