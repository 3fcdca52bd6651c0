"""AMI bytes in, messages out.

A message stays one string, and `field` looks a header up in it when asked. A call has over a hundred
headers and we read about twenty-five, so this is several times faster than building dictionaries.
"""

import re

BANNER = b"Asterisk Call Manager/"
MOST_MESSAGE_BYTES = 64 * 1024  # the largest real event, AttendedTransfer, is about 3 KB
# The usual reply to a command of `commands.py`. Nobody waits for it, and a call brings two.
TIMER_SET = "Response: Success\r\nActionID: c\r\nMessage: Timeout Set"
_END = b"\r\n\r\n"
# Privilege is always an event's second header, so no caller's name can make text look like this.
_EVENT_START = re.compile(r"(?=Event: \w+\r\nPrivilege: )")


class MalformedError(ValueError):
    """An event lacks a header that it must have, or holds nonsense."""


def field(message: str, key: str) -> str:
    """A header's value, or "". `key` is written "\\nName: ", which only the start of a line matches."""
    return message.partition(key)[2].partition("\r")[0]


def number_field(message: str, key: str) -> str:
    value = message.partition(key)[2].partition("\r")[0]
    return "" if value == "<unknown>" else value


def epoch_us(text: str) -> int:
    """Read seconds since 1970, such as 1797728754.811013."""
    seconds, _, fraction = text.partition(".")
    if len(seconds) > 10 or not (seconds + fraction).isdecimal():
        raise MalformedError(f"{text[:40]!r} is not a timestamp")
    return int(seconds + (fraction if len(fraction) == 6 else fraction[:6].ljust(6, "0")))


def decode(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Asterisk 16 passes on a caller's name in whatever encoding the phone used. Line by line,
        # so that such a name does not garble an account code in UTF-8 beside it.
        lines = raw.split(b"\n")
        return "\n".join(map(decode, lines)) if len(lines) > 1 else raw.decode("latin-1")


class MessageParser:
    def __init__(self) -> None:
        self.oversized = 0
        self._rest = b""
        self._skipping = False  # inside an oversized message

    def feed(self, data: bytes) -> list[str]:
        """The messages that `data` completes, each without its final line end."""
        whole, end, self._rest = (self._rest + data).rpartition(_END)
        messages = decode(whole).split("\r\n\r\n") if end else []
        if self._skipping and messages:
            self._skipping = False
            del messages[0]
        if len(whole) > MOST_MESSAGE_BYTES and max(map(len, messages), default=0) > MOST_MESSAGE_BYTES:
            fitting = [message for message in messages if len(message) <= MOST_MESSAGE_BYTES]
            self.oversized += len(messages) - len(fitting)
            messages = fitting
        if len(self._rest) > MOST_MESSAGE_BYTES:
            self.oversized += not self._skipping
            self._skipping = True
            self._rest = self._rest[1 - len(_END) :]  # may be the start of the end mark
        return messages


def realign(message: str) -> str:
    """Drop the banner or a stray line end from the front of a message."""
    message = message.lstrip()
    if message.startswith(BANNER.decode()):
        return message.partition("\n")[2].lstrip()
    return message


def split_at_events(message: str) -> list[str]:
    """Take apart a message that has noise, or the start of a cut-off event, in front of an event."""
    return _EVENT_START.split(message)
