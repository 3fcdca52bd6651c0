"""The files for Prometheus, Alertmanager and Grafana, tried with the real tools."""

import json
import math
import re
import subprocess
import urllib.parse
import urllib.request
from contextlib import ExitStack, contextmanager

import pytest
import yaml

from rater.machine.shipped import DEPLOY
from tests.support.programs import RATER, free_port, require_program
from tests.support.waiting import wait_until

PROMETHEUS = DEPLOY / "prometheus"
GROUPS = yaml.safe_load((PROMETHEUS / "rules.yml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())
# What Grafana would fill in.
VARIABLES = {"$instance": ".+", "$__rate_interval": "1m", "$__range": "6h"}


def succeeds(program, *arguments):
    command = [require_program(program), *arguments]
    result = subprocess.run(command, cwd=PROMETHEUS, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@contextmanager
def running(command, log_path):
    with log_path.open("w") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(60)


def api(address, path, **parameters):
    """None until Prometheus is up."""
    url = f"http://{address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as reply:
            return json.load(reply)["data"]
    except OSError as error:
        assert getattr(error, "code", 503) == 503, parameters
        return None


def test_every_alert_is_tested_both_quiet_and_firing():
    tests = yaml.safe_load((PROMETHEUS / "rules.test.yml").read_text())["tests"]
    tried = {
        (check["alertname"], bool(check["exp_alerts"])) for test in tests for check in test["alert_rule_test"]
    }
    assert tried == {(rule["alert"], fires) for rule in RULES if "alert" in rule for fires in (False, True)}


@pytest.mark.system
def test_promtool_takes_the_settings_and_passes_the_rules():
    assert f"{len(RULES)} rules found" in succeeds("promtool", "check", "config", "prometheus.yml")
    assert "SUCCESS" in succeeds("promtool", "test", "rules", "rules.test.yml")


@pytest.mark.system
def test_amtool_takes_the_alertmanager_file_also_with_its_example_receiver(tmp_path):
    filled_in = tmp_path / "alertmanager.yml"
    filled_in.write_text(re.sub(r"(?m)^#(?=    )", "", (PROMETHEUS / "alertmanager.yml").read_text()))
    assert yaml.safe_load(filled_in.read_text())["receivers"][0]["email_configs"]
    assert succeeds("amtool", "check-config", "alertmanager.yml", filled_in).count("SUCCESS") == 2


@pytest.mark.system
def test_every_panel_and_rule_has_data_when_prometheus_scrapes_the_demo(tmp_path):
    program = require_program("prometheus")
    demo, prometheus = (f"127.0.0.1:{free_port()}" for _ in range(2))
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [demo]
    del config["alerting"]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))

    # With `bool`, a comparison gives 0 where it does not hold, so no result means a wrong name or label.
    empty = {re.sub(r"(\s(?:>|==))\s", r"\1 bool ", rule["expr"]) for rule in RULES}
    for panel in DASHBOARD["panels"]:
        assert panel["type"] == "row" or panel["targets"]
        for target in panel.get("targets", ()):
            empty.add(re.sub(r"\$\w+", lambda found: VARIABLES[found[0]], target["expr"]))
    awaited = {"RaterCreditLimit", "RaterUnratedCalls"}

    def has_data(query):
        data = api(prometheus, "query", query=query)
        return data and any(math.isfinite(float(series["value"][1])) for series in data["result"])

    def all_is_seen():
        for query in sorted(empty):
            if not has_data(query):
                return False
            empty.remove(query)
        awaited.difference_update(
            alert["labels"]["alertname"] for alert in api(prometheus, "alerts")["alerts"]
        )
        return not awaited

    with ExitStack() as stack:
        flags = {"config.file": tmp_path / "prometheus.yml", "storage.tsdb.path": tmp_path / "data"}
        flags["web.listen-address"] = prometheus
        command = [program, *(f"--{flag}={value}" for flag, value in flags.items())]
        stack.enter_context(running(command, tmp_path / "prometheus.log"))
        # It must scrape before the demo's first alerts, or it sees no rise.
        wait_until(lambda: has_data('up{job="rater"}'), "Prometheus to scrape", timeout=60)
        stack.enter_context(
            running([*RATER, "demo", "--keep-running", "--listen", demo], tmp_path / "demo.log")
        )
        try:
            wait_until(all_is_seen, timeout=100)
        except AssertionError as error:
            lacking = [query for query in empty if not has_data(query)]
            pytest.fail(
                f"{error}\nno data: {lacking}\nnot fired: {awaited}\n{(tmp_path / 'demo.log').read_text()}"
            )

        def health():
            return [rule["health"] for group in api(prometheus, "rules")["groups"] for rule in group["rules"]]

        wait_until(lambda: "unknown" not in health(), "every rule to be evaluated")
        assert health() == ["ok"] * len(RULES)
