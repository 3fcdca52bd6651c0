"""A real FreeSWITCH, installed under the prefix that $RATER_FREESWITCH names (/usr for the packages)."""

import json
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.live import LiveSwitch
from tests.support.programs import DATA, ROOT

SECRET = "test-only"
ESL_PORT = 8021
AUTHORISE_PORT = 8084
DESK_PORT = 15102  # of phone 1002, whose account code is globex
CARRIER_PORT = 15080  # calls to this port come from outside


class LiveFreeswitch(LiveSwitch):
    kind = "freeswitch"
    # Its tasks are due on whole seconds.
    timer_early_seconds = 1.1
    timer_late_seconds = 1.1

    def __init__(self, folder):
        super().__init__(folder)
        # Skipped in CI too, as there is no package of it that CI could install.
        home = os.environ.get("RATER_FREESWITCH") or pytest.skip("RATER_FREESWITCH is not set")
        self.program = Path(home) / "bin" / "freeswitch"
        assert self.program.exists(), f"RATER_FREESWITCH is set, but there is no {self.program}"
        self.settings = {
            "name": "pbx1",
            "kind": "freeswitch",
            "port": ESL_PORT,
            "secret": SECRET,
            "authorise_listen": f"127.0.0.1:{AUTHORISE_PORT}",
        }
        self.etc = shutil.copytree(ROOT / "deploy" / "freeswitch", folder / "freeswitch")
        for name in ("freeswitch.xml", "office.xml"):
            shutil.copy(DATA / "freeswitch" / name, self.etc)
        self.edit("event_socket.conf.xml", "CHANGE-ME", SECRET)

    def use_release_1_snippets(self):
        for name in ("rater.xml", "outbound-route.xml"):
            shutil.copy(ROOT / "tests" / "release1" / "snippets" / "freeswitch" / name, self.etc)

    def tasks(self):
        """The groups of the scheduler's tasks."""
        return [row["task_group"] for row in json.loads(self.api("show tasks as json")).get("rows", [])]

    def launch(self, when_down):
        if when_down != "refuse" and self.process is None:
            self.edit("rater.xml", "rater_when_down=refuse", f"rater_when_down={when_down}")
        # -np and -nocal: no real-time priority, and no seconds spent calibrating the clock.
        command = [self.program, "-nf", "-nc", "-np", "-nocal", "-nonat", "-nonatmap"]
        for option in ("-conf", "-log", "-db", "-run", "-certs", "-storage", "-recordings", "-cache"):
            command += [option, self.etc]
        with (self.folder / "freeswitch.out").open("a") as log:
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def is_ready(self):
        try:
            return self.api("fsctl ready_check").startswith("true") and "UP" in self.api(
                "sofia status gateway trunk"
            )
        except OSError:
            return False

    def api(self, command):
        with socket.create_connection(("127.0.0.1", ESL_PORT), timeout=30) as link:
            link.sendall(f"auth {SECRET}\n\napi {command}\n\nexit\n\n".encode())
            said = link.makefile(errors="replace").read()
        return said.partition("api/response")[2].partition("\n\n")[2].partition("Content-Type: command")[0]
