"""SIPp as phones and trunks. Each logs what it saw, which is what the tests hold rater to."""

import itertools
import subprocess
from dataclasses import dataclass

from tests.support.programs import require_program
from tests.support.waiting import wait_until

SWITCH_PORT = 15060
TRUNK_PORT = 15200

SDP = """Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 127.0.0.1
s=-
c=IN IP4 127.0.0.1
t=0 0
m=audio [media_port] RTP/AVP 8 0
a=rtpmap:8 PCMA/8000
a=rtpmap:0 PCMU/8000"""
EMPTY = "Content-Length: 0"
CONTACT = "Contact: <sip:[user]@127.0.0.1:[local_port]>"
VIA = "Via: SIP/2.0/UDP 127.0.0.1:[local_port];branch=[branch]"
REFUSALS = (403, 404, 480, 486, 487, 500, 503, 603)


def _send(*lines, attributes=""):
    text = "\n".join(lines)
    return f"<send {attributes}><![CDATA[\n{text}\n\n]]></send>"


def _log(what, before=""):
    return f'<action>{before}<log message="[timestamp]\t[call_id]\t{what}"/></action>'


def _reply(status, *lines, tag="", attributes=""):
    headers = ("[last_Via:]", "[last_From:]", f"[last_To:]{tag}", "[last_Call-ID:]", "[last_CSeq:]")
    return _send(f"SIP/2.0 {status}", *headers, *lines, attributes=attributes)


def _until_bye(timeout=""):
    return f'<recv request="BYE" {timeout}>{_log("ended")}</recv>' + _reply(
        "200 OK", EMPTY, attributes='next="end"'
    )


def _calling(seconds):
    def request(method, sequence, *lines, uri="[next_url]", via=VIA, tag="[peer_tag_param]", attributes=""):
        return _send(
            f"{method} {uri} SIP/2.0",
            via,
            "From: <sip:[user]@127.0.0.1>;tag=[pid]",
            f"To: <sip:[service]@127.0.0.1>{tag}",
            "Call-ID: [call_id]",
            f"CSeq: {sequence} {method}",
            "Max-Forwards: 70",
            *lines,
            attributes=attributes,
        )

    uri = "sip:[service]@127.0.0.1:[remote_port]"
    return [
        request("INVITE", 1, CONTACT, SDP, uri=uri, tag="", attributes='retrans="500"'),
        '<label id="ringing"/>',
        *(f'<recv response="{code}" optional="true" next="ringing"/>' for code in (100, 180, 181, 183)),
        *(
            f'<recv response="{code}" optional="true" next="refused">{_log("refused")}</recv>'
            for code in REFUSALS
        ),
        f'<recv response="200" rrs="true">{_log("answered")}</recv>',
        request("ACK", 1, EMPTY),
        _until_bye(f'timeout="{round(seconds * 1000)}" ontimeout="leave"'),
        '<label id="leave"/>',
        request("BYE", 2, EMPTY, attributes='retrans="500"'),
        f'<recv response="200" next="end">{_log("ended")}</recv>',
        '<label id="refused"/>',
        request("ACK", 1, EMPTY, uri=uri, via="[last_Via:]"),
    ]


def _invited():
    headers = "".join(
        f'<ereg regexp=".*" search_in="hdr" header="{name}:" assign_to="{name.lower()}"/>'
        for name in ("From", "To")
    )
    number = '<ereg regexp="^INVITE sip:([^@ ]*)" search_in="msg" assign_to="all,number"/>'
    return (
        f'<recv request="INVITE" rrs="true">{_log("dialled [$number]", headers + number)}</recv>'
        '<Reference variables="all,from,to"/>'
    )


def answering(ring_seconds=0.2, transfer_to=""):
    """Ring, answer and wait for the hangup; or transfer the call with a REFER."""
    tag = ";tag=[pid]x[call_number]"
    steps = [
        _invited(),
        _reply("180 Ringing", CONTACT, EMPTY, tag=tag),
        f'<recv request="CANCEL" timeout="{round(ring_seconds * 1000)}" ontimeout="answer"/>',
        _reply("200 OK", EMPTY, tag=tag),
        _reply("487 Request Terminated", EMPTY, tag=tag).replace(
            "[last_CSeq:]", "CSeq: [last_cseq_number] INVITE"
        ),
        '<recv request="ACK" next="end"/>',
        '<label id="answer"/>',
        f"<nop>{_log('answered')}</nop>",
        _reply("200 OK", CONTACT, SDP, tag=tag, attributes='retrans="500"'),
        '<recv request="ACK"/>',
    ]
    if not transfer_to:
        return [*steps, _until_bye()]

    def request(method, sequence, *lines):
        dialog = (f"From:[$to]{tag}", "To:[$from]", "Call-ID: [call_id]", f"CSeq: {sequence} {method}")
        return _send(f"{method} [next_url] SIP/2.0", VIA, *dialog, "Max-Forwards: 70", *lines, EMPTY)

    return [
        *steps,
        '<pause milliseconds="300"/>',
        request("REFER", 1, CONTACT, f"Refer-To: <sip:{transfer_to}@127.0.0.1>", "Refer-Sub: false"),
        '<recv response="202"/>',
        '<pause milliseconds="100"/>',
        request("BYE", 2),
    ]


def refusing(status):
    return [_invited(), _reply(status, EMPTY, tag=";tag=1"), '<recv request="ACK"/>']


def forwarding(number):
    contact = f"Contact: <sip:{number}@127.0.0.1:{SWITCH_PORT}>"
    return [
        _invited(),
        _reply("302 Moved Temporarily", contact, EMPTY, tag=";tag=1"),
        '<recv request="ACK"/>',
    ]


@dataclass
class SipCall:
    """Times are seconds since 1970, and 0 for what has not happened."""

    number: str = ""
    dialled: float = 0
    answered: float = 0
    refused: float = 0
    ended: float = 0

    @property
    def seconds(self):
        return self.ended - self.answered


class Sipp:
    _serials = itertools.count()

    def __init__(self, folder, steps, port, user, *arguments):
        serial = next(self._serials) % 200
        scenario = folder / f"sipp-{serial}.xml"
        body = "\n".join([*steps, '<label id="end"/>', "<nop/>"])
        scenario.write_text(f'<?xml version="1.0"?>\n<scenario name="test">\n{body}\n</scenario>\n')
        self._log = scenario.with_suffix(".log")
        self._output = scenario.with_suffix(".out")
        command = [
            require_program("sipp"),
            "-sf",
            scenario,
            "-nostdin",
            "-i",
            "127.0.0.1",
            "-ci",
            "127.0.0.1",
        ]
        command += ["-p", port or 16000 + serial, "-mp", 17000 + 4 * serial, "-key", "user", user]
        command += ["-trace_logs", "-log_file", self._log, *arguments]
        with self._output.open("w") as output:
            self.process = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=output, stderr=output)

    @classmethod
    def listen(cls, folder, steps, port, user="phone"):
        sipp = cls(folder, steps, port, user)
        wait_until(lambda: sipp.process.poll() is not None or _is_bound(port), "SIPp to listen")
        assert sipp.process.poll() is None, sipp._output.read_text()
        return sipp

    @classmethod
    def call(cls, folder, user, number, seconds, port=0):
        """Call, and hang up `seconds` after the answer unless the switch does so first."""
        wait_until(lambda: not port or not _is_bound(port), "the last caller from this port to finish")
        options = ["-s", number, "-m", 1, "-r", 1000]
        return cls(folder, _calling(seconds), port, user, *options, f"127.0.0.1:{SWITCH_PORT}")

    @property
    def calls(self):
        calls = {}
        for line in self._log.read_text().split("\n")[:-1] if self._log.exists() else []:
            *_, epoch, call_id, what = line.split("\t")
            step, _, number = what.partition(" ")
            call = calls.setdefault(call_id, SipCall(number))
            setattr(call, step, float(epoch))
        return list(calls.values())

    def wait(self):
        """The one call of a caller, once it is over."""
        wait_until(lambda: self.process.poll() is not None, "the call to end", timeout=60)
        assert self.calls, self._output.read_text()
        return self.calls[0]

    def stop(self):
        self.process.kill()
        self.process.wait()


def _is_bound(port):
    with open("/proc/thread-self/net/udp") as sockets:
        return f":{port:04X} " in sockets.read()
