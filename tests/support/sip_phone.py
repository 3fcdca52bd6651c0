"""A small SIP phone that a test scripts step by step, for what SIPp's fixed scenarios cannot do.

It calls, rings, answers, redirects, holds and transfers (blind or attended), over UDP and with no audio.
It also plays a trunk. Times are seconds since 1970, and 0 for what has not happened.
"""

import re
import socket
import threading
import time
from urllib.parse import quote
from uuid import uuid4

from tests.support.sipp import SWITCH_PORT
from tests.support.waiting import wait_until

_SDP = (
    "v=0\r\no=- 1 {version} IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
    "m=audio {port} RTP/AVP 8 0\r\na=rtpmap:8 PCMA/8000\r\na=rtpmap:0 PCMU/8000\r\na={direction}\r\n"
)


def _header(message, name):
    found = re.search(rf"^{name}: *(.*)\r", message, re.M | re.I)
    return found[1] if found else ""


def _uri(target):
    return target if target.startswith("sip:") else f"sip:{target}@127.0.0.1:{SWITCH_PORT}"


class PhoneCall:
    def __init__(self, phone, call_id, number, local, remote, target, address):
        self.number = number
        self.dialled = time.time()
        self.ringing = self.answered = self.refused = self.ended = 0
        self.invite = ""  # as received
        self._phone = phone
        self._id, self._local, self._remote = call_id, f"{local};tag={uuid4().hex}", remote
        self._target, self._address = target, address
        self._sequence = 0
        self._statuses = {}  # final, by CSeq

    @property
    def seconds(self):
        return self.ended - self.answered

    def wait_for(self, step):
        """`step` is ringing, answered, refused or ended."""
        wait_until(lambda: getattr(self, step), f"the call to {self.number} to be {step}")
        return self

    def answer(self):
        with self._phone.lock:
            if not (self.answered or self.refused):
                self.answered = time.time()
                self._reply(self.invite, "200 OK", body=self._sdp())

    def reject(self, status="486 Busy Here", *headers):
        with self._phone.lock:
            if not (self.answered or self.refused):
                self.refused = time.time()
                self._reply(self.invite, status, *headers)

    def redirect(self, target):
        """`target` is a number on the switch, or a whole URI."""
        self.reject("302 Moved Temporarily", f"Contact: <{_uri(target)}>")

    def hold(self):
        self._ask("INVITE", body=self._sdp("sendonly"))

    def transfer(self, target):
        """Blind to a number, or attended to another call of this phone, answered or still ringing."""
        if isinstance(target, PhoneCall):
            to_tag, from_tag = (side.rpartition("tag=")[2] for side in (target._remote, target._local))
            replaces = quote(f"{target._id};to-tag={to_tag};from-tag={from_tag}", safe="")
            target = f"{_uri(target.number)}?Replaces={replaces}"
        self._ask("REFER", f"Refer-To: <{_uri(target)}>", f"Referred-By: <{_uri(self._phone.user)}>")

    def hang_up(self):
        if self.answered and not self.ended:
            self.ended = time.time()
            self._request("BYE")

    def _ask(self, method, *headers, body=""):
        """Repeated while the switch is still busy with the exchange before."""

        def accepted():
            sequence = self._request(method, *headers, body=body)
            return wait_until(lambda: self._statuses.get(sequence), f"a reply to {method}") < 300

        wait_until(accepted, f"{method} to be accepted")

    def _sdp(self, direction="sendrecv"):
        return _SDP.format(version=self._sequence + 1, port=self._phone.audio_port, direction=direction)

    def _request(self, method, *headers, body="", sequence=0, via=""):
        with self._phone.lock:
            self._sequence += not sequence
            sequence = sequence or self._sequence
            via = via or f"SIP/2.0/UDP 127.0.0.1:{self._phone.port};branch=z9hG4bK{uuid4().hex}"
            dialog = [f"From: {self._local}", f"To: {self._remote}", f"Call-ID: {self._id}"]
            start = [f"{method} {self._target} SIP/2.0", f"Via: {via}", "Max-Forwards: 70"]
            self._send([*start, *dialog, f"CSeq: {sequence} {method}", *headers], body)
        return sequence

    def _reply(self, request, status, *headers, body=""):
        copied = re.findall(
            r"^((?:Via|From|Call-ID|CSeq):.*)\r", request.partition("\r\n\r\n")[0] + "\r", re.M
        )
        self._send([f"SIP/2.0 {status}", *copied, f"To: {self._local}", *headers], body)

    def _send(self, lines, body):
        if not any(line.startswith("Contact:") for line in lines):
            user = self.number if self.invite else self._phone.user
            lines.append(f"Contact: <sip:{user}@127.0.0.1:{self._phone.port}>")
        if body:
            lines.append("Content-Type: application/sdp")
        text = "\r\n".join([*lines, f"Content-Length: {len(body)}", "", body])
        self._phone.socket.sendto(text.encode(), self._address)

    def _on_response(self, message):
        status = int(message.split()[1])
        sequence, method = _header(message, "CSeq").split()
        if status >= 200:
            self._statuses[int(sequence)] = status
        if method != "INVITE" or status == 100:
            return
        if not self.answered:
            self._remote = _header(message, "To")
            if status < 200:
                self.ringing = self.ringing or time.time()
            elif status < 300:
                self.answered, self._target = time.time(), _contact(message)
            else:
                self.refused = self.refused or time.time()
        if status >= 200:
            self._request("ACK", sequence=int(sequence), via=_header(message, "Via") if status >= 300 else "")

    def _on_request(self, message):
        method = message.split()[0]
        if method == "ACK" or message == self.invite:
            return
        self._reply(message, "200 OK", body=self._sdp() if method == "INVITE" else "")
        if method == "BYE":
            self.ended = self.ended or time.time()
        elif method == "CANCEL":
            self.reject("487 Request Terminated")
        elif method == "NOTIFY" and "\r\n\r\nSIP/2.0 200" in message:
            self.hang_up()  # the transfer has succeeded


def _contact(message):
    return re.search(r"sip:[^>]*", _header(message, "Contact"))[0]


class SipPhone:
    """`on_call` gets each call that comes in, as it starts to ring. By default it is answered."""

    def __init__(self, user, port=0, on_call=PhoneCall.answer, ring_seconds=0.1):
        self.user = user
        self.on_call = on_call
        self.ring_seconds = ring_seconds
        self.calls = []  # those that came in
        self.lock = threading.RLock()
        self.socket, self._audio = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
        self.socket.bind(("127.0.0.1", port))
        self._audio.bind(("127.0.0.1", 0))
        self.port, self.audio_port = self.socket.getsockname()[1], self._audio.getsockname()[1]
        self._dialogs = {}
        self._timers = []
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def call(self, number, *headers, caller="", to="", port=SWITCH_PORT):
        """`caller` is the user in From, and `to` the one in To, where they differ from the usual."""
        local, remote = f"<sip:{caller or self.user}@127.0.0.1>", f"<sip:{to or number}@127.0.0.1>"
        target = f"sip:{number}@127.0.0.1:{port}"
        call = PhoneCall(self, uuid4().hex, number, local, remote, target, ("127.0.0.1", port))
        self._dialogs[call._id] = call
        call._request("INVITE", *headers, body=call._sdp())
        return call

    def wait_for_call(self, count=1):
        return wait_until(lambda: self.calls[count - 1 :], f"call {count} to reach {self.user}")[0]

    def stop(self):
        if self._thread.is_alive():
            self.socket.sendto(b"", ("127.0.0.1", self.port))
            self._thread.join()
        for timer in self._timers:
            timer.cancel()
            timer.join()
        self.socket.close()
        self._audio.close()

    def _listen(self):
        while True:
            data, address = self.socket.recvfrom(65536)
            if not data:
                return
            message = data.decode(errors="replace")
            call = self._dialogs.get(_header(message, "Call-ID"))
            is_new = message.startswith("INVITE") and "tag=" not in _header(message, "To")
            if is_new and not (call and call.invite == message):
                self._ring(message, address)  # after a redirect, the Call-ID can come again
            elif call and message.startswith("SIP/2.0"):
                call._on_response(message)
            elif call:
                call._on_request(message)

    def _ring(self, invite, address):
        number = re.match(r"INVITE sip:([^@ ]*)", invite)[1]
        sides = _header(invite, "To"), _header(invite, "From")
        call = PhoneCall(self, _header(invite, "Call-ID"), number, *sides, _contact(invite), address)
        call.invite, call.ringing = invite, time.time()
        self._dialogs[call._id] = call
        call._reply(invite, "180 Ringing")
        self.calls.append(call)
        if self.on_call:
            self._timers.append(threading.Timer(self.ring_seconds, self.on_call, [call]))
            self._timers[-1].start()
