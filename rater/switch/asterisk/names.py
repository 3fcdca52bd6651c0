"""Reading channel names and dial strings, which every channel driver writes in its own way."""

import re
from urllib.parse import unquote

from rater.switch.pauses import WHOLE_DIGITS, without_pauses

_URI_USER = re.compile(r"(?:sips?|tel):([^@;>:]*)", re.IGNORECASE)
_PLAIN_USER = re.compile(r"[^@/;:!]*")
_NUMBER = re.compile(r"\+?[0-9*#]+")
_GENERATED_ID = re.compile(r"(.+-)?[0-9]{10,}\.[0-9]+")  # any `systemname`, the time and a serial number
_LONGEST_CONTACT = 8


def split_channel(name: str) -> tuple[str, str]:
    """The technology and the endpoint of PJSIP/trunk-a-0000001f, IAX2/trunk-4242 or DAHDI/i1/0201234567-2."""
    technology, _, rest = name.partition("/")
    if "/" in rest:
        return technology, rest.partition("/")[0]
    return technology, rest.rpartition("-")[0] or rest


def is_generated_id(channel_id: str) -> bool:
    return bool(_GENERATED_ID.fullmatch(channel_id))


def dialled_number(dial_string: str, technology: str) -> str:
    """The number in a dial string, or "" if it names only an endpoint."""
    number, at, _ = dial_string.partition("@")
    if at and technology == "PJSIP" and number.removeprefix("+").isdigit():
        return number
    first, _, rest = _without_technology(dial_string, technology).partition("/")
    if "@" in first and technology != "IAX2":  # where it is user@peer/NUMBER
        rest = first
    uri = _URI_USER.search(rest)
    if uri and "@" not in rest and not uri[0].lower().startswith("tel"):
        return ""  # a host with no user
    user = uri or _PLAIN_USER.match(rest)
    number = unquote(user[user.lastindex or 0]) if user else ""
    return without_pauses(number)


def internal_number(dial_string: str, technology: str, endpoint: str, extension: str, is_line: bool) -> str:
    """The number that a call to an endpoint that is no trunk goes to."""
    number, extension = dialled_number(dial_string, technology), as_number(extension)
    if number and _URI_USER.search(dial_string):
        # The address that a phone registered from has any user that the phone likes, often digits.
        is_dialled = same_number(number, extension) or number[0] == "+" or len(number) > _LONGEST_CONTACT
        if is_line or endpoint.isdigit() or not (is_dialled and as_number(number)):
            return endpoint if endpoint.isdigit() else extension or endpoint
    return number or extension or endpoint


def same_number(one: str, other: str) -> bool:
    """Whether they differ only in how they begin, as 0201234567 and +31201234567 do."""
    return bool(one) and one[-WHOLE_DIGITS:] == other[-WHOLE_DIGITS:]


def uri_number(text: str) -> str:
    """The number in a SIP header or address, or ""."""
    user = _URI_USER.search(text)
    return as_number(unquote(user[1])) if user else ""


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
