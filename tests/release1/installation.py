"""An installation with release 1's settings and tariff, its switch, and a clock that stands in March 2026."""

import asyncio
import json
import lzma
import os
import shutil
import subprocess
import threading
import time
import urllib.error
import urllib.request
from datetime import datetime
from pathlib import Path

import msgspec

from rater.demo.asterisk import SimulatedAsterisk
from tests.support.installation import Installation
from tests.support.programs import RATER
from tests.support.waiting import wait_until

HERE = Path(__file__).parent
FROZEN = HERE / "frozen"
# Release 1 stores an own tariff by its absolute path. This one leads into whichever folder rater runs in,
# so the stored bytes serve unchanged on any Linux machine.
OWN_PLAN = "/proc/self/cwd/tariffs/own.toml"


def frozen_json(name):
    data = (FROZEN / name).read_bytes()
    return json.loads(lzma.decompress(data) if name.endswith(".xz") else data)


class Site(Installation):
    def __init__(self, folder, now, more=""):
        super().__init__(folder)
        shift_us = round((datetime.fromisoformat(now).timestamp() - time.time()) * 1e6)
        self._environment = {
            "PYTHONPATH": str(HERE / "clock"),
            "CLOCK_SHIFT_US": str(shift_us),
            "RATER_CACHE_DIR": str(folder / "cache"),
        }
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.pbx = SimulatedAsterisk()
        self.pbx.skew_us = shift_us
        self._wait_for(self.pbx.start())
        settings = (HERE / "settings" / "rater.toml").read_text()
        settings = settings.replace("port = 5038", f"port = {self.pbx.port}")
        (folder / "rater.toml").write_text(settings.replace(":9480", f":{self.port}") + more)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._wait_for(self.pbx.stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def copy_tariffs(self):
        shutil.copytree(HERE / "tariffs", self.folder / "tariffs")

    def attempt(self, *arguments, **options):
        return super().attempt(*arguments, env=self._environment, **options)

    def start(self):
        with (self.folder / "daemon.log").open("a") as log:
            self.process = subprocess.Popen(
                [*RATER, "run"], cwd=self.folder, stderr=log, env=os.environ | self._environment
            )

        def ready():
            assert self.process.poll() is None, self.log
            return self.get("/readyz")[0] == 200

        wait_until(ready, "the daemon to be ready", 120)

    def on_pbx(self, action, *arguments, **options):
        async def act():
            return action(*arguments, **options)

        return self._wait_for(act())

    def hang_up_after(self, call, seconds):
        """The switch reports the hangup in the last of these started seconds."""
        ended = msgspec.structs.replace(call, ended_us=call.answered_us + seconds * 10**6 - 500_000)
        del self.pbx.calls[call.id]
        self.on_pbx(self.pbx.broadcast, self.pbx.on_end(ended))

    def request(self, path, body=None, token=None):
        """The status and the text of the API's reply. With a body it is a POST."""
        token = token or (self.folder / "state" / "admin.token").read_text().strip()
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.port}/api/v1/{path}",
            None if body is None else json.dumps(body).encode(),
            {"Authorization": f"Bearer {token}", "Content-Type": "application/json"},
        )
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(request, timeout=120) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def api(self, path, body=None):
        status, text = self.request(path, body)
        assert status < 300, text
        return json.loads(text)

    def balance(self, account):
        return self.api(f"accounts/{account}")["balance"]

    def cdr_of(self, account):
        """The only CDR of an account, once it is archived."""
        (cdr,) = wait_until(lambda: self.api(f"cdrs?account={account}")["cdrs"], f"a CDR of {account}", 60)
        return cdr

    def _wait_for(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()
