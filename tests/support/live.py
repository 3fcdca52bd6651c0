"""A real switch with SIPp around it, as the live tests see it whatever its kind.

It takes SIP on 127.0.0.1:15060 and sends outside calls to the trunk on 127.0.0.1:15200, with the number
unchanged. It knows callers by their From user:

    1001   account code acme, dials straight out
    1003   no account code, dials straight out
    1021   account code acme, asks rater first, through the snippet in deploy/
"""

import socket

from tests.support.namespace import is_loopback_only
from tests.support.sipp import TRUNK_PORT, Sipp, answering
from tests.support.waiting import wait_until

PHONE, PHONE_WITHOUT_CODE, ASKING_PHONE = "1001", "1003", "1021"


class LiveSwitch:
    kind = ""
    # How far from its deadline the switch's timer may fire, with some room for a busy machine.
    timer_early_seconds = 0.25
    timer_late_seconds = 0.25

    def __init__(self, folder):
        self.folder = folder
        self.settings = {}  # the keys of its [[switch]] table, authorise_listen included
        self.etc = None  # the folder of its configuration
        self.process = None
        self.trunk = None
        self._sipps = []

    def edit(self, name, old, new):
        """Change a setting, as a user would."""
        text = (self.etc / name).read_text()
        assert old in text
        (self.etc / name).write_text(text.replace(old, new))

    def launch(self, when_down):
        """Start the switch, with the snippet set to "allow" or "refuse", and return its Popen."""
        raise NotImplementedError

    def is_ready(self):
        raise NotImplementedError

    def start(self, when_down="refuse", ring_seconds=0.2):
        assert is_loopback_only(), "a switch may only run inside tests.support.namespace.loopback_only()"
        self.process = self.launch(when_down)
        self.trunk = self.trunk or self.listen(answering(ring_seconds), TRUNK_PORT)
        wait_until(lambda: self.process.poll() is not None or self.is_ready(), "the switch to start", 60)
        assert self.process.poll() is None, f"the switch stopped; see {self.folder}"
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def close(self):
        self.kill()
        for sipp in self._sipps:
            sipp.stop()

    def listen(self, steps, port):
        self._sipps.append(Sipp.listen(self.folder, steps, port))
        return self._sipps[-1]

    def call(self, number, seconds=60, phone=PHONE, port=0):
        self._sipps.append(Sipp.call(self.folder, phone, number, seconds, port))
        return self._sipps[-1]

    def answered_calls(self):
        """The calls that the trunk answered, which are those that the carrier bills."""
        return [call for call in self.trunk.calls if call.answered]

    def wait_for_answers(self, count=1):
        wait_until(lambda: len(self.answered_calls()) >= count, "the trunk to answer")
        return self.answered_calls()

    def wait_for_ends(self, count=1):
        wait_until(
            lambda: sum(bool(call.ended) for call in self.answered_calls()) >= count, "the trunk's hangup"
        )
        return self.answered_calls()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
