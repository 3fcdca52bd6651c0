"""Reading channel names and dial strings, which every channel driver writes in its own way."""

import re
from urllib.parse import unquote

_URI_USER = re.compile(r"(?:sips?|tel):([^@;>:]*)", re.IGNORECASE)
_PLAIN_USER = re.compile(r"[^@/;:!]*")
_NUMBER = re.compile(r"\+?[0-9*#]+")


def split_channel(name: str) -> tuple[str, str]:
    """The technology and the endpoint of PJSIP/trunk-a-0000001f, IAX2/trunk-4242 or DAHDI/i1/0201234567-2."""
    technology, _, rest = name.partition("/")
    if "/" in rest:
        return technology, rest.partition("/")[0]
    return technology, rest.rpartition("-")[0] or rest


def dialled_number(dial_string: str, technology: str) -> str:
    """The number in a dial string, or "" if it names only an endpoint."""
    number, at, _ = dial_string.partition("@")
    if at and number.isdigit() and technology == "PJSIP":
        return number
    first, _, rest = _without_technology(dial_string, technology).partition("/")
    if "@" in first and technology != "IAX2":  # where it is user@peer/NUMBER
        rest = first
    uri = _URI_USER.search(rest)
    if uri and "@" not in rest and not uri[0].lower().startswith("tel"):
        return ""  # a host with no user
    user = uri or _PLAIN_USER.match(rest)
    number = unquote(user[user.lastindex or 0]) if user else ""
    # On an analogue line, each w waits for the dial tone.
    return number.replace("w", "").replace("W", "") if technology == "DAHDI" else number


def dahdi_group(dial_string: str) -> str:
    """The g0 of g0/0201234567, which the channel's name does not show."""
    return _without_technology(dial_string, "DAHDI").partition("/")[0]


def as_number(text: str) -> str:
    """`text` if it can be dialled, which an extension such as "s" cannot."""
    return text if text.isdigit() or _NUMBER.fullmatch(text) else ""


def _without_technology(dial_string: str, technology: str) -> str:
    # Queue and FollowMe report the whole interface; Dial leaves the technology out.
    first, _, rest = dial_string.partition("/")
    return rest if first.upper() == technology.upper() else dial_string
