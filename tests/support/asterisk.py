"""A real Asterisk, from the folder that .ci/get-asterisk filled and $RATER_ASTERISK names."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support.ami import RELEASE_1
from tests.support.live import LiveSwitch
from tests.support.programs import DATA, ROOT, unavailable
from tests.support.sip_phone import SipPhone
from tests.support.sipp import TRUNK_PORT

SNIPPETS = ROOT / "deploy" / "asterisk"
SECRET = "test-only"
AMI_PORT = 5038
# Phones that can be called, and the port from which a call counts as the trunk's.
PHONE_PORTS = {"1002": 15102, "1004": 15104}
INBOUND_PORT = 15210

# The tests' own login, to place calls and to record unfiltered events.
TESTER = f"\n[tester]\nsecret = {SECRET}\nread = all\nwrite = all\n"


class LiveAsterisk(LiveSwitch):
    kind = "asterisk"

    def __init__(self, folder):
        super().__init__(folder)
        self.home = Path(os.environ.get("RATER_ASTERISK") or unavailable("RATER_ASTERISK is not set"))
        if not (self.home / "bin" / "start-asterisk").exists():
            unavailable(f"no Asterisk in {self.home}; run .ci/get-asterisk {self.home}")
        self.settings = {
            "name": "pbx1",
            "kind": "asterisk",
            "port": AMI_PORT,
            "username": "rating",
            "secret": SECRET,
            "authorise_listen": "127.0.0.1:4573",
        }
        self.etc = shutil.copytree(DATA / "asterisk" / "etc", folder / "etc")
        shutil.copytree(SNIPPETS, self.etc, dirs_exist_ok=True)
        self._add_logins()
        # The state holds a Unix socket, whose path must be short.
        self._state = tempfile.TemporaryDirectory(prefix="asterisk-")

    def launch(self, when_down):
        if when_down != "refuse":
            self.edit("rater.conf", "RATER_WHEN_DOWN=refuse", f"RATER_WHEN_DOWN={when_down}")
        command = [self.home / "bin" / "start-asterisk", self.etc, self._state.name]
        with (self.folder / "asterisk.log").open("a") as log:
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def is_ready(self):
        try:
            return "Success" in self.act(Action="Command", Command="core waitfullybooted")
        except OSError:
            return False

    def use_release_1(self, *names):
        """Put these of release 1's files in place of ours."""
        for name in names:
            shutil.copy(RELEASE_1 / name, self.etc)
        if "manager.conf" in names:
            self._add_logins()

    def _add_logins(self):
        self.edit("manager.conf", "CHANGE-ME", SECRET)
        with (self.etc / "manager.conf").open("a") as manager:
            manager.write(TESTER)

    def phone(self, user, port=0, **behaviour):
        """A scripted phone. At the trunk's port, and before `start`, it is the trunk."""
        self._sipps.append(phone := SipPhone(user, port or PHONE_PORTS.get(user, 0), **behaviour))
        if port == TRUNK_PORT:
            self.trunk = phone
        return phone

    def channels(self):
        """Each channel's name, with the bridge that it is in or ""."""
        listing = self.act(Action="Command", Command="core show channels concise")
        rows = [line.removeprefix("Output: ").split("!") for line in listing.splitlines() if "!" in line]
        return {row[0]: row[-2] for row in rows}

    def is_talking(self, user):
        """Whether the phone's newest call is put through, as it must be to be transferred."""
        channels = self.channels()
        bridge = channels.get(max((name for name in channels if f"/{user}-" in name), default=""))
        return bool(bridge) and list(channels.values()).count(bridge) > 1

    def has_timer(self, channel, after_us=0):
        """Whether it has one that is due after that moment."""
        least = max(0, after_us / 1e6 - time.time())
        reply = self.act(Action="Getvar", Channel=channel, Variable="TIMEOUT(absolute)")
        return any(float(line[7:] or 0) > least for line in reply.splitlines() if line.startswith("Value: "))

    def has_module(self, name):
        return (self.home / "modules" / f"{name}.so").exists()

    def login(self, events="off"):
        link = socket.create_connection(("127.0.0.1", AMI_PORT), timeout=30)
        _exchange(link, Action="Login", Username="tester", Secret=SECRET, Events=events)
        return link

    def act(self, **headers):
        with self.login() as link:
            return _exchange(link, **headers)

    def close(self):
        super().close()
        self._state.cleanup()


def _exchange(link, **headers):
    link.sendall("".join(f"{key}: {value}\r\n" for key, value in headers.items()).encode() + b"\r\n")
    reply = b""
    while not reply.endswith(b"\r\n\r\n"):
        if not (byte := link.recv(1)):
            raise ConnectionError("Asterisk closed the connection")
        reply += byte
    return reply.decode(errors="replace")
