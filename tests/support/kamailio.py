"""Debian's Kamailio, with the files that `rater init --show` prints, between SIPp phones and trunks."""

import json
import os
import signal
import subprocess
import urllib.request

from tests.support import sipp
from tests.support.carriers import invoke
from tests.support.installation import Installation
from tests.support.namespace import is_loopback_only
from tests.support.programs import require_program
from tests.support.sipp import SWITCH_PORT, Sipp
from tests.support.waiting import wait_until


def through_proxy(steps):
    """SIPp follows a Record-Route only where its scenario says so."""
    return [
        step.replace("[last_Via:]\n[last_From:]", "[last_Via:]\n[last_Record-Route:]\n[last_From:]").replace(
            "Max-Forwards: 70", "Max-Forwards: 70\n[routes]" if "[next_url]" in step else "Max-Forwards: 70"
        )
        for step in steps
    ]


class Site(Installation):
    """A phone's user name is its account."""

    def __init__(self, folder, settings):
        assert is_loopback_only(), "a switch may only run inside tests.support.namespace.loopback_only()"
        self.program = require_program("kamailio", f"{os.environ['PATH']}:/usr/sbin")
        switch = f'[[switch]]\nname = "proxy"\nkind = "kamailio"\nport = {SWITCH_PORT}\n'
        super().__init__(folder, more=switch + settings)
        self.proxy, self._sipps = None, []
        self.token, self.queue = "", folder / "queue"

    def start(self):
        super().start()
        wait_until(lambda: self.get("/readyz")[0] == 200, "rater to be ready", timeout=90)

    def command(self, *arguments):
        done = invoke(*arguments)
        assert done.status == 0, done
        return done.stdout

    def start_proxy(self, *changes):
        """`changes` are pairs of a text in the script, and what to put in its place."""
        self.stop_proxy()
        self.token = self.token or self.command("token", "add", "kamailio", "--calls-only").strip()
        names = ("kamailio.cfg", "rater.cfg", "rater-trunks.cfg")
        files = {name: self.command("init", "--show", name) for name in names}
        customer = ('if ($si == "192.0.2.10") $avp(rater_account) = "acme";', "$avp(rater_account) = $fU;")
        self.queue.mkdir(exist_ok=True)
        queue = ('"/var/lib/kamailio-rater"', f'"{self.queue}"')
        for old, new in (("CHANGE-ME", self.token), customer, queue, *changes):
            [name] = [name for name in names if old in files[name]]
            files[name] = files[name].replace(old, new)
        for name, text in files.items():
            (self.folder / name).write_text(text)
        command = [self.program, "-f", self.folder / names[0], "-Y", self.folder, "-DD", "-E", "-n", "4"]
        with (self.folder / "kamailio.log").open("w") as log:
            self.proxy = subprocess.Popen(command, stdout=log, stderr=log, env={}, start_new_session=True)
        wait_until(lambda: self.proxy.poll() is not None or sipp._is_bound(SWITCH_PORT), "Kamailio to listen")
        assert self.proxy.poll() is None, self.proxy_log

    def stop_proxy(self):
        if self.proxy:
            os.killpg(self.proxy.pid, signal.SIGKILL)
            self.proxy.wait()
            self.proxy = None
            wait_until(lambda: not sipp._is_bound(SWITCH_PORT), "Kamailio to stop")

    def close(self):
        for each in self._sipps:
            each.stop()
        self.stop_proxy()
        self.stop()

    @property
    def proxy_log(self):
        return (self.folder / "kamailio.log").read_text()

    def trunk(self, port, steps):
        self._sipps.append(Sipp.listen(self.folder, through_proxy(steps), port))
        return self._sipps[-1]

    def call(self, account, number, seconds=100, times=1, call_id=""):
        """With `times`, each call's number follows the account's name."""
        steps = through_proxy(sipp._calling(seconds))
        if times > 1:
            steps = [step.replace("sip:[user]@", "sip:[user][call_number]@") for step in steps]
        options = ["-s", number, "-m", times, "-l", times, "-r", 25, f"127.0.0.1:{SWITCH_PORT}"]
        if call_id:
            steps = [step.replace("tag=[pid]", "tag=1") for step in steps]
            options += ["-cid_str", call_id]
        self._sipps.append(Sipp(self.folder, steps, 0, account, *options))
        return self._sipps[-1]

    def api(self, path, body=None, method=None):
        token = (self.folder / "state" / "admin.token").read_text().strip()
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.port}/api/v1/{path}",
            None if body is None else json.dumps(body).encode(),
            {"Authorization": f"Bearer {token}"},
            method=method,
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as reply:
            return json.load(reply)

    def add_account(self, name, plan, credit=None):
        self.api("accounts", {"name": name, "plan": plan, "prepaid": credit is not None})
        if credit:
            self.api(f"accounts/{name}/topups", {"amount": credit, "reference": "first"})

    def cdrs(self, query, count=1):
        def found():
            cdrs = self.api(f"cdrs?limit=500&{query}")["cdrs"]
            return cdrs if len(cdrs) >= count else None

        return wait_until(found, f"{count} CDRs with {query}")
