"""A folder with settings, in which rater's commands and its daemon run as a user would run them."""

import csv
import io
import json
import subprocess
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from tests.support.programs import RATER, free_port, run_rater


class Installation:
    def __init__(self, folder, *switches, more=""):
        """`switches` are simulated ones; they are named pbx1, pbx2 and so on."""
        self.folder = folder
        self.port = free_port()
        self.process = None
        tables = "".join(
            f'[[switch]]\nname = "pbx{number}"\nkind = "{switch.kind}"\nport = {switch.port}\n'
            f'secret = "{switch.secret}"\n'
            for number, switch in enumerate(switches, 1)
        )
        (folder / "rater.toml").write_text(
            f'data_dir = "state"\n{tables}[http]\nlisten = "127.0.0.1:{self.port}"\n{more}'
        )

    def attempt(self, *arguments, **options):
        return run_rater(*arguments, cwd=self.folder, **options)

    def run(self, *arguments, **options):
        done = self.attempt(*arguments, **options)
        assert done.returncode == 0, done.stderr
        return done

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json").stdout)

    def rows(self, *arguments):
        return list(csv.DictReader(io.StringIO(self.run(*arguments).stdout)))

    def start(self):
        with (self.folder / "daemon.log").open("a") as log:
            self.process = subprocess.Popen([*RATER, "run"], cwd=self.folder, stderr=log)

    def stop(self):
        if self.process:
            self.process.terminate()
        return self.process and self.process.wait(60)

    @property
    def log(self):
        return (self.folder / "daemon.log").read_text()

    def get(self, path):
        """The status and the body; a status of 0 if nothing listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def metric(self, name, **labels):
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )
