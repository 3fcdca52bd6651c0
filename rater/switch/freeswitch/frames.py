"""Cuts the Event Socket's bytes into events and replies.

A frame is a few headers, a blank line, and `Content-Length` bytes of body. After damage, that length
cannot be trusted: we count the frame and look for the next thing that starts like one. A caller cannot
forge such a start, as it holds a raw newline, which FreeSWITCH escapes in every value.
"""

import re

import msgspec

from rater.switch.freeswitch.events import Event, MalformedEventError, is_unwanted, parse_json, parse_plain

MOST_EVENT_BYTES = 1 << 20
MOST_REPLY_BYTES = 128 << 20  # `show channels` takes about 1 KB a channel
_MOST_HEAD_BYTES = 4096
_LONG_FRAME_BYTES = 1 << 16

GREETING = b"auth/request"
REJECTION = b"text/rude-rejection"
GOODBYE = b"text/disconnect-notice"
_API_RESPONSE = b"api/response"
_COMMAND_REPLY = b"command/reply"
_REPLIES = (GREETING, REJECTION, GOODBYE, _API_RESPONSE, _COMMAND_REPLY)
_PLAIN = b"text/event-plain"
_JSON = b"text/event-json"

_EVENT_HEAD = re.compile(rb"Content-Length: (\d{1,10})\nContent-Type: (text/event-\w+)\n\n")
_ANY_HEAD = re.compile(rb"Content-[\w-]+: [^\n]*\n(?:[\w-]+: [^\n]*\n)*\n")
_HEADER = re.compile(rb"([\w-]+): ([^\n]*)\n")
_START = re.compile(
    rb"Content-(?:Length: \d{1,10}\nContent-Type: text/event-\w{1,5}\n"
    rb"|Type: text/event-\w{1,5}\nContent-Length: "
    rb"|Type: (?:log/data|%s)\n)" % b"|".join(_REPLIES)
)
_LONGEST_START = 80
_OWN_BODY = re.compile(rb"\nContent-Length: (\d{1,10})\n\n")


class Reply(msgspec.Struct, gc=False):
    """Any frame that is not an event."""

    kind: bytes
    body: bytes  # or the Reply-Text

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace").strip()

    @property
    def failed(self) -> bool:
        return self.body.startswith((b"-ERR", b"-USAGE"))


class FrameReader:
    def __init__(self) -> None:
        self.skipped = 0  # truncated, oversized or malformed frames
        self.xml_events = 0
        self._buffer = bytearray()
        self._needed_bytes = 0
        self._in_step = True

    def feed(self, data: bytes) -> list[Event | Reply]:
        if self._buffer:
            self._buffer += data
            # Looking at each read would show a false length sooner, but is quadratic in a long reply.
            if _LONG_FRAME_BYTES < len(self._buffer) < self._needed_bytes:
                return []
            data = bytes(self._buffer)
        return self._cut(data, last=False)

    def finish(self) -> list[Event | Reply]:
        """The stream has ended. Gives the whole frames that a truncated one had swallowed."""
        frames = self._cut(bytes(self._buffer), last=True)
        self._buffer.clear()
        return frames

    def _cut(self, data: bytes, last: bool) -> list[Event | Reply]:
        frames: list[Event | Reply] = []
        at, size = 0, len(data)
        self._needed_bytes = 0
        while at < size:
            if not self._in_step:
                start = _START.search(data, at)
                if start is None:
                    at = max(at, size - _LONGEST_START)
                    break
                at, self._in_step = start.start(), True
            try:
                end = self._take(data, at, frames)
                if end > size and last:
                    raise MalformedEventError("truncated")
            except MalformedEventError:
                self.skipped += 1
                self._in_step = False
                at += 1
                continue
            if end > size:
                self._needed_bytes = end - at
                break
            at = end
        self._buffer = bytearray(data[at:])
        return frames

    def _take(self, data: bytes, at: int, frames: list[Event | Reply]) -> int:
        """Read the frame at `at`, and say where it ends. That is beyond `data` if more must come first."""
        text = b""
        if head := _EVENT_HEAD.match(data, at):
            length, kind = int(head[1]), head[2]
        elif data[at] == ord("\n"):
            return at + 1
        elif head := _ANY_HEAD.match(data, at, at + _MOST_HEAD_BYTES):
            headers = dict(_HEADER.findall(head[0]))
            digits = headers.get(b"Content-Length", b"0")
            if not digits.isdigit() or b"Content-Type" not in headers or _START.search(head[0], 1):
                raise MalformedEventError("bad frame headers")
            length, kind, text = int(digits), headers[b"Content-Type"], headers.get(b"Reply-Text", b"")
        elif len(data) - at < _MOST_HEAD_BYTES and data.find(b"\n\n", at) < 0:
            return len(data) + 1
        else:
            raise MalformedEventError("not a frame")

        if length > (MOST_REPLY_BYTES if kind == _API_RESPONSE else MOST_EVENT_BYTES):
            raise MalformedEventError("oversized")
        end = head.end() + length
        body = data[head.end() : end]
        if b"Content-Type: " in body and _START.search(body) and not _has_own_body(body, length):
            raise MalformedEventError("truncated, and runs into the next frame")
        if end > len(data):
            return end

        if kind == _JSON:
            if not body.rstrip().endswith(b"}"):
                raise MalformedEventError("truncated")
            if not is_unwanted(body):
                frames.append(parse_json(body))
        elif kind == _PLAIN:
            if not _ends_like_headers(body) and not _has_own_body(body, length):
                raise MalformedEventError("truncated")
            if not is_unwanted(body):
                frames.append(parse_plain(body))
        elif kind in _REPLIES:
            frames.append(Reply(kind, body or text))
        elif kind == b"text/event-xml":
            self.xml_events += 1
        elif kind != b"log/data":
            raise MalformedEventError("unknown kind")
        return end


def _ends_like_headers(event: bytes) -> bool:
    """And not, by chance, just after the first line of the next frame."""
    return event.endswith(b"\n\n") or (event.endswith(b"\n") and b"Content-" not in event[-40:])


def _has_own_body(event: bytes, length: int) -> bool:
    """Some plain events end in raw text, such as a SIP message, which may hold anything."""
    own = _OWN_BODY.search(event)
    return own is not None and own.end() + int(own[1]) == length
