"""rater as its operator has it: a settings file, the command line, a daemon and its HTTP port."""

import csv
import http.client
import json
import subprocess
from decimal import Decimal

from prometheus_client.parser import text_string_to_metric_families

from tests.support.programs import RATER, run_rater
from tests.support.waiting import wait_until

HTTP_PORT = 9480

# Ten cents for each started second, so that credit runs out while a test watches.
DEAR_PLAN = """format = 1
currency = "EUR"
country = "NL"
places = 2
increment = "1/1"

[[rate]]
name = "Netherlands"
to = "NL"
per_minute = "6.00"
"""


class Desk:
    def __init__(self, folder):
        self.folder = folder
        self.daemon = None
        self.dear_plan = folder / "dear.toml"
        self.dear_plan.write_text(DEAR_PLAN)
        self._log = folder / "rater.log"

    def configure(self, switch, slice_seconds=3, **changes):
        keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in (switch.settings | changes).items())
        (self.folder / "rater.toml").write_text(
            f'data_dir = "state"\n\n[[switch]]\n{keys}\n[http]\nlisten = "127.0.0.1:{HTTP_PORT}"\n\n'
            f"[charging]\nslice_seconds = {slice_seconds}\n"
        )

    def run(self, *arguments):
        result = run_rater(*arguments, cwd=self.folder)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def add_prepaid(self, balance, plan=None, name="acme"):
        self.run("account", "add", name, "--plan", plan or self.dear_plan, "--prepaid")
        if Decimal(balance):
            self.run("account", "topup", name, balance)

    def start(self, until_ready=True):
        with self._log.open("a") as log:
            self.daemon = subprocess.Popen([*RATER, "run"], cwd=self.folder, stdout=log, stderr=log)
        path = "/readyz" if until_ready else "/healthz"
        wait_until(lambda: self.daemon.poll() is not None or self.get(path)[0] == 200, path, timeout=60)
        assert self.daemon.poll() is None, self.log

    def kill(self):
        self.daemon.kill()
        self.daemon.wait()

    def close(self):
        if self.daemon is None:
            return
        self.daemon.terminate()
        try:
            self.daemon.wait(20)
        finally:
            self.kill()
            if self.daemon.returncode:
                run_rater("account", "list", cwd=self.folder)  # the last to leave stops the embedded store

    @property
    def log(self):
        return self._log.read_text()

    def get(self, path):
        connection = http.client.HTTPConnection("127.0.0.1", HTTP_PORT, timeout=10)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except OSError:
            return 0, ""
        finally:
            connection.close()

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def cdrs(self, count):
        """Every CDR, once there are `count`."""

        def export():
            rows = list(csv.DictReader(self.run("cdr", "export").splitlines()))
            return len(rows) >= count and (rows,)

        return wait_until(export, f"{count} CDRs")[0]

    def account(self, name="acme"):
        return json.loads(self.run("account", "show", name, "--json"))

    def balance(self, name="acme"):
        return Decimal(self.account(name)["balance"])
